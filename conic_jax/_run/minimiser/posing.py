"""From a call's arrays and the user's functions to a problem in the solver's terms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conic_jax._core.aliases import UserCallable
from conic_jax._core.context import on_present_mesh, vary
from conic_jax._core.trees import with_data, without_data
from conic_jax._inputs.arrays import is_foreign
from conic_jax._inputs.containers import as_jax_arrays
from conic_jax._inputs.layout import Layout
from conic_jax._linalg.vectors import replicate
from conic_jax._problem.box import Box
from conic_jax._problem.objective import Jac, Objective
from conic_jax._problem.tracing import Untraceable, trace
from conic_jax._solver.state import State

from .settings import Data


class Functions(NamedTuple):
    """All that goes into the objective but arrays. `args` has a mark in the place of each."""

    fun: UserCallable
    jac: Jac
    has_aux: bool
    args: tuple
    whole_x: bool  # Whether the curvature needs all of x on each device.

    @classmethod
    def of(
        cls, fun: UserCallable, jac: Jac, has_aux: bool, args: tuple, whole_x: bool
    ) -> "Functions":
        return cls(fun, jac, has_aux, without_data(args)[0], whole_x)

    def trace(self, data: Data) -> Objective:
        x, _ = _flat_start(data, self.whole_x)
        args = with_data(self.args, data.args)
        try:
            return trace(self.fun, x, data.layout, args, self.jac, self.has_aux)
        except (TypeError, ValueError, Untraceable):
            # Another library's objects go to fun as they are first, for it may use their methods.
            if not any(map(is_foreign, jax.tree.leaves(args))):
                raise

        def on_arrays(function: Any) -> Any:
            return (
                function
                if not callable(function)
                else lambda x, *args: function(x, *as_jax_arrays(args))
            )

        return trace(on_arrays(self.fun), x, data.layout, args, on_arrays(self.jac), self.has_aux)


class Posed(NamedTuple):
    """A problem in the solver's terms. `warm` is the state to go on from, if one was given."""

    objective: Objective
    x: Array
    layout: Layout
    box: Box | None
    warm: State | None


def _flat_start(data: Data, whole: bool) -> tuple[Array, Box | None]:
    x0 = data.x0
    x, box = (x0.x, x0._box) if isinstance(x0, State) else (x0.layout.join(x0.leaves), None)
    x = on_present_mesh(replicate(x) if whole else x)
    box = box if data.sides is None else data.sides.box(data.layout)
    return x if box is None else jnp.where(box.valid(), box.project(x), x), box


def pose(objective: Objective, data: Data, whole_x: bool) -> Posed:
    x, box = _flat_start(data, whole_x)
    warm = data.x0 if isinstance(data.x0, State) else None
    given, box = jax.tree.map(on_present_mesh, (objective.given(data.args, data.layout), box))
    return Posed(given, vary(x, objective.varying), data.layout, box, warm)
