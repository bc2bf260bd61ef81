"""An audit from its opening to its close: conjugate gradients, with a probe for each product."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import materialised
from conic_jax._core.either import choose
from conic_jax._core.status import Cause, Status, first_code
from conic_jax._curvature.dense import Dense
from conic_jax._curvature.metric import Move
from conic_jax._linalg.vectors import column_lengths, count, divide, dot, pseudorandom_like
from conic_jax._problem.box import face_gradients
from conic_jax._problem.objective import Point
from conic_jax._solver import loop
from conic_jax._solver.models.dense_model import LARGEST_MEASURED
from conic_jax._solver.models.protocols import AuditedModel
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts
from conic_jax._solver.stop_state import AuditState, Phase
from conic_jax._solver.trial import Context, Outcome, Proposal
from conic_jax.subproblem._model import StepKind

from . import coordinates, line_search, weak_bounds
from .line_search import GROWTH, Action, Probe
from .noise import SIGNIFICANT, least_progress, noise_at, rounding_at
from .verdict import (
    awaits_a_valley,
    coarse_floor,
    has_diverged,
    has_room_for_all,
    has_run_away,
    is_on_a_plateau,
    most_directions,
    nearly_zero,
    verdict,
)

# The residual, of length about 1, counts as zero below this. A flat direction escapes only if its
# part of the residual is smaller.
_CONVERGED = 1e-4
# Below this, the accuracy of a difference of gradients, it is no guide to a further direction.
_VANISHED = 1e-8
# Where there is no room for every direction, the residual has so much of g in it.
_WEIGHT_OF_GRADIENT = 4.0
# The last audit's curvature still holds if f has fallen by less than this fraction.
_NEARBY = 1e-3
# A probe moves x by at least so many units of rounding, or in half precision by this fraction.
_LEAST_MOVE, _LEAST_MOVE_CAP = 64, 0.1
# Rounding would hide any fall where the noise is this fraction of f, and so many times that at x.
_HIDING_FRACTION, _HIDING_FACTOR = 0.01, 1e4
# Probes that are not quadratic may make up this fraction of the rounding at x.
_OF_ROUNDING = 0.5
# A variable stays where it is if its part in the change of f is below this fraction.
_UNUSED = 1e-9
# Below this fraction of its start, f is no measure for the errors of a gradient by differences.
_VANISHED_F = 1e-9


def _right_hand_side(state: State, model: AuditedModel) -> Array:
    """A new pseudorandom vector for each audit, since the last one fitted B to its own."""
    vector = pseudorandom_like(state.x, state.nit) * state.x.size**-0.5
    if state._box is not None:
        # A saddle in a corner of the box shows only if its variables all move inward at once.
        inward = weak_bounds.inward(state._box, state)
        vector = jnp.where(inward == 0, vector, inward * jnp.abs(vector))
        vector = model.metric.on_face(vector, state._box.binding(state.x, state.g))
    if not has_room_for_all(state):
        gradient = model.metric.lift(state._projected_g)
        gradient *= divide(_WEIGHT_OF_GRADIENT, jnp.sqrt(dot(gradient, gradient)))
        vector += jnp.where(jnp.isfinite(gradient), gradient, 0)
    return vector


def open_audit(context: Context, state: State) -> State:
    model, stop, last = parts(state)
    # Either ending can leave B singular, and so blind to some slope.
    suspect = last.flat | has_diverged(state, last)
    # An f of nearly zero does not show which moves would matter, but its start does.
    f = jnp.where(jnp.abs(state.f) < nearly_zero(state), stop.start_f, state.f)
    # An f that has fallen from 1 or more is not in small units, and one that began small is.
    level = jnp.maximum(jnp.abs(f), jnp.minimum(jnp.abs(stop.start_f), 1))
    level = jnp.where(level > 0, level, 1)
    model = model.before_audit(context, state._point._replace(f=f), suspect, level)
    blank, residual = AuditState.blank(state.x, state.f), _right_hand_side(state, model)
    nearby = last.closing_f - state.f <= _NEARBY * jnp.abs(state.f)
    audit = blank._replace(
        residual=residual,
        search=blank.search._replace(bracket=jnp.full_like(state.f, GROWTH)),
        root_curvature=jnp.where(nearby, last.root_curvature, 0),
        last_was_slow=nearby & (last.directions > 2 * state.x.size + 1),
        passed=nearby & last.passed,
        walled=nearby & last.walled,
        # One short audit can miss a wrong gradient that the one before has seen.
        cause=jnp.where(nearby & (last.cause == Cause.JAC.value), last.cause, blank.cause),
        opening_f=state.f,
        closing_f=last.closing_f,
        idle_audits=last.idle_audits,
        quiet_audits=last.quiet_audits,
    )
    free = state._box is None or dot(residual, residual) > _CONVERGED**2
    stop = stop._replace(phase=first_code(Phase.NEWTON, (free, Phase.PROBE)))
    return state._replace(_model=model, _stop_state=stop, _audit_state=audit)


def propose(context: Context, state: State) -> Proposal:
    """The next probe. Its `size` is its multiple of the direction, and `pred` the least one."""
    model, stop, audit = parts(state)
    s, w = model.metric.newton(audit.residual)
    size = jnp.abs(state.x) + (jnp.sum(jnp.abs(state.x)) == 0).astype(s.dtype)  # Zeros count as 1.
    whole = jnp.min(jnp.where(s == 0, jnp.inf, size / jnp.abs(s)))
    least = min(_LEAST_MOVE * state._eps, _LEAST_MOVE_CAP) * whole
    # Rounding can leave a limited-memory B with no curvature here. The probes then start shortest.
    aimed = divide(line_search.AIMED_CURVATURE * noise_at(state, state.x), dot(w, audit.residual))
    downhill = jnp.where(dot(state._projected_g, s) > 0, -1, 1)
    if state._box is not None:  # Bounds would cut a probe short on its other side.
        side = weak_bounds.side_with_room(weak_bounds.inward(state._box, state), s)
        downhill = jnp.where(side == 0, downhill, side)
    first = downhill * jnp.maximum(jnp.sqrt(aimed), least)
    alone = stop.phase == Phase.COORDINATE.value
    anew = jnp.where(alone, audit.search.resizes == 0, audit.search.length == 0)
    length = jnp.where(anew, jnp.where(alone, 1, first), audit.search.length)

    move, last = Move(length * s, length * w), audit.newton_step
    if state._box is not None:
        move = model.metric.confine(move, state._box.room(state.x, state.g))
        # Only a way down that has turned leaves a length, which is that of its lowest probe.
        last = jnp.where(audit.search.length == 0, last, move.s)
    s = jnp.where(alone, length * coordinates.first_step(state), move.s)
    move = move._replace(s=jnp.where(stop.phase == Phase.NEWTON.value, last, s))
    kind = jnp.int32(StepKind.PROBE.value)
    return Proposal(move, least, jnp.zeros_like(length), length, kind, jnp.int32(0))


def _trusted_slope(state: State, probe: Probe, slope: Array, x: Array) -> Array:
    """The slope, or zero if rounding at a distant x explains it and would mislead Newton's step."""
    noise = noise_at(state, state.x)
    error = 2 * rounding_at(state, x) * jnp.sqrt(jnp.abs(state.f)) + SIGNIFICANT * noise
    return jnp.where((probe.noise < 2 * noise) | (jnp.abs(slope) > error), slope, 0)


