"""The stop of each method. It runs after every step, so it is a few comparisons."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from conic_jax._core.control import both
from conic_jax._core.status import Status, first_status
from conic_jax._linalg.vectors import count, dot, is_double
from conic_jax._problem.objective import Point
from conic_jax._solver.models.protocols import AuditedModel

from .state import State
from .stop_state import AuditState, Phase, StopState, ValleySearch
from .trial import Context

# Only the first audit is trusted with the last digits. Before a later one, the steps go on until
# they predict less than this fraction of f, in float64.
_LATER_FALL_TOLERANCE = 1e-22
# Without a gtol, a step of less than this fraction of x is not worth taking.
_SHORTEST_STEP = 1e-13
# An audit is due after so many steps without progress, and one more for every four trials so far.
_MOST_IDLE_STEPS = 20
# Steps may creep on for ever, so an audit looks in at each power of two. It starts after so many
# trials, and the second for each variable, but by the third at the latest.
LONG_SOLVE, _LONG_PER_VARIABLE, _LONGEST_UNAUDITED = 200, 32, 2000
# x or f has run away once it is this many times its size at the start.
RUNAWAY = 1e3
# An f that still falls is unbounded once x is the first of these times its start's size. If f has
# not run away too, its minimum may only be in large units, so x must also be beyond the second.
_FAR_IN_FLOAT64, _FAR_IN_FLOAT32 = (1e20, 1e50), (1e15, 1e18)


def parts(state: State) -> tuple[AuditedModel, StopState, AuditState]:
    """The parts that a state of the default method is sure to have."""
    assert state._stop_state is not None and state._audit_state is not None
    return state._model, state._stop_state, state._audit_state


def meets_gtol(state: State) -> Array | bool:
    """‖g‖ ≤ gtol. An overflow or underflow here gives the right answer."""
    if state._gtol is None:
        return False
    relative = state._projected_g * (1 / jnp.maximum(state._gtol, jnp.finfo(state.g.dtype).tiny))
    return dot(relative, relative) <= 1


def least_floor(dtype: DTypeLike) -> float:
    """The least f that has not lost terms to underflow."""
    return 1e3 * float(jnp.finfo(dtype).tiny)


@dataclasses.dataclass(frozen=True)
class GradientStop:
    """The paper's rule, and a status for the runs that it would never end."""

    def start(self, point: Point) -> tuple[None, None]:
        return None, None

    def check(self, context: Context, state: State, move: Array | None, fall: Array) -> State:
        collapsed = move is not None and (count(state.x + move != state.x) == 0) | ~(
            state.delta > 0
        )
        cases = (meets_gtol(state), Status.SUCCESS), (collapsed, Status.STALLED)
        return state._replace(status=first_status(*cases))


@dataclasses.dataclass(frozen=True)
class AuditedStop:
    """The default: end if gtol is met, and call the audit when steps can do no more."""

    def start(self, point: Point) -> tuple[StopState, AuditState]:
        x, f, g = point[:3]
        limits, size = jnp.finfo(x.dtype), jnp.abs(x)
        level = jnp.abs(f) + dot(jnp.abs(g), size)
        # An f that tends to zero would otherwise be followed until it underflows.
        floor = float(limits.eps) ** 4 * jnp.where((level > 0) & (level < 1), level, 1)
        floor = jnp.maximum(floor, least_floor(x.dtype))
        zero, never = jnp.int32(0), jnp.full_like(f, jnp.inf)
        valley = ValleySearch.blank(x, f)
        stop = StopState(zero, zero, never, f, jnp.maximum(jnp.sum(size), 1), floor, valley)
        return stop, AuditState.blank(x, f)

    def check(self, context: Context, state: State, move: Array | None, fall: Array) -> State:
        model, stop, _ = parts(state)
        if move is None:
            stepping = stop.phase == Phase.STEP.value
            due = stepping & (jnp.sum(jnp.abs(state._projected_g)) == 0)
            diverged: Array | bool = False
        else:
            stop, due = _count_idle_steps(state, stop, model, move, fall)
            diverged = _diverged(state, stop, model.predicted_fall)
        passed = meets_gtol(state)
        model, saddle = model.inspected(context, state._point, passed, due)
        status = first_status((passed & ~saddle, Status.SUCCESS), (diverged, Status.UNBOUNDED))
        stop = stop._replace(phase=jnp.where(due & ~saddle, Phase.DUE.value, stop.phase))
        return state._replace(status=status, _model=model, _stop_state=stop)


