"""One pass of a solve, with one evaluation: a step of the loop, or a probe of its audit."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import cond, materialised
from conic_jax._problem.objective import Objective, Point
from conic_jax._solver import loop
from conic_jax._solver.audit import probing as audit
from conic_jax._solver.state import State
from conic_jax._solver.stop_state import Phase
from conic_jax._solver.trial import Context, Outcome, Proposal
from conic_jax._trace.cache import compiled
from conic_jax._trace.summing import with_lane_sums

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


def step(objective: Objective, state: State) -> tuple[State, Outcome]:
    context = state._context(objective)
    proposal = loop.propose(context, state)
    return loop.conclude(
        context, state, proposal, evaluate(objective, loop.destination(state, proposal))
    )


def probe(objective: Objective, state: State) -> tuple[State, Outcome]:
    context = state._context(objective)
    proposal = audit.propose(context, state)
    return audit.conclude(
        context, state, proposal, evaluate(objective, loop.destination(state, proposal))
    )


def ask(context: Context, state: State) -> tuple[State, Proposal, Array]:
    """The first half of whichever pass is next, up to the point to evaluate."""
    if state._stop_state is None:
        proposal = loop.propose(context, state)
    else:
        state = materialised(open_if_due(context, state))
        proposal = cond(
            probing(state),
            lambda: audit.propose(context, state),
            lambda: loop.propose(context, state),
        )
    return state, proposal, loop.destination(state, proposal)


def tell(context: Context, state: State, proposal: Proposal, trial: Point) -> tuple[State, Outcome]:
    """The second half of the pass, from the evaluated point on."""
    if state._stop_state is None:
        return loop.conclude(context, state, proposal, trial)
    state, outcome = cond(
        probing(state),
        lambda: audit.conclude(context, state, proposal, trial),
        lambda: loop.conclude(context, state, proposal, trial),
    )
    return close_if_over(context, state), outcome


def step_or_probe(objective: Objective, state: State) -> tuple[State, Outcome]:
    """Make whichever pass is next. Under `vmap`, steps and probes share the one evaluation."""
    context = state._context(objective)
    state, proposal, x = ask(context, state)
    return tell(context, state, proposal, evaluate(objective, x))
