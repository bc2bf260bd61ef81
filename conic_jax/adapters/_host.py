"""The loop, turned inside out for an objective that only Python can call."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._iteration import loop as _trust_region
from .._iteration.loop import Limits
from .._iteration.methods import Method
from .._iteration.state import Point, State, Step
from .._problem.box import Box
from .._problem.parameters import flatten

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _Opaque(NamedTuple):
    """All that quasi-Newton methods ask of an objective, besides its evaluations."""

    eps: float


def _ask(state: State) -> tuple[State, Array, Step]:
    objective: Any = None
    return state, *_trust_region.propose(objective, state)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _start(
    method: Method, eps: float, point: Point, box: Box | None, limits: Limits
) -> tuple[State, Array, Step]:
    objective: Any = _Opaque(eps)
    layout = flatten(point.x)[1]
    return _ask(_trust_region.start(objective, point, layout, box, method, limits, False))


@jax.jit
def _tell(state: State, point: Point, step: Step) -> tuple[State, Array, Step]:
    objective: Any = None
    return _ask(_trust_region.conclude(objective, state, point, step)[0])


def host_states(
    evaluate: Evaluate, x0: np.ndarray, method: Method, box: Box | None, limits: Limits, eps: float
) -> Iterator[State]:
    """The state at the start and after each trial."""

    def point(x: Any) -> Any:
        x = np.asarray(x)
        f, g = evaluate(x.copy())
        return Point(*(np.asarray(v, x.dtype) for v in (x, f, g)), None)  # type: ignore[arg-type, call-arg]

    x0 = x0 if box is None else np.clip(x0, box.lower, box.upper)
    state, x, step = _start(method, eps, point(x0), box, limits)
    yield state
    while int(state.status) < 0:
        state, x, step = _tell(state, point(x), step)
        yield state


def differences(
    fun: Callable[[np.ndarray], float], x0: np.ndarray, box: Box | None, eps: float
) -> Evaluate:
    """f and a second-order difference gradient, from points inside the box."""
    unit = np.where(x0 == 0, 1.0, np.minimum(np.abs(x0), 1.0))
    lower, upper = (np.full(x0.shape, v) for v in ((-np.inf, np.inf) if box is None else box))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        def at(i: int, offset: float) -> float:
            moved = x.copy()
            moved[i] = np.clip(x[i] + offset, lower[i], upper[i])
            return fun(moved)

        f, g = fun(x.copy()), np.zeros_like(x)
        for i, h in enumerate((eps ** (1 / 3) * np.maximum(np.abs(x), unit)).tolist()):
            below, above = float(x[i] - lower[i]), float(upper[i] - x[i])
            if min(below, above) >= h:
                g[i] = (at(i, h) - at(i, -h)) / (2 * h)
            elif below + above > 0:
                side = min(h, above / 2) if above >= below else -min(h, below / 2)
                g[i] = (4 * (at(i, side) - f) - (at(i, 2 * side) - f)) / (2 * side)
        return f, g

    return evaluate
