"""Algorithm 3.1: the one loop's body. A method is the choice of its parts, in `methods.py`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import typed_like
from conic_jax._core.either import choose
from conic_jax._core.status import Status, first_status
from conic_jax._inputs.layout import Layout
from conic_jax._linalg.vectors import all_finite, norm
from conic_jax._problem.box import free_gradient
from conic_jax._problem.objective import Point
from conic_jax.subproblem._model import StepKind

from .state import Parts, State, StepInfo
from .trial import Context, Outcome, Proposal


class Limits(NamedTuple):
    """The user's `gtol` and `maxiter`."""

    gtol: Array | None
    maxiter: Array


def start(
    context: Context, point: Point, layout: Layout, method: Parts, limits: Limits, has_aux: bool
) -> State:
    """The state at an evaluated starting point."""
    zero, (stop, audit) = jnp.int32(0), method._stop.start(point)
    state: State = State(
        *point,
        status=first_status(),
        nit=zero,
        accepted_steps=zero,
        _starts=zero + 1,
        _model=method._model(context, point),
        _stop_state=stop,
        _audit_state=audit,
        _gtol=None,
        _last_step=zero,
        _box=context.box,
        _layout=layout,
        _method=method,
        _least_eps=context.eps,
        _has_aux=has_aux,
    )
    return _open(context, state, limits)


def resume(context: Context, state: State, point: Point, limits: Limits) -> State:
    """Go on from an earlier state, whose point has been evaluated again.

    An interrupted solve of the same problem goes on exactly. Otherwise only B is kept.
    """
    eps, g = state._eps, state._projected_g
    same = jnp.abs(point.f - state.f) <= 16 * eps * jnp.abs(state.f)
    same &= norm(free_gradient(context.box, point.x, point.g) - g) <= eps**0.5 * norm(g)
    same &= norm(point.x - state.x) == 0
    ended = (Status.RUNNING, Status.MAX_ITERATIONS, Status.STOPPED_BY_CALLBACK)
    unfinished = sum((state.status == s.value).astype(jnp.int32) for s in ended) > 0
    point = point._replace(f=jnp.where(same, state.f, point.f), g=jnp.where(same, state.g, point.g))

    # The B of a solve that failed was fitted to its failure.
    keep = unfinished | (state.status == Status.SUCCESS.value)
    parts = state._model.restarted(context, point, keep), *state._method._stop.start(point)
    if (state._box is None) == (context.box is None):
        parts = choose(
            same & unfinished, (state._model, state._stop_state, state._audit_state), parts
        )
    model, stop, audit = parts
    state = state._at(point)._replace(_starts=state._starts + 1, _box=context.box)
    return _open(
        context, state._replace(_model=model, _stop_state=stop, _audit_state=audit), limits
    )


def _open(context: Context, state: State, limits: Limits) -> State:
    """Set the limits, and end at once if the start is unusable or already good enough."""
    gtol = None if limits.gtol is None else limits.gtol.astype(state.f.dtype)
    budget = jnp.minimum(limits.maxiter, jnp.iinfo(jnp.int32).max - state.nit)
    state = state._replace(_gtol=gtol, _last_step=state.nit + budget)
    state = state._method._stop.check(context, state, None, jnp.zeros_like(state.f))
    status = first_status(
        (False if state._box is None else ~state._box.valid(), Status.INVALID_BOUNDS),
        ((budget < 0) | (False if gtol is None else ~(gtol >= 0)), Status.INVALID_OPTION),
        (~all_finite(state.f * 0 + state.x * 0 + state._projected_g), Status.NONFINITE_START),
        (state.done, state.status),
        (budget == 0, Status.MAX_ITERATIONS),
    )
    return typed_like(state._replace(status=status), status)


def propose(context: Context, state: State) -> Proposal:
    """Solve the subproblem."""
    return state._model.propose(context, state._point)


def destination(state: State, step: Proposal) -> Array:
    """The point at which to evaluate the objective."""
    # A broken model must not send a NaN to the objective.
    s = jnp.where(jnp.isfinite(step.move.s), step.move.s, 0)
    return state._layout.snap(state.x + s if state._box is None else state._box.move(state.x, s))


def conclude(context: Context, state: State, step: Proposal, trial: Point) -> tuple[State, Outcome]:
    """Judge the evaluated trial, update x, Δ, a and B, and test for the end."""
    model, verdict = state._model.learn(context, state._point, step, trial)
    new = after_trial(state, trial, verdict.accepted)._replace(_model=model)
    new = within_budget(new._method._stop.check(context, new, step.move.s, state.f - new.f))
    return new, Outcome(verdict.ratio, verdict.accepted, step.kind)


def after_trial(state: State, trial: Point, accepted: Array) -> State:
    return state._at(choose(accepted, trial, state._point))._replace(
        nit=state.nit + 1,
        accepted_steps=state.accepted_steps + accepted.astype(jnp.int32),
    )


def within_budget(state: State) -> State:
    out_of_steps = ~state.done & (state.nit >= state._last_step)
    return state._replace(status=jnp.where(out_of_steps, Status.MAX_ITERATIONS.value, state.status))


def describe(state: State, outcome: Outcome | None = None) -> StepInfo:
    """The record of a trial, or without an outcome, of a state at which none was made."""
    if outcome is None:
        kind = jnp.int32(StepKind.NONE.value)
        outcome = Outcome(jnp.full_like(state.f, jnp.nan), jnp.zeros((), bool), kind)
    return StepInfo(state.nit, state.f, norm(state._projected_g), state.delta, *outcome)