def _fall_tolerance(in_float64: float, eps: float) -> float:
    """A fraction of f for float64, at the same place between eps² and eps in a coarser dtype."""
    return in_float64 if is_double(eps) else min(max(in_float64 * 1e12, 1) * eps**2, 1e-8)


def _count_idle_steps(
    state: State, stop: StopState, model: AuditedModel, move: Array, fall: Array
) -> tuple[StopState, Array]:
    """Count the steps that do not help, and say whether the audit is due."""
    eps, predicted_fall, level = state._eps, model.predicted_fall, jnp.abs(state.f)
    fell = fall > 4 * eps * level
    helped = fell | (predicted_fall < stop.least_predicted_fall / 2)
    idle_steps = jnp.where(helped, 0, stop.idle_steps + 1)

    resolution, enough = state._layout.resolution(), jnp.zeros_like(level)
    if state._gtol is None:
        # A constant added to f says nothing about how near x is.
        level = jnp.clip(stop.start_f - state.f, eps * level, level)
        first = parts(state)[2].closing_f == jnp.inf
        fall_tolerance = jnp.where(
            first,
            _fall_tolerance(model.fall_tolerance, eps),
            _fall_tolerance(_LATER_FALL_TOLERANCE, eps),
        )
        resolution = jnp.maximum(resolution, _SHORTEST_STEP)
        enough = fall_tolerance * level + stop.floor
    # Among very many variables, one in a hundred may still move by its own noise.
    n = state.x.size

    def vanished() -> Array:
        return count(jnp.abs(move) > resolution * jnp.abs(state.x)) <= n // 100

    going = (
        ~both(~fell | (n <= 1000), vanished, n)
        & (predicted_fall > enough)
        & (4 * idle_steps <= 4 * _MOST_IDLE_STEPS + state.nit)
    )
    if state._gtol is None:
        long = min(LONG_SOLVE + _LONG_PER_VARIABLE * n, _LONGEST_UNAUDITED)
        going &= (state.nit & (state.nit - 1) != 0) | (state.nit < long)
    lowest = jnp.where(helped, predicted_fall, stop.least_predicted_fall)
    return stop._replace(idle_steps=idle_steps, least_predicted_fall=lowest), ~going


def _diverged(state: State, stop: StopState, predicted_fall: Array) -> Array:
    """Whether f still falls though x has left every scale of the start, or is about to overflow."""
    factor, least = _FAR_IN_FLOAT64 if state.x.dtype == jnp.float64 else _FAR_IN_FLOAT32
    falling = (state.f < -jnp.abs(stop.start_f)) & (
        predicted_fall > 1e-4 * (stop.start_f - state.f)
    )
    bottom = jnp.minimum(-1e-3 * float(jnp.finfo(state.f.dtype).max), RUNAWAY * stop.start_f)
    deep = state.f < -RUNAWAY * jnp.maximum(jnp.abs(stop.start_f), 1)
    size = jnp.maximum(stop.start_size, jnp.where(deep, 0, least / factor))
    gone = both(falling, lambda: jnp.sum(jnp.abs(state.x)) / factor > size, state.x.size)
    return gone | (state.f < bottom)


def is_steep(state: State) -> Array:
    """Whether the slope would change f by over 1% if x changed by its own size."""
    return dot(jnp.abs(state._projected_g), jnp.abs(state.x)) > 0.01 * jnp.abs(state.f)


def looks_unbounded(state: State, stop: StopState, below: Array | float) -> Array:
    """At a stall: whether x or f has grown vast while f, now `below`, still falls steeply."""
    vast = (jnp.sum(jnp.abs(state.x)) > RUNAWAY * stop.start_size) | (
        state.f < -(float(jnp.finfo(state.f.dtype).max) ** 0.5)
    )
    return vast & is_steep(state) & (state.f < below)