def _trusted_curvature(state: State, probe: Probe, roots: Array) -> Array:
    """What counts of the roots of the curvatures that a probe has shown.

    Those of a remote point would pass for great rounding at x, which excuses anything and lengthens
    the next probes. But a variable on a plateau needs that of its wall, or the probes have no end.
    """
    audit = parts(state)[2]
    slight = _OF_ROUNDING * rounding_at(state, state.x) / state.x.size**0.5
    doubtful = (probe.misfit > line_search.QUADRATIC * probe.sy) & (audit.root_curvature > 0)
    most = jnp.where(doubtful, slight / (state._eps * jnp.abs(state.x)), jnp.inf)
    return jnp.where(probe.is_remote & audit.search.grown, 0, jnp.minimum(roots, most))


def _next_residual(state: State, w: Array, z: Array, measured: Array) -> tuple[Array, Array]:
    """The residual after a step of conjugate gradients, and whether it counts as zero."""
    model, _, audit = parts(state)
    residual = audit.residual - jnp.where(measured, dot(w, audit.residual) / dot(w, z) * z, 0)
    free: Array | int = state.x.size
    if state._box is not None:
        # No probe removes what rounding leaves along the variables that bounds hold, or what
        # would lead out of the box on the side that has more room.
        held = state._box.binding(state.x, state.g)
        outward = weak_bounds.blocked(state._box, state, model.metric.newton(residual).s)
        residual, free = model.metric.on_face(residual, held | outward), count(~held)
    converged = dot(residual, residual) <= _CONVERGED**2
    if state.x.size > LARGEST_MEASURED:
        return residual, converged
    # In a few variables Newton's step gives x its last digits, so it needs every direction. If B⁻¹H
    # has a repeated eigenvalue, the residual vanishes too soon, and a new one finds the rest.
    directions = audit.directions + measured.astype(jnp.int32)
    wants_more = directions < free
    anew = wants_more & (dot(residual, residual) <= _VANISHED**2)
    return jnp.where(anew, _right_hand_side(state, model), residual), converged & ~wants_more


