"""A call, checked and put in one form. The user's functions are no part of it."""

from dataclasses import replace
from typing import NamedTuple

from jax import Array

from conic_jax._core.trees import record, static
from conic_jax._inputs.layout import Layout
from conic_jax._problem.bounds import Sides
from conic_jax._solver.loop import Limits
from conic_jax._solver.methods import Method
from conic_jax._solver.state import State


class Start(NamedTuple):
    """x0, as the leaves that the solver moves and the way back from them."""

    leaves: list[Array]
    layout: Layout


class Data(NamedTuple):
    """The arrays that may differ between the members of a batch."""

    x0: Start | State
    args: list[Array]
    sides: Sides | None

    @property
    def layout(self) -> Layout:
        return self.x0._layout if isinstance(self.x0, State) else self.x0.layout


@record
class Settings:
    """What the members of a batch share. `handle` names the host's listener, if there is one."""

    limits: Limits
    handle: Array | None
    method: Method = static()
    has_aux: bool = static()
    history: bool | str = static()

    def with_listener(self, handle: Array | None) -> "Settings":
        return self if handle is None else replace(self, handle=handle)
