"""The loop, turned inside out for an objective that only Python can call."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from conic_jax._inputs.layout import flat_with_layout
from conic_jax._problem.box import Box, regular_start
from conic_jax._problem.constraint_rows import LinearisedRows
from conic_jax._problem.objective import Point
from conic_jax._run.minimiser import passes
from conic_jax._solver import loop
from conic_jax._solver.constrained.kkt_stop import awaits_curvature, measured_units, with_curvature
from conic_jax._solver.constrained.saddles import hessian_by_differences
from conic_jax._solver.loop import Limits
from conic_jax._solver.methods import Method
from conic_jax._solver.state import State
from conic_jax._solver.trial import Context, Proposal

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(
    method: Method, eps: float, point: Point, box: Box | None, limits: Limits
) -> tuple[State, Proposal, Array]:
    context, layout = Context(None, box, eps), flat_with_layout(point.x)[1]
    return passes.ask(context, loop.start(context, point, layout, method, limits, False))


@jax.jit
def _tell(state: State, point: Point, step: Proposal) -> tuple[State, Proposal, Array]:
    context = state._context(None)
    return passes.ask(context, passes.tell(context, state, step, point)[0])


@jax.jit
def _tell_curvature(state: State, hessian: Array) -> tuple[State, Proposal, Array]:
    return passes.ask(state._context(None), with_curvature(state, hessian, by_differences=True))


def host_states(
    evaluate: Evaluate,
    linearise: Callable[[np.ndarray], LinearisedRows] | None,
    x0: np.ndarray,
    method: Method,
    box: Box | None,
    limits: Limits,
    eps: float,
) -> Iterator[State]:
    """The state at the start and after each trial."""

    def point(x: Any) -> Any:
        x = np.asarray(x)
        f, g = evaluate(x.copy())
        values = [np.asarray(v, x.dtype) for v in (x, f, g)]
        return Point._make([*values, None, None, linearise and linearise(x)])

    def lagrangian_gradient(multipliers: np.ndarray, x: np.ndarray) -> np.ndarray:
        at = point(x)
        return at.g - multipliers @ at.constraints.jacobian

    start, _ = regular_start(point, box, x0)
    state, step, x = _start(method, eps, start, box, limits)
    yield state
    while int(state.status) < 0:
        state, step, x = _tell(state, point(x), step)
        if state._constraints is not None and int(state.status) >= 0 and awaits_curvature(state):
            gradient = functools.partial(
                lagrangian_gradient, np.asarray(state._constraints.multipliers)
            )
            at, (measured, units) = np.asarray(state.x), map(np.asarray, measured_units(state))
            hessian = np.zeros(2 * at.shape, at.dtype)
            if measured:
                hessian = hessian_by_differences(gradient, at, units, box)
            state, step, x = _tell_curvature(state, hessian)
        yield state