def _after_probe(
    state: State, probe: Probe, move: Move, x: Array, g: Array, y: Array
) -> tuple[AuditState, Array, Array]:
    """The audit after a probe at x, whether that measured its direction, and whether it is over."""
    model, _, audit = parts(state)
    out_of_probes = audit.probes >= 2 * most_directions(state) + 3 * line_search.MOST_RESIZES
    hiding = _HIDING_FRACTION * jnp.abs(state.f) + _HIDING_FACTOR * noise_at(state, state.x)
    shows = jnp.abs(probe.sy) > line_search.AIMED_CURVATURE * probe.noise
    give_up = ((probe.noise > hiding) & ~shows) | out_of_probes
    action = materialised(line_search.next_action(audit.search, probe, give_up))
    measured, ended = action == Action.MEASURED.value, action >= Action.MEASURED.value

    z = model.metric.lift(y)
    residual, converged = _next_residual(state, move.w, z, measured)
    directions = audit.directions + measured.astype(jnp.int32)
    diverged = ~jnp.isfinite(dot(residual, residual))
    exhausted = ~converged & (out_of_probes | diverged | (directions >= most_directions(state)))

    # Newton's step along this direction, from the end of those along the others.
    per_curvature = jnp.where(measured, 1 / dot(move.w, z), 0)
    # The gradient at a remote probe says nothing of how the directions are coupled at x.
    slope = probe.slope + jnp.where(measured & ~probe.is_remote, dot(y, audit.newton_step), 0)
    slope = _trusted_slope(state, probe, slope, x)
    change = jnp.fmin(jnp.abs(probe.slope) + jnp.abs(probe.sy), jnp.abs(state.f))
    s = jnp.where(jnp.abs(move.s) * (jnp.abs(g) + jnp.abs(y)) < _UNUSED * change, 0, move.s)
    newton_step = audit.newton_step - jnp.where(measured, slope * per_curvature * s, 0)
    unmeasured_fall = jnp.where(probe.is_past_a_bend, 0, jnp.abs(slope))
    fall = jnp.where(measured, slope * per_curvature * slope / 2, unmeasured_fall)
    root_curvature = _trusted_curvature(state, probe, jnp.sqrt(per_curvature) * jnp.abs(y))
    inconsistent = ended & line_search.is_inconsistent(audit.search, probe) & ~probe.is_past_a_bend
    audit = audit._replace(
        residual=residual,
        newton_step=jnp.where(action == Action.DESCENDED.value, s / GROWTH, newton_step),
        root_curvature=jnp.fmax(audit.root_curvature, root_curvature),
        search=line_search.advanced(audit.search, probe, action),
        predicted_fall=audit.predicted_fall + jnp.where(ended, fall, 0),
        noise=jnp.fmax(audit.noise, line_search.noise_seen(audit.search, probe, action)),
        inconsistent=audit.inconsistent | inconsistent,
        exhausted=exhausted,
        flat=action == Action.FLAT.value,
        lopsided=audit.lopsided | (measured & line_search.is_lopsided(audit.search, probe)),
        walled=audit.walled | (ended & (~measured | line_search.has_met_a_wall(probe))),
        cause=jnp.maximum(audit.cause, line_search.likely_cause(audit.search, probe)),
        directions=directions,
        probes=audit.probes + 1,
    )
    return audit, measured, ended & (~measured | converged | exhausted)


def _improves(state: State, probe: Probe) -> Array:
    """Whether to accept Newton's step. Where noise hides its fall, a halved slope will do."""
    flatter = jnp.abs(probe.slope + probe.sy) < -probe.slope / 2
    within_noise = probe.rise <= SIGNIFICANT / 2 * noise_at(state, state.x)
    return probe.is_finite & ((probe.rise < 0) | (flatter & within_noise))


