"""The probes that follow a curved valley, where f rises along every straight line.

Two equal peaks on one spot are the usual case. To part them raises f as the fourth power of the
move, and f falls only if their width shrinks too. So where an audit would end though f was not
quadratic, `flats` finds the flat variables. Each is then held at growing distances to either side,
while Newton's steps take the pivots to the floor.
"""

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._core.status import first_code
from conic_jax._curvature.dense import Dense
from conic_jax._curvature.metric import Move
from conic_jax._linalg.vectors import count, dot, pseudorandom_like
from conic_jax._problem.box import face_gradients
from conic_jax._problem.objective import Point
from conic_jax._solver import floors, loop
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts
from conic_jax._solver.stop_state import Phase, Row, ValleySearch
from conic_jax._solver.trial import Context, Outcome, Proposal
from conic_jax.subproblem._model import StepKind

from . import flats
from .line_search import Probe
from .noise import SIGNIFICANT, noise_at

# The first length is this fraction of that at which the wall showed, since Newton's steps need x to
# be near. Lengths grow by the second number. On a level floor they end beyond the third, by which a
# sixth power shows if a fourth did at the wall.
_FIRST, _GROWTH, _LONGEST = 0.3, 3.0, 600.0
# The floor is level while it has risen by less than so many times the noise.
_LEVEL = 30.0
# So many flat variables are searched alone, and each search has so many probes.
_MOST_ALONE, _MOST_TRIES = 8, 30


def _begun(state: State) -> tuple[Dense, ValleySearch]:
    """B and the search, which its first probe sets up."""
    model, stop, audit = parts(state)
    assert isinstance(model.metric, Dense)
    held = False if state._box is None else state._box.binding(state.x, state.g)
    valley = stop.valley
    first = valley._replace(
        rows=jnp.where(held, Row.HELD.value, valley.rows), length=jnp.ones_like(valley.length)
    )
    start = flats.variables_alone(model.metric, audit.root_curvature), first
    return choose(valley.length == 0, start, (model.metric, valley))


def _is_parting(valley: ValleySearch) -> Array:
    return count(valley.rows <= Row.DEFERRED.value) > 0


def _line(state: State, B: Dense, valley: ValleySearch) -> Array:
    """The next line, in the rows of Z. The flat ones take turns, and a last turn mixes them."""
    flat = valley.rows == Row.FLAT.value
    alone = flat & (jnp.cumsum(flat, dtype=jnp.int32) == valley.turn + 1)
    mixes = valley.turn >= jnp.minimum(count(flat), _MOST_ALONE)
    parting = flats.next_row(B, valley.rows, state.x)
    one = jnp.where(_is_parting(valley), parting, alone).astype(state.x.dtype)
    mixed = jnp.where(flat, pseudorandom_like(state.x, state.accepted_steps), 0)
    return jnp.where(mixes & ~_is_parting(valley), mixed, one)


def propose(context: Context, state: State) -> Proposal:
    B, valley = _begun(state)
    size = valley.length * jnp.sqrt(flats.aim(state))
    size *= jnp.where(_is_parting(valley), 1, _FIRST)
    s, w = B.newton(size * _line(state, B, valley))
    zero, kind = jnp.zeros_like(size), jnp.int32(StepKind.PROBE.value)
    return Proposal(Move(s + valley.bend, w), zero, zero, size, kind, jnp.int32(0))


def _has_fallen(valley: ValleySearch, probe: Probe, y: Array) -> Array:
    """Whether this is the lowest probe so far, and the slopes account for a part of its fall."""
    slopes = jnp.abs(probe.slope) + jnp.abs(probe.sy) + 2 * jnp.abs(dot(y, valley.bend))
    lowest = -probe.rise > jnp.maximum(SIGNIFICANT * probe.noise, valley.fall)
    return probe.is_finite & lowest & (4 * slopes > -probe.rise)


