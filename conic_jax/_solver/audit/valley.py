"""The probes that follow a curved valley, where f rises along every straight line.

Two equal peaks on one spot are the usual case. To part them raises f as the fourth power of the
move, and f falls only if their width shrinks too. So a direction that rose so steeply is probed
again, with one of its variables held while quasi-Newton steps take the others to the floor.
"""

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._curvature.dense import Dense, Pair
from conic_jax._curvature.metric import Move
from conic_jax._linalg.vectors import combine, count, divide, dot, first_true, outer
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts
from conic_jax._solver.stop_state import AuditState, ValleySearch

from .line_search import AIMED_CURVATURE, Probe
from .noise import SIGNIFICANT, least_progress

# A probe has met a wall if f rises above its tangent by less than this fraction of sᵀy, and by so
# many times the noise less than a quadratic would. A fourth power gives 1/4, and a quadratic 1/2.
_WALL, _CLEAR = 0.4, 2.0
# Lengths grow by the first factor. On a level floor they end beyond the second, by which a sixth
# power shows if a fourth did at the first length.
_GROWTH, _LONGEST = 4.0, 200.0
# A step to the floor is taken if B expects it to undo the first fraction of the rise, and if the
# last one left less than the second of its own gain.
_UNDONE, _LEFT = 0.25, 0.5
# B learns from such a step if its curvature was within this factor of what B expected.
_TRUSTED = 10.0
# A second direction is flat if it inflates the variance of a variable by this factor. That is low,
# because the walls have made B far too stiff there.
_FLAT = 10.0
# These cover three valleys, with a few lengths on each side and a few steps at each length.
_MOST_PROBES = 60


def noted(valley: ValleySearch, probe: Probe, s: Array, y: Array, ended: Array) -> ValleySearch:
    """The search along this probe, if it has `ended` a direction at the purest wall so far."""
    mismatch, shares = jnp.abs(probe.above_tangent / probe.sy - 1 / 4), jnp.abs(s * y)
    wall = (probe.above_tangent < _WALL * probe.sy) & (probe.misfit > _CLEAR * probe.noise)
    leads, one = first_true(shares >= jnp.max(shares)), jnp.ones_like(valley.length)
    along = valley._replace(line=s, mismatch=mismatch, leads=leads, length=one)
    return choose(ended & wall & (probe.sy > 0) & (mismatch < valley.mismatch), along, valley)


def _promised(audit: AuditState) -> Array:
    return jnp.maximum(audit.search.fall, audit.predicted_fall)


def is_due(state: State) -> Array:
    """Whether a probe has met a wall, and nothing else promises progress."""
    audit = parts(state)[2]
    return (audit.valley.length != 0) & (_promised(audit) <= least_progress(state))


def move(valley: ValleySearch) -> Array:
    return valley.length * valley.line + valley.bend


def _without(z: Array, normal: Array) -> Array:
    return z - divide(dot(normal, z), dot(normal, normal)) * normal


def _learnt(B: Dense, w: Array, z: Array) -> tuple[Dense, Array]:
    """B and the lifted gradient z, after a step w to the floor. The wall has made B too stiff."""
    wz = dot(w, change := z + w)
    trusted = (_TRUSTED * wz > dot(w, w)) & (dot(change, change) < _TRUSTED * wz)
    B, relifted = B.updated(Pair(B.newton(w), change, wz), jnp.ones_like(wz), trusted)
    return B, relifted(z)


def _has_fallen(audit: AuditState, probe: Probe, y: Array) -> Array:
    """Whether this is the lowest probe so far, and the slopes account for a part of its fall."""
    least = jnp.maximum(SIGNIFICANT * probe.noise, 2 * _promised(audit))
    sloped = probe.slope + probe.sy / 2 - 2 * jnp.abs(dot(y, audit.valley.bend)) < probe.rise / 4
    return probe.is_finite & sloped & (-probe.rise > jnp.maximum(least, audit.valley.fall))


def _advanced(
    valley: ValleySearch, probe: Probe, s: Array, to_floor: Move, fell: Array
) -> ValleySearch:
    """Step to the floor, go further along it while it falls or is level, or try the other side."""
    gain, above = dot(to_floor.w, to_floor.w) / 2, probe.rise + valley.fall
    bends = ~fell & (gain > jnp.maximum(_UNDONE * above, probe.noise))
    bends &= gain < _LEFT * valley.gain
    unblocked = count(valley.leads & (2 * jnp.abs(s) > jnp.abs(valley.length * valley.line))) > 0
    searching = ~fell & ~bends & (valley.fall == 0)
    level = searching & probe.is_finite & (above < SIGNIFICANT * probe.noise) & unblocked
    grows = fell | (level & (jnp.abs(valley.length) < _LONGEST))
    # A floor that stays level has no odd term that could fall on the other side.
    turns = searching & ~level & (valley.length > 0)
    factor = jnp.where(grows, _GROWTH, 1)
    return valley._replace(
        length=jnp.where(bends | grows, factor * valley.length, jnp.where(turns, -1, 0)),
        bend=jnp.where(bends | grows, factor**2 * (valley.bend + to_floor.s), 0),
        step=jnp.where(bends, to_floor.w, 0),
        gain=jnp.where(bends, gain, jnp.inf),
        fall=jnp.where(fell, -probe.rise, valley.fall),
        probes=valley.probes + 1,
    )


def _next(
    B: Dense, valley: ValleySearch, led: Array, root_curvature: Array, noise: Array
) -> ValleySearch:
    """Where a second direction is flat, each of two variables leads while the other stays.

    A line that mixes them may be almost all along a redundant one, as the share of each peak is.
    `led` is the lift of the variable that has led so far.
    """
    face = Dense(B.Z - outer(led, combine(led, B.Z) / dot(led, led)))
    inflation = jnp.sum((face.Z * root_curvature[None, :]) ** 2, axis=0)
    flattest = first_true(inflation >= jnp.maximum(jnp.max(inflation), _FLAT))
    leads = jnp.where(valley.turn == 0, flattest, valley.stays & (valley.turn == 1))
    w = face.lift(leads.astype(led.dtype))
    line = face.newton(w).s * jnp.sqrt(AIMED_CURVATURE * noise / dot(w, w))
    length = count(leads).astype(led.dtype)
    return valley._replace(
        line=line, leads=leads, stays=valley.leads, turn=valley.turn + 1, length=length
    )


def after_probe(
    audit: AuditState, B: Dense, probe: Probe, s: Array, y: Array
) -> tuple[Dense, AuditState]:
    """A search that ends with a fall leaves its lowest probe as the audit's way down."""
    valley, fell = audit.valley, _has_fallen(audit, probe, y)
    stays, leads = (B.lift(v.astype(y.dtype)) for v in (valley.stays, valley.leads))
    # The steps keep to the face that holds those two, so B's update leaves their lifts as they are.
    B, z = _learnt(B, valley.step, _without(_without(B.lift(y), stays), _without(leads, stays)))
    valley = _advanced(valley, probe, s, B.newton(-z), fell)
    failed = (valley.length == 0) & (valley.fall == 0)
    valley = choose(failed, _next(B, valley, leads, audit.root_curvature, probe.noise), valley)
    valley = valley._replace(length=jnp.where(valley.probes < _MOST_PROBES, valley.length, 0))
    found = jnp.where(valley.length == 0, valley.fall, 0)
    search = audit.search._replace(length=jnp.zeros_like(found), fall=found)
    return B, audit._replace(
        valley=valley,
        search=choose(found > 0, search, audit.search),
        newton_step=jnp.where(fell, s, audit.newton_step),
        predicted_fall=audit.predicted_fall + found,
    )