def conclude(context: Context, state: State, step: Proposal, trial: Point) -> tuple[State, Outcome]:
    """Record a probe, or take Newton's step if f allows."""
    model, stop, audit = parts(state)
    g, g_new = face_gradients(state._box, state._point, trial)
    s, y = trial.x - state.x, g_new - g
    z, sy = model.metric.lift(y), dot(y, s)
    as_meant = jnp.abs(dot(step.move.w, z) - sy) < sy / 4
    size = jnp.abs(state.f) + _VANISHED_F * jnp.minimum(jnp.abs(stop.start_f), 1)
    probing, last = stop.phase == Phase.PROBE.value, stop.phase == Phase.NEWTON.value
    box = state._box
    at_bound = jnp.bool_(False) if box is None else count(box.touching(trial.x) & (s != 0)) > 0
    leads_down = line_search.may_lead_down(audit.search, noise_at(state, state.x))
    probe = Probe(
        size_of_f=size,
        rise=trial.f - state.f,
        slope=dot(g, s),
        sy=sy,
        noise=noise_at(state, trial.x),
        length=step.size,
        is_as_meant=as_meant,
        can_shrink=jnp.abs(step.size) > 2 * step.pred,
        has_turned=at_bound & probing & leads_down,
        is_one_sided=box is not None and count(~box.touching(state.x) & (s != 0)) == 0,
        is_cut_short=at_bound,
    )
    probed, measured, over = _after_probe(state, probe, step.move, trial.x, g, y)
    model = model.with_metric(model.metric.with_pair(step.move, z, measured & probing))
    if isinstance(model.metric, Dense) and s.size <= LARGEST_MEASURED:
        # The directions of two residuals are not conjugate, but B has learnt from them all.
        borne_out = over & measured & ~probed.exhausted
        whole = model.metric.newton(-model.metric.lift(state._projected_g)).s
        whole = jnp.where(context.free(state._point), whole, 0)
        probed = probed._replace(newton_step=jnp.where(borne_out, whole, probed.newton_step))
    probed = choose(probing, probed, coordinates.after_probe(state, probe, s))
    audit = choose(last, audit, probed)
    alone = (audit.search.resizes > 0) | coordinates.is_due(state._replace(_audit_state=audit))
    phase = first_code(
        Phase.NEWTON,
        (last, Phase.CLOSE),
        (probing & ~over, Phase.PROBE),
        (alone, Phase.COORDINATE),
    )
    accepted = last & _improves(state, probe)
    if box is not None:
        state, freed = weak_bounds.with_slight_slopes_dropped(
            box, state, trial, probe, measured & probing, accepted
        )
        audit = audit._replace(freed=audit.freed | freed)
    state = loop.after_trial(state, trial, accepted)
    state = state._replace(_model=model, _stop_state=stop._replace(phase=phase), _audit_state=audit)
    return loop.within_budget(state), Outcome(jnp.full_like(sy, jnp.nan), accepted, step.kind)


def close_audit(context: Context, state: State) -> State:
    """End the solve, or go back to the loop with the curvature that was measured."""
    model, stop, audit = parts(state)
    status, audit, again = verdict(state)
    cause = first_code(
        Cause.VALLEY,
        (has_run_away(state, audit), Cause.RUNAWAY),
        (audit.cause != Cause.VALLEY.value, audit.cause),
        (is_on_a_plateau(state), Cause.PLATEAU),
    )
    audit = audit._replace(closing_f=state.f, verdict=status, cause=cause)
    waits = awaits_a_valley(state, audit)
    if isinstance(model.metric, Dense):
        # The probes have tied any unused variable to the others, and steps would drag it along.
        unused = (state.g == 0) & (audit.root_curvature == 0) & (status == Status.RUNNING.value)
        Z = model.metric.decoupled(unused, audit.residual)[0].Z
        # They have also made B vastly flat in it, and then rounding alone would.
        natural = (jnp.abs(state.x) + 1) / jnp.sqrt(jnp.abs(state.f))
        shrink = jnp.where(unused, jnp.fmin(natural / column_lengths(Z), 1), 1)
        model = model.with_metric(Dense(Z * shrink[None, :]))
    model = model.after_audit(context, state._point, audit.newton_step)
    # B is all but singular along a flat direction, and steps that gain nothing would drift there.
    would_drift = audit.flat & (audit.opening_f - state.f <= least_progress(state))
    model = replace(model, radius=jnp.where(would_drift, 0, model.radius))  # type: ignore[type-var]
    never, phase = jnp.full_like(state.f, jnp.inf), first_code(Phase.STEP, (waits, Phase.VALLEY))
    stop = stop._replace(phase=phase, idle_steps=jnp.int32(0), least_predicted_fall=never)
    stop = stop._replace(floor=jnp.where(again, coarse_floor(state), stop.floor))
    status = jnp.where(waits, state.status, status)
    return state._replace(status=status, _model=model, _stop_state=stop, _audit_state=audit)
