"""The probes that follow a curved valley, where f rises along every straight line.

Two equal peaks on one spot are the usual case. To part them raises f as the fourth power of the
move, and f falls only if their width shrinks too. So a direction that rose so steeply is probed
again, with one of its variables held while quasi-Newton steps take the others to the floor.
"""

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._curvature.dense import Dense
from conic_jax._linalg.vectors import column_lengths, combine, count, dot, first_true, outer, unit
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts
from conic_jax._solver.stop_state import AuditState, ValleySearch

from .line_search import AIMED_CURVATURE, Probe
from .noise import SIGNIFICANT, least_progress

# A probe has met a wall if f rises above its tangent by less than this fraction of sᵀy, and by so
# many times the noise less than a quadratic would. A fourth power gives 1/4, and a quadratic 1/2.
_WALL, _CLEAR = 0.4, 2.0
# Lengths grow by this factor, up to the second. A sixth power shows by then, if a fourth did first.
_GROWTH, _LONGEST = 4.0, 200.0
# A step to the floor is taken if B expects it to undo the first fraction of the rise, and if the
# last one left less than the second of its own gain.
_UNDONE, _LEFT = 0.25, 0.5
# B learns from such a step if its curvature was within this factor of what B expected.
_TRUSTED = 10.0
# A second direction is flat if it inflates the variance of a variable by this factor.
_FLAT = 10.0
_MOST_PROBES = 60


def noted(valley: ValleySearch, probe: Probe, s: Array, y: Array, ended: Array) -> ValleySearch:
    """The search, along this probe of conjugate gradients if that has ended at a wall."""
    steepness = jnp.abs(probe.above_tangent / probe.sy - 1 / 4)
    wall = ended & (probe.above_tangent < _WALL * probe.sy) & (probe.misfit > _CLEAR * probe.noise)
    wall &= (probe.sy > 0) & (steepness < valley.off)
    shares = jnp.abs(s * y)
    return valley._replace(
        line=jnp.where(wall, s, valley.line),
        leads=jnp.where(wall, first_true(shares >= jnp.max(shares)), valley.leads),
        off=jnp.where(wall, steepness, valley.off),
        length=jnp.where(wall, 1, valley.length),
    )


def is_due(state: State) -> Array:
    """Whether a probe has met a wall, and nothing else promises progress."""
    audit = parts(state)[2]
    idle = jnp.maximum(audit.search.fall, audit.predicted_fall) <= least_progress(state)
    return (audit.valley.length != 0) & idle


def move(valley: ValleySearch) -> Array:
    return valley.length * valley.line + valley.bend


def _normals(B: Dense, valley: ValleySearch) -> tuple[Array, Array]:
    """Orthonormal lifts of the variable that stays, if any does, and of the one that leads."""
    stays, leads = (B.lift(v.astype(B.Z.dtype)) for v in (valley.stays, valley.leads))
    stays = unit(stays)[0]
    return stays, unit(leads - dot(stays, leads) * stays)[0]


def _across(B: Dense, valley: ValleySearch, y: Array) -> Array:
    """The lift of y, on the face that holds those variables."""
    z = B.lift(y)
    return z - sum(dot(normal, z) * normal for normal in _normals(B, valley))


def _next_valley(B: Dense, audit: AuditState, noise: Array) -> ValleySearch:
    """Where a second direction is flat, each of two variables leads while the other stays.

    A line that mixes them may be almost all along a redundant one, as along the share of each peak.
    """
    valley = audit.valley
    Z = B.Z - outer(normal := _normals(B, valley)[1], combine(normal, B.Z))
    inflation = (column_lengths(Z) * audit.root_curvature) ** 2
    flattest = first_true(inflation >= jnp.maximum(jnp.max(inflation), _FLAT))
    leads = jnp.where(valley.turn == 0, flattest, valley.stays & (valley.turn == 1))
    valley = valley._replace(leads=leads, stays=valley.leads, turn=valley.turn + 1)
    line = B.newton(jnp.sqrt(AIMED_CURVATURE * noise) * _normals(B, valley)[1]).s
    return valley._replace(line=line, length=count(leads).astype(noise.dtype))


def secant(B: Dense, valley: ValleySearch, y: Array) -> tuple[Array, Array]:
    """The lifted change in the gradient over the last step to the floor, and whether to learn it.

    The probe that met the wall has made B too stiff across the valley.
    """
    z, ww = _across(B, valley, y) + valley.step, dot(valley.step, valley.step)
    wz = dot(valley.step, z)
    return z, (_TRUSTED * wz > ww) & (dot(z, z) < _TRUSTED * wz)


def after_probe(state: State, B: Dense, probe: Probe, s: Array, y: Array) -> AuditState:
    """Step to the floor, go further along it while it falls or is level, or try the other side."""
    audit = parts(state)[2]
    valley, noise = audit.valley, SIGNIFICANT * probe.noise
    w = -_across(B, valley, y)
    gain, above = dot(w, w) / 2, probe.rise + valley.fall
    # As along a straight line, the slopes must account for a part of the fall, or it is noise.
    sloped = probe.slope + probe.sy / 2 - 2 * jnp.abs(dot(y, valley.bend)) < probe.rise / 4
    fell = probe.is_finite & sloped & (above < 0)
    fell &= -probe.rise > jnp.maximum(noise, 2 * jnp.maximum(audit.search.fall, audit.predicted_fall))
    bends = ~fell & (gain > jnp.maximum(_UNDONE * above, probe.noise)) & (gain < _LEFT * valley.gain)
    unblocked = count(valley.leads & (2 * jnp.abs(s) > jnp.abs(valley.length * valley.line))) > 0
    level = ~bends & (above < noise) & (valley.fall == 0) & unblocked
    grows = fell | (level & (jnp.abs(valley.length) < _LONGEST))
    # A floor that stays level, as a redundant parameter's does, has no odd term to fall the other way.
    turns = ~bends & ~level & (valley.length > 0) & (valley.fall == 0) & ~fell
    going = bends | grows | turns

    fall, factor = jnp.where(fell, -probe.rise, valley.fall), jnp.where(grows, _GROWTH, 1)
    valley = valley._replace(
        length=jnp.where(going, jnp.where(turns, -1, factor * valley.length), 0),
        bend=jnp.where(~(bends | grows), 0, factor**2 * (valley.bend + B.newton(w).s)),
        step=jnp.where(bends, w, 0),
        gain=jnp.where(bends, gain, jnp.inf),
        fall=fall,
        probes=valley.probes + 1,
    )
    valley = choose(going | (fall > 0), valley, _next_valley(B, audit._replace(valley=valley), probe.noise))
    valley = valley._replace(length=jnp.where(valley.probes < _MOST_PROBES, valley.length, 0))
    found = jnp.where(valley.length == 0, fall, 0)
    search = audit.search._replace(length=jnp.zeros_like(fall), fall=fall)
    return audit._replace(
        valley=valley,
        search=choose(found > 0, search, audit.search),
        newton_step=jnp.where(fell, s, audit.newton_step),
        predicted_fall=audit.predicted_fall + found,
    )
