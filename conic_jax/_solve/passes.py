"""One pass of a solve, with one evaluation: a step of the loop, or a probe of its audit."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array

from .._iteration import loop
from .._iteration.ledger import Phase
from .._iteration.models.kinds import Vouching
from .._iteration.state import State
from .._iteration.status import Status
from .._iteration.trial import Outcome, Proposal, Terrain
from .._numerics.control import cond
from .._numerics.summing import with_lane_sums
from .._problem.objective import Objective, Point
from .audit import course
from .staging import compiled

Pass = Callable[[Objective, State], tuple[State, Outcome]]


def evaluate(objective: Objective, x: Array) -> Point:
    """f and g. Every pass shares this one trace of them."""
    return compiled(with_lane_sums, objective.program)(objective, x)


def _in(state: State, *phases: Phase) -> Array:
    """Whether the state is in one of these phases, which follow each other."""
    assert state._watch is not None
    return (state._watch.phase >= phases[0].value) & (state._watch.phase <= phases[-1].value)


def running(state: State) -> Array:
    return ~state.done


def stepping(state: State) -> Array:
    return ~state.done if state._watch is None else ~state.done & _in(state, Phase.STEP)


def auditing(state: State) -> Array:
    return ~state.done & ~_in(state, Phase.STEP)


def probing(state: State) -> Array:
    return ~state.done & _in(state, Phase.PROBE, Phase.JUMP)


def due(state: State) -> Array:
    return ~state.done & _in(state, Phase.DUE)


def can_vouch(state: State) -> bool:
    return state._gtol is None and isinstance(state._model, Vouching)


def end_if_vouched(terrain: Terrain, state: State) -> State:
    """Succeed without the audit that is due, if the model vouches for the point."""
    if not can_vouch(state):
        return state
    model, asked = cast(Vouching, state._model), due(state)
    vouched = cond(asked, lambda: model.vouches(terrain, state._point), lambda: asked)
    return state._replace(status=jnp.where(vouched, Status.SUCCESS.value, state.status))


def open_if_due(terrain: Terrain, state: State) -> State:
    return cond(due(state), lambda: course.open_audit(terrain, state), lambda: state)


def vouch_or_open(objective: Objective, state: State) -> State:
    terrain = state._terrain(objective)
    return open_if_due(terrain, end_if_vouched(terrain, state))


def close_if_over(terrain: Terrain, state: State) -> State:
    return cond(_in(state, Phase.CLOSE), lambda: course.close_audit(terrain, state), lambda: state)


def step(objective: Objective, state: State) -> tuple[State, Outcome]:
    terrain = state._terrain(objective)
    proposal = loop.propose(terrain, state)
    return loop.conclude(
        terrain, state, proposal, evaluate(objective, loop.destination(state, proposal))
    )


def probe(objective: Objective, state: State) -> tuple[State, Outcome]:
    terrain = state._terrain(objective)
    proposal = course.propose(terrain, state)
    return course.conclude(
        terrain, state, proposal, evaluate(objective, loop.destination(state, proposal))
    )


def ask(terrain: Terrain, state: State) -> tuple[State, Proposal, Array]:
    """The first half of whichever pass is next, up to the point to evaluate."""
    if state._watch is None:
        proposal = loop.propose(terrain, state)
    else:
        state = open_if_due(terrain, state)
        proposal = cond(
            probing(state),
            lambda: course.propose(terrain, state),
            lambda: loop.propose(terrain, state),
        )
    return state, proposal, loop.destination(state, proposal)


def tell(terrain: Terrain, state: State, proposal: Proposal, trial: Point) -> tuple[State, Outcome]:
    """The second half."""
    if state._watch is None:
        return loop.conclude(terrain, state, proposal, trial)
    state, outcome = cond(
        probing(state),
        lambda: course.conclude(terrain, state, proposal, trial),
        lambda: loop.conclude(terrain, state, proposal, trial),
    )
    return close_if_over(terrain, state), outcome


def step_or_probe(objective: Objective, state: State) -> tuple[State, Outcome]:
    """Under `vmap`, steps and probes share the one evaluation."""
    terrain = state._terrain(objective)
    state, proposal, x = ask(terrain, state)
    return tell(terrain, state, proposal, evaluate(objective, x))


def either(objective: Objective, state: State) -> tuple[State, Outcome]:
    """Whichever pass is next, with any verdict that it brings."""
    state, outcome = step_or_probe(objective, state)
    return end_if_vouched(state._terrain(objective), state), outcome
