"""One pass of a solve, with one evaluation: a step, or a probe of the audit or of a valley."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import cond, materialised
from conic_jax._problem.objective import Objective, Point
from conic_jax._solver import loop
from conic_jax._solver.audit import probing as audit
from conic_jax._solver.audit import valley
from conic_jax._solver.audit.verdict import has_valleys
from conic_jax._solver.state import State
from conic_jax._solver.stop_state import Phase
from conic_jax._solver.trial import Context, Outcome, Proposal
from conic_jax._trace.cache import compiled
from conic_jax._trace.summing import with_lane_sums

T = TypeVar("T")
Pass = Callable[[Objective, State], tuple[State, Outcome]]


def evaluate(objective: Objective, x: Array) -> Point:
    """Evaluate f and g. Every pass shares this one trace of them."""
    point = compiled(with_lane_sums, objective.program)(objective, x)
    return point._replace(constraints=objective.linearised(x)) if objective.constraints else point


def _in(state: State, *phases: Phase) -> Array:
    """Whether the state is in one of these phases, which follow each other."""
    assert state._stop_state is not None
    return (state._stop_state.phase >= phases[0].value) & (
        state._stop_state.phase <= phases[-1].value
    )


def running(state: State) -> Array:
    return ~state.done


def stepping(state: State) -> Array:
    return ~state.done if state._stop_state is None else ~state.done & _in(state, Phase.STEP)


def auditing(state: State) -> Array:
    return ~state.done & ~_in(state, Phase.STEP)


def probing(state: State) -> Array:
    return ~state.done & _in(state, Phase.PROBE, Phase.NEWTON)


def in_a_valley(state: State) -> Array:
    return ~state.done & (has_valleys(state) and _in(state, Phase.VALLEY))


def outside_valleys(state: State) -> Array:
    return ~state.done & ~in_a_valley(state)


def due(state: State) -> Array:
    return ~state.done & _in(state, Phase.DUE)


def with_audit_due(state: State) -> State:
    """Call for an audit, on behalf of a caller with a stopping rule of its own."""
    assert state._stop_state is not None
    return state._replace(_stop_state=state._stop_state._replace(phase=jnp.int32(Phase.DUE.value)))


def open_if_due(context: Context, state: State) -> State:
    return cond(due(state), lambda: audit.open_audit(context, state), lambda: state)


def close_if_over(context: Context, state: State) -> State:
    return cond(_in(state, Phase.CLOSE), lambda: audit.close_audit(context, state), lambda: state)


class _Kind(NamedTuple):
    """When a kind of pass is next, and its halves before and after the evaluation."""

    is_next: Callable[[State], Array]
    propose: Callable[[Context, State], Proposal]
    conclude: Callable[[Context, State, Proposal, Point], tuple[State, Outcome]]


Kinds = Sequence[_Kind]
_STEP = _Kind(stepping, loop.propose, loop.conclude)
_PROBE = _Kind(probing, audit.propose, audit.conclude)
_VALLEY = _Kind(in_a_valley, valley.propose, valley.conclude)
_ALL = _PROBE, _VALLEY, _STEP


def _next_of(kinds: Kinds, state: State, half: Callable[[_Kind], T]) -> T:
    """That half of whichever of these kinds is next, or else of the last."""
    possible = {_STEP: True, _PROBE: state._stop_state is not None, _VALLEY: has_valleys(state)}
    first, *others = (kind for kind in kinds if possible[kind])
    if not others:
        return half(first)
    return cond(first.is_next(state), lambda: half(first), lambda: _next_of(others, state, half))


def _pass(kind: _Kind, objective: Objective, state: State) -> tuple[State, Outcome]:
    context = state._context(objective)
    proposal = kind.propose(context, state)
    trial = evaluate(objective, loop.destination(state, proposal))
    return kind.conclude(context, state, proposal, trial)


step: Pass = functools.partial(_pass, _STEP)
probe: Pass = functools.partial(_pass, _PROBE)
along_a_valley: Pass = functools.partial(_pass, _VALLEY)


def ask(context: Context, state: State, kinds: Kinds = _ALL) -> tuple[State, Proposal, Array]:
    """The first half of whichever pass is next, up to the point to evaluate."""
    if state._stop_state is not None:
        state = materialised(open_if_due(context, state))
    proposal = _next_of(kinds, state, lambda kind: kind.propose(context, state))
    return state, proposal, loop.destination(state, proposal)


def tell(
    context: Context, state: State, proposal: Proposal, trial: Point, kinds: Kinds = _ALL
) -> tuple[State, Outcome]:
    """The second half of the pass, from the evaluated point on."""
    new, outcome = _next_of(
        kinds, state, lambda kind: kind.conclude(context, state, proposal, trial)
    )
    return new if new._stop_state is None else close_if_over(context, new), outcome


def any_pass(objective: Objective, state: State, kinds: Kinds = _ALL) -> tuple[State, Outcome]:
    """Make whichever pass is next, and open or close an audit as need be."""
    context = state._context(objective)
    state, proposal, x = ask(context, state, kinds)
    return tell(context, state, proposal, evaluate(objective, x), kinds)


# Valleys are rare, so lanes that step in lockstep leave their arithmetic out.
step_or_probe: Pass = functools.partial(any_pass, kinds=[_PROBE, _STEP])