def _advanced(
    valley: ValleySearch, B: Dense, probe: Probe, newton: Array, fell: Array
) -> ValleySearch:
    """Step to the floor, go further along it while it falls or is level, or try the other side."""
    to_floor = B.newton(floors.corrected(newton, valley.newton, valley.step))
    gain, above = dot(newton, newton) / 2, probe.rise + valley.fall
    bends = ~fell & (gain > jnp.maximum(floors.UNDONE * above, probe.noise))
    last_gain = dot(valley.newton, valley.newton) / 2
    bends &= (count(valley.step != 0) == 0) | (gain < floors.LEFT * last_gain)
    # The noise may be greater than it seemed, so the slope must bear out a rise.
    level = (jnp.minimum(above, jnp.abs(probe.sy)) < _LEVEL * probe.noise) & probe.is_as_meant
    grows = fell | (~bends & level & (jnp.abs(valley.length) < _LONGEST))
    # A floor that stays level has no odd term that could fall on the other side.
    turns = ~fell & ~bends & ~level & (valley.fall == 0) & (valley.length > 0)
    goes_on = (bends | grows) & (valley.tries < _MOST_TRIES)
    factor, ended = jnp.where(grows, _GROWTH, 1), ~goes_on & ~turns
    return valley._replace(
        turn=valley.turn + ended.astype(jnp.int32),
        tries=jnp.where(ended, 0, valley.tries + 1),
        length=jnp.where(goes_on, factor * valley.length, jnp.where(turns, -1, 1)),
        bend=jnp.where(goes_on, factor**2 * (valley.bend + to_floor.s), 0),
        newton=newton,
        step=jnp.where(bends & goes_on, to_floor.w, 0),
        fall=jnp.where(ended, 0, jnp.where(fell, -probe.rise, valley.fall)),
    )


def _is_over(valley: ValleySearch) -> Array:
    flat = count(valley.rows == Row.FLAT.value)
    turns = jnp.minimum(flat, _MOST_ALONE) + (flat > 1).astype(jnp.int32)
    return ~_is_parting(valley) & (valley.turn >= turns)


def conclude(context: Context, state: State, step: Proposal, trial: Point) -> tuple[State, Outcome]:
    """Record a probe. After the last, the audit moves to the lowest, or else its verdict holds."""
    (model, stop, audit), (B, valley) = parts(state), _begun(state)
    g, g_new = face_gradients(state._box, state._point, trial)
    s, y, leads = trial.x - state.x, g_new - g, step.move.w != 0
    no = jnp.bool_(False)
    probe = Probe(
        size_of_f=jnp.abs(state.f),
        rise=trial.f - state.f,
        slope=dot(g, s),
        sy=dot(y, s),
        noise=noise_at(state, trial.x),
        length=step.size,
        is_as_meant=count(leads & (2 * jnp.abs(s) > jnp.abs(step.move.s))) > 0,
        **dict.fromkeys(("can_shrink", "has_turned", "is_one_sided", "is_cut_short"), no),
    )
    parting = _is_parting(valley)
    fell = ~parting & _has_fallen(valley, probe, y)
    newton = jnp.where(valley.rows == Row.PIVOT.value, -B.lift(g_new), 0)
    B, valley = choose(
        parting,
        flats.after_probe(state, valley, B, leads, probe, s, y),
        (B, _advanced(valley, B, probe, newton, fell)),
    )
    so_far = jnp.where(stop.valley.length == 0, 0, audit.search.fall)
    lowest = fell & (-probe.rise > so_far)
    fall = jnp.where(lowest, -probe.rise, so_far)
    over, found = _is_over(valley), fall > 0
    # Probes against a wall overstate the curvature, and with it the noise.
    parted = parting & ~_is_parting(valley) & (count(valley.rows == Row.PIVOT.value) > 0)
    audit = audit._replace(
        root_curvature=jnp.where(parted, valley.root_curvature, audit.root_curvature),
        search=audit.search._replace(length=jnp.zeros_like(fall), fall=fall),
        newton_step=jnp.where(lowest, s, audit.newton_step),
        predicted_fall=jnp.where(found, fall, audit.predicted_fall),
        idle_audits=jnp.where(found, 0, audit.idle_audits),
    )
    stop = stop._replace(
        phase=first_code(Phase.VALLEY, (over & found, Phase.NEWTON), (over, Phase.STEP)),
        valley=choose(over, ValleySearch.blank(state.x, state.f), valley),
    )
    state = state._replace(
        status=jnp.where(over & ~found, audit.verdict, state.status),
        nit=state.nit + 1,
        _model=model.with_metric(choose(over & found, flats.stiffened(state, B, valley.rows), B)),
        _stop_state=stop,
        _audit_state=audit,
    )
    outcome = Outcome(jnp.full_like(state.f, jnp.nan), no, step.kind)
    return loop.within_budget(state), outcome
