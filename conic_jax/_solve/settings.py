"""A call, checked and put in one form. The user's functions are no part of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from .._iteration.loop import Limits
from .._iteration.methods import Method
from .._iteration.state import State
from .._numerics.trees import record, static
from .._problem.bounds import Sides
from .._problem.parameters import Layout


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
    """What the members of a batch share.

    `ticket` names the host's listener, if there is one. `review(problem, data, result)` makes what
    is returned in place of each `Result`, while its data are still in the cache.
    """

    limits: Limits
    ticket: Array | None
    method: Method = static()
    has_aux: bool = static()
    history: bool | str = static()
    review: Callable[..., Any] | None = static()

    def heard_by(self, ticket: Array | None) -> "Settings":
        return self if ticket is None else replace(self, ticket=ticket)
