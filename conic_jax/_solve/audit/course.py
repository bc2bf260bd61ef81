"""An audit from its opening to its close. Each probe is a trial, with one evaluation."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..._curvature.dense import Dense
from ..._curvature.kinds import Move
from ..._iteration import loop
from ..._iteration.models.dense import LARGEST_MEASURED
from ..._iteration.models.kinds import AuditedModel
from ..._iteration.state import State
from ..._iteration.status import Cause, Status
from ..._iteration.stop_state import AuditState, Phase
from ..._iteration.trial import Context, Outcome, Proposal
from ..._numerics.control import materialised, select
from ..._numerics.linalg import count, divide, dot, pseudorandom_like
from ..._problem.box import face_gradients
from ..._problem.objective import Point
from ...subproblem._model import StepKind
from . import search
from .measures import SIGNIFICANT, blur, measures_all, most_directions, noise_at, parts
from .search import Next, Reading
from .verdict import progress, verdict

# A direction that is hidden from B escapes only if its share of the generic vector is below this.
_EXPLAINED = 1e-4


def _with(state: State, model: AuditedModel, audit: AuditState, phase: Array | Phase) -> State:
    code = phase.value if isinstance(phase, Phase) else phase
    stop = parts(state)[1]._replace(phase=jnp.asarray(code, jnp.int32))
    return state._replace(_model=model, _stop_state=stop, _audit_state=audit)


def request(state: State) -> State:
    """Make an audit due, for a caller with a stop of its own."""
    model, _, audit = parts(state)
    return _with(state, model, audit, Phase.DUE)


def found_less_than(state: State, gain: Array) -> Array:
    """Whether the last audit bounds what is left to gain by this."""
    audit = parts(state)[2]
    return (audit.predicted_fall <= gain) & ~audit.rough & (audit.search.fall == 0)


def open_audit(context: Context, state: State) -> State:
    model, _, last = parts(state)
    model = model.paused(context, state._point, last.rough | last.flat)
    # The last audit has turned B towards its own vector, so each takes a new one.
    generic = pseudorandom_like(state.x, state.nit) * state.x.size**-0.5
    if state._box is not None:
        generic = model.metric.on_face(generic, state._box.binding(state.x, state.g))
    if not measures_all(state):
        # If there are too many directions to measure, those that g leans on come first.
        gradient = model.metric.lift(state._projected_g)
        leading = divide(4.0, jnp.sqrt(dot(gradient, gradient))) * gradient
        generic += jnp.where(jnp.isfinite(leading), leading, 0)
    blank = AuditState.blank(state.x, state.f)
    audit = blank._replace(
        generic=generic,
        search=blank.search._replace(stride=jnp.full_like(state.f, search.GROWTH)),
        # Noise falls with f, and so may the curvature.
        stiffness=jnp.where(last.closing_f - state.f <= 1e-3 * jnp.abs(state.f), last.stiffness, 0),
        noise=jnp.where(
            ~last.rough & (last.closing_f - state.f <= SIGNIFICANT * last.noise), last.noise, 0
        ),
        cause=jnp.where(last.cause == Cause.JAC.value, last.cause, 0),
        opening_f=state.f,
        closing_f=last.closing_f,
        idle_audits=last.idle_audits,
    )
    free = state._box is None or dot(generic, generic) > _EXPLAINED**2
    return _with(state, model, audit, jnp.where(free, Phase.PROBE.value, Phase.JUMP.value))


def propose(context: Context, state: State) -> Proposal:
    """The next probe. Its `size` is its multiple of the direction, and its `pred` its slack."""
    model, stop, audit = parts(state)
    s, w = model.metric.newton(audit.generic)
    # A probe must move x by many units of rounding. An x of zeros is taken to have size 1.
    size = jnp.abs(state.x) + (jnp.sum(jnp.abs(state.x)) == 0).astype(s.dtype)
    least = min(64 * state._eps, 0.1) * jnp.min(jnp.where(s == 0, jnp.inf, size / jnp.abs(s)))
    first = jnp.sqrt(search.AIM * noise_at(state, state.x) / dot(w, audit.generic))
    first = jnp.where(dot(state._projected_g, s) > 0, -1, 1) * jnp.maximum(first, least)
    length = jnp.where(audit.search.length == 0, first, audit.search.length)

    move = Move(length * s, length * w)
    if state._box is not None:
        move = model.metric.confine(move, state._box.room(state.x, state.g))
    move = move._replace(s=jnp.where(stop.phase == Phase.JUMP.value, audit.jump, move.s))
    kind, slack = jnp.int32(StepKind.PROBE.value), jnp.abs(length) / least
    return Proposal(move, slack, jnp.zeros_like(length), length, kind, jnp.int32(0))


def conclude(context: Context, state: State, step: Proposal, trial: Point) -> tuple[State, Outcome]:
    """Read a probe, or take the jump if f allows."""
    model, stop, audit = parts(state)
    jumping, n = stop.phase == Phase.JUMP.value, state.x.size
    g, g_new = face_gradients(state._box, state._point, trial)
    s, y, rise = trial.x - state.x, g_new - g, trial.f - state.f
    noise, far_noise, level = noise_at(state, state.x), noise_at(state, trial.x), jnp.abs(state.f)
    w, z = step.move.w, model.metric.lift(y)
    wz, sy = dot(w, z), dot(y, s)
    # Rounding may make the move another than was meant, and then it teaches B nothing true.
    faithful = jnp.abs(wz - sy) < sy / 4
    # An f that has all but vanished is no yardstick for the errors of its gradient.
    yardstick = level + 1e-9 * jnp.minimum(jnp.abs(stop.start_f), 1)
    probe = Reading(yardstick, rise, dot(g, s), sy, faithful, step.size, step.pred, far_noise)
    # Far out along a flat direction, rounding would swamp any fall.
    swamped = (far_noise > 0.01 * level + 1e4 * noise) & ~(jnp.abs(sy) > 100 * far_noise)
    spent = audit.probes >= 2 * most_directions(state) + 3 * search.MAX_LEVELS
    code = materialised(search.decide(audit.search, probe, swamped | spent))

    # One step of conjugate gradients, for the generic vector and for g.
    pair = ((code == Next.QUADRATIC.value) | (code == Next.CONVEX.value)) & ~jumping
    per_wz = jnp.where(pair, 1 / wz, 0)
    generic = audit.generic - jnp.where(pair, dot(w, audit.generic) * per_wz * z, 0)
    free: Array | int = n
    if state._box is not None:
        # No probe explains what rounding leaves along the variables that bounds hold.
        held = state._box.binding(state.x, state.g)
        generic, free = model.metric.on_face(generic, held), count(~held)
    # A slope that only rounding far from x shows would send the jump far along a flat direction.
    near, slope = far_noise < 2 * noise, probe.slope + jnp.where(pair, dot(y, audit.jump), 0)
    slope_noise = 2 * blur(state, trial.x) * jnp.sqrt(level) + SIGNIFICANT * noise
    slope = jnp.where(near | (jnp.abs(slope) > slope_noise), slope, 0)
    # Against a wall, y says nothing about the curvature near x.
    weight = jnp.where(rise - probe.slope > sy / 5, jnp.sqrt(per_wz), 0)

    directions = audit.directions + pair.astype(jnp.int32)
    enough = jnp.where((directions < free) & (n <= LARGEST_MEASURED), 1e-30, _EXPLAINED**2)
    explained = dot(generic, generic) <= enough
    exhausted = ~explained & (spent | (directions >= most_directions(state)))
    ended = code >= Next.QUADRATIC.value
    # A variable that has no part in the change of f stays where it is.
    part = jnp.abs(s) * (jnp.abs(g) + jnp.abs(y))
    move = jnp.where(
        part < 1e-9 * jnp.fmin(jnp.abs(probe.slope) + jnp.abs(sy), level), 0, step.move.s
    )
    # A long move must gain something that f can show.
    short = blur(state, slope * per_wz * s) <= 0.1 * blur(state, state.x)
    worth_it = short | (slope * per_wz * slope > 1e-10 * level + SIGNIFICANT * far_noise)
    jump = audit.jump - jnp.where(pair & worth_it, slope * per_wz * move, 0)
    predicted_fall = jnp.where(
        pair, slope * per_wz * slope / 2, jnp.where(ended, jnp.abs(slope), 0)
    )
    # A walk that a bound has stopped repeats its best probe.
    back = jnp.where(state._box is not None and -rise >= audit.search.fall, 1, 1 / search.GROWTH)
    read = audit._replace(
        generic=generic,
        jump=jnp.where(code == Next.RETURN.value, back * move, jump),
        stiffness=jnp.fmax(audit.stiffness, weight * jnp.abs(y)),
        spread=jnp.fmax(audit.spread, weight * jnp.abs(s)),
        search=search.following(audit.search, probe, code),
        predicted_fall=audit.predicted_fall + predicted_fall,
        noise=jnp.fmax(
            audit.noise, jnp.where(near, search.noise_seen(audit.search, probe, code), 0)
        ),
        rough=audit.rough | (ended & near & search.is_rough(audit.search, probe)),
        exhausted=exhausted,
        flat=code == Next.FLAT.value,
        cause=jnp.maximum(audit.cause, jnp.where(near, search.blame(audit.search, probe), 0)),
        directions=directions,
        probes=audit.probes + 1,
    )
    over = ended & (~pair | explained | exhausted)
    phase = jnp.where(
        jumping, Phase.CLOSE.value, jnp.where(over, Phase.JUMP.value, Phase.PROBE.value)
    )
    model = model.with_metric(model.metric.with_pair(step.move, z, pair))

    # The slopes know better than a noisy f, if they are flatter at the far end.
    flatter = jnp.abs(probe.slope + probe.sy) < -probe.slope / 2
    lower = (rise < 0) | (flatter & (rise <= 4 * noise) & (rise <= 0.01 * level + 4 * audit.noise))
    accepted = jumping & jnp.isfinite(rise + probe.sy) & lower
    state = loop.after_trial(state, trial, accepted)
    state = loop.within_budget(_with(state, model, select(jumping, audit, read), phase))
    return state, Outcome(jnp.full_like(rise, jnp.nan), accepted, step.kind)


def close_audit(context: Context, state: State) -> State:
    """End the solve, or go back to the loop with what was measured."""
    model, stop, audit = parts(state)
    status, idle_audits = verdict(state)
    walked, gain = audit.search.fall > 0, audit.opening_f - state.f
    # A walk shows the length over which its variables matter.
    spread = jnp.fmax(
        audit.spread, jnp.where(walked & (gain > 0), jnp.abs(audit.jump) * lax.rsqrt(gain), 0)
    )
    units = jnp.where(audit.stiffness > 0, jnp.sqrt(spread) * lax.rsqrt(audit.stiffness), spread)
    if isinstance(model.metric, Dense):
        # The probes have tied any unused variable to the others, and steps would drag it along.
        unused = (state.g == 0) & (audit.stiffness == 0) & (status == Status.RUNNING.value)
        model = model.with_metric(model.metric.decoupled(unused, audit.generic)[0])
    model = model.resumed(
        context, state._point, jnp.where(status == Status.RUNNING.value, units, 0), audit.jump
    )
    # B is all but singular along a flat direction, and steps that gain nothing would drift there.
    # An audit that only ran out of directions, with a fall still promised, leaves it to the steps.
    spent = audit.exhausted & (measures_all(state) | (audit.predicted_fall <= progress(state)))
    adrift = (audit.flat | spent) & ~walked & (gain <= progress(state))
    model = replace(model, radius=jnp.where(adrift, 0, model.radius))  # type: ignore[type-var]
    stop = stop._replace(idle_steps=jnp.int32(0), least_predicted_fall=jnp.full_like(gain, jnp.inf))
    audit = audit._replace(closing_f=state.f, idle_audits=idle_audits)
    return _with(state._replace(status=status, _stop_state=stop), model, audit, Phase.STEP)
