"""Algorithm 3.1: the one loop. A method is the choice of its parts, in `_methods.py`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.control import cond, select, tie
from .._numerics.linalg import all_finite, dot, norm
from .._problem.box import Box
from .._problem.objective import Objective
from .._problem.parameters import Layout
from ..subproblem._bounded import box_step
from ..subproblem._steps import make_step
from .state import Point, State, Step, StepInfo, Trial
from .status import Status, StepKind, first_status


class Limits(NamedTuple):
    """The user's `gtol` and `maxiter`."""

    gtol: Array | None
    maxiter: Array


def _finite(point: Point) -> Array:
    return jnp.isfinite(point.f) & all_finite(point.g) & all_finite(point.x)


def start(
    objective: Objective,
    point: Point,
    layout: Layout,
    box: Box | None,
    method: Any,
    limits: Limits,
    has_aux: bool,
) -> State:
    """The state at an evaluated starting point."""
    parts, zero = method._parts, jnp.int32(0)
    finite = _finite(point)
    free_g = point.g if box is None else jnp.where(box.binding(point.x, point.g), 0, point.g)
    frame = parts.frame(jnp.where(finite, point.x, 0), jnp.where(finite, free_g, 0))
    state = State(
        *point,
        B=parts.curvature(point.x, frame.stiffness),
        a=jnp.zeros_like(point.x),
        delta=frame.delta,
        scale=frame.scale,
        status=first_status(),
        nit=zero,
        accepted_steps=zero,
        nfev=zero + 1,
        nhev=zero,
        nhvp=zero,
        _gtol=None,
        _last_step=zero,
        _box=box,
        _watch=None,
        _layout=layout,
        _method=method,
        _eps=objective.eps,
        _has_aux=has_aux,
    )
    state = state._replace(_watch=parts.stopping.start(state))
    return _open(objective, state, limits, finite)


def resume(objective: Objective, state: State, point: Point, limits: Limits) -> State:
    """Go on from an earlier state, whose point has been evaluated again.

    An interrupted solve of the same objective goes on exactly. Otherwise only B is kept.
    """
    parts, eps = state._method._parts, state._eps
    same = jnp.abs(point.f - state.f) <= 16 * eps * jnp.abs(state.f)
    same &= (norm(point.g - state.g) <= eps**0.5 * norm(state.g)) & (norm(point.x - state.x) == 0)
    ended = (Status.RUNNING, Status.MAX_ITERATIONS, Status.STOPPED_BY_CALLBACK)
    interrupted = same & (sum((state.status == s.value).astype(jnp.int32) for s in ended) > 0)
    f, g = select(same, (state.f, state.g), (point.f, point.g))
    state = state._replace(x=point.x, f=f, g=g, aux=point.aux, nfev=state.nfev + 1)

    finite = _finite(point)
    frame = parts.frame(jnp.where(finite, point.x, 0), jnp.where(finite, state._projected_g, 0))
    # The units of a solve that ended were fitted to its last digits, or to its failure.
    keep = interrupted | (state.status == Status.SUCCESS.value)
    radius = jnp.where(keep, frame.delta * norm(frame.scale) / norm(state.scale), frame.delta)
    state = state._replace(
        B=state.B.reset(frame.stiffness, ~keep),
        scale=jnp.where(keep, state.scale, frame.scale),
        a=jnp.where(interrupted, state.a, 0),
        delta=jnp.where(interrupted, state.delta, radius),
        _watch=select(interrupted, state._watch, parts.stopping.start(state)),
    )
    return _open(objective, state, limits, finite & ~interrupted)


def _open(objective: Objective, state: State, limits: Limits, moved: Array) -> State:
    """Set the limits, and end at once if the start is unusable or already good enough."""
    gtol = None if limits.gtol is None else limits.gtol.astype(state.f.dtype)
    budget = jnp.minimum(limits.maxiter, jnp.iinfo(jnp.int32).max - state.nit)
    state = state._replace(_gtol=gtol, _last_step=state.nit + budget)
    state = state.B.refresh(objective, state, moved)
    state = state._method._parts.stopping.first_check(objective, state)
    status = first_status(
        (False if state._box is None else ~state._box.valid(), Status.INVALID_BOUNDS),
        ((budget < 0) | (False if gtol is None else ~(gtol >= 0)), Status.INVALID_OPTION),
        (~_finite(state._point), Status.NONFINITE_START),
        (state.done, state.status),
        (budget == 0, Status.MAX_ITERATIONS),
    )
    return tie(state._replace(status=status), status)


def propose(objective: Objective, state: State) -> tuple[Array, Step]:
    """Solve the subproblem: the next point to evaluate, and the step that leads there."""
    parts, box = state._method._parts, state._box
    model = (state.scale * state.g, state.B.at(objective, state), state.a, state.delta)
    if box is None:
        step = parts.subproblem(*model)
    else:
        step = box_step(parts.subproblem, *model, *box.room(state.x, state.scale))

    if (probing := parts.stopping.probing(state)) is not None:
        s = cond(probing, lambda: parts.stopping.probe(state) / state.scale, lambda: step.s)
        probe = make_step(s, jnp.zeros_like(step.pred), StepKind.PROBE, step.products)
        step = select(probing, probe, step._replace(s=s))
    # A broken model must not send a NaN to the objective.
    s = jnp.where(jnp.isfinite(step.s), step.s, 0)
    x = state.x + state.scale * s if box is None else box.move(state.x, state.scale, s)
    return state._layout.snap(x), step._replace(s=s)


def conclude(
    objective: Objective, state: State, point: Point, step: Step
) -> tuple[State, StepInfo]:
    """Judge the evaluated trial, then update x, Δ, a and B, and test for the end."""
    parts = state._method._parts
    moved = point.x - state.x
    slopes = dot(state.g, moved), dot(point.g, moved)
    # A NaN or an infinity anywhere in x or g shows in the slope at the far end.
    finite = jnp.isfinite(point.f) & jnp.isfinite(slopes[1])
    trial = Trial(point, step, moved / state.scale, *slopes, finite)

    ratio, accepted, delta = parts.radius(state, trial)
    if (probing := parts.stopping.probing(state)) is not None:
        accepted = cond(probing, lambda: parts.stopping.takes_probe(state, trial), lambda: accepted)
    a, B = parts.update(state, trial, accepted)
    new = state._replace(
        **select(accepted, point, state._point)._asdict(),
        B=B,
        a=a,
        delta=delta,
        nit=state.nit + 1,
        accepted_steps=state.accepted_steps + accepted.astype(jnp.int32),
        nfev=state.nfev + 1,
        nhvp=state.nhvp + step.products,
    )
    new = B.refresh(objective, new, accepted)

    new = parts.stopping.check(objective, state, new, trial)
    out_of_steps = ~new.done & (new.nit >= new._last_step)
    new = new._replace(status=jnp.where(out_of_steps, Status.MAX_ITERATIONS.value, new.status))
    info = StepInfo(new.nit, new.f, norm(new._projected_g), new.delta, ratio, accepted, step.kind)
    return new, info


def advance(objective: Objective, state: State) -> tuple[State, StepInfo]:
    """One trial, with one evaluation of f and g whether it is accepted or not."""
    x, step = propose(objective, state)
    return conclude(objective, state, objective(x), step)


def describe(state: State) -> StepInfo:
    """The record of a state at which no trial was made."""
    no_ratio, kind = jnp.full_like(state.f, jnp.nan), jnp.int32(StepKind.NONE.value)
    g_norm = norm(state._projected_g)
    return StepInfo(state.nit, state.f, g_norm, state.delta, no_ratio, jnp.zeros((), bool), kind)
