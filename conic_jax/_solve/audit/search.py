"""The probes along one direction: grow them until f notices, or walk on while it falls."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._iteration.status import Cause
from ..._iteration.stop_state import Search
from .measures import SIGNIFICANT

GROWTH = 8.0
# 8²⁴ spans any two units that a float64 problem can mix.
MAX_LEVELS = 24
# A probe aims at a curvature sᵀy of this many times the noise, and must show the second.
AIM, _NOTICED = 400.0, 16.0
# A gradient may be off by what costs this share of f, as that of an adaptive ODE solver is.
_FORGIVEN = 1e-4
# Five halvings of a level find a dip that is a fifteenth as wide as it is far away.
_FINEST_STRIDE = 1.05


class Reading(NamedTuple):
    """One probe s, with y the change in g. `slack` is the factor by which s could shrink."""

    level: Array  # The size of f.
    rise: Array
    slope: Array
    sy: Array
    faithful: Array
    length: Array
    slack: Array
    noise: Array  # At the far end.


class Next(enum.IntEnum):
    """What follows a probe. The last four end its direction."""

    MIRROR = 0
    GROW = 1
    SHRINK = 2
    BISECT = 3
    WALK = 4
    QUADRATIC = 5  # The probe is a pair for B.
    CONVEX = 6  # So it is, though f is not quadratic along it.
    RETURN = 7  # The probe before this one was the lowest of a walk.
    FLAT = 8


def _misfit(probe: Reading) -> Array:
    """How far f is from the trapezoid rule on its slopes."""
    return jnp.abs(probe.rise - probe.slope - probe.sy / 2)


def _is_convex(probe: Reading) -> Array:
    """The bend is sᵀy/2 for a quadratic, less against a wall, and sᵀy just across a kink."""
    bend = probe.rise - probe.slope
    return (
        probe.faithful & (probe.sy > _NOTICED * probe.noise) & (bend > 0) & (bend < 0.75 * probe.sy)
    )


def _is_loud(probe: Reading) -> Array:
    limit = 1e3 * AIM * probe.noise
    return ~((jnp.abs(probe.sy) <= limit) & (jnp.abs(probe.rise) <= limit + 0.01 * probe.level))


def _is_linear(search: Search, probe: Reading) -> Array:
    """Noise stays the same as a probe grows. What a wrong gradient leaves grows in proportion."""
    misfit = _misfit(probe)
    return (jnp.abs(misfit - GROWTH * search.last_misfit) < 0.1 * misfit) & (probe.rise != 0)


def is_rough(search: Search, probe: Reading) -> Array:
    """Whether f contradicts its gradient by enough to matter."""
    misfit = _misfit(probe)
    at_stake = misfit * jnp.fmin(misfit / jnp.abs(probe.sy), 1)
    return _is_linear(search, probe) & (at_stake > _FORGIVEN * probe.level + probe.noise)


def decide(search: Search, probe: Reading, give_up: Array) -> Array:
    """The code of what is `Next`."""
    level, rise, slope, sy, _, _, slack, noise = probe
    finite, loud, misfit = jnp.isfinite(rise + sy), _is_loud(probe), _misfit(probe)
    # Slopes must bear a fall out, or noise would pass for one. A step between plateaus has none.
    stepped = (-rise > 1e-3 * level) & ~_is_linear(search, probe)
    fell = finite & (-rise > jnp.maximum(SIGNIFICANT * noise, search.fall))
    fell &= (slope + sy / 2 < rise / 4) | stepped
    strained = (jnp.abs(sy) > AIM * noise) | (search.mirrored & jnp.isnan(search.misfit))
    too_long = (loud & (finite | search.mirrored)) | (strained & ~_is_convex(probe))
    too_long &= ~search.grown & (slack > 2) & ~fell
    # Between a probe that f did not notice and one against a wall, there may be a dip.
    overshot = loud & search.grown & (search.last_misfit < _NOTICED * noise)
    bisecting = overshot | ((search.stride < GROWTH) & ~_is_convex(probe))
    hopeless = is_rough(search, probe) & (misfit > 0.01 * level)
    rounded = ~probe.faithful & (sy > 0) & ~loud
    last_level = search.level >= MAX_LEVELS
    cases = (
        (too_long & ~last_level, Next.SHRINK),
        (finite & _is_convex(probe) & (misfit < 0.05 * sy), Next.QUADRATIC),
        (fell & ~last_level, Next.WALK),
        ((search.fall > 0) & (~rounded | give_up | last_level), Next.RETURN),
        (bisecting & (search.stride > _FINEST_STRIDE) & ~give_up, Next.BISECT),
        # A side that is not quadratic says nothing about the other, as at an inflection.
        (finite & _is_convex(probe) & search.mirrored, Next.CONVEX),
        (hopeless | last_level | give_up, Next.FLAT),
        (search.mirrored & ~search.promising, Next.GROW),
    )
    code = jnp.int32(Next.MIRROR.value)
    for condition, value in reversed(cases):
        code = jnp.where(condition, value.value, code)
    return code


def _smaller_misfit(search: Search, probe: Reading) -> Array:
    """A step or a kink in f is on one side only, so the smaller side counts."""
    return jnp.where(search.mirrored, jnp.fmin(_misfit(probe), search.misfit), _misfit(probe))


def following(search: Search, probe: Reading, code: Array) -> Search:
    """The search after a probe. A direction that has ended leaves a blank one, but for `fall`."""
    mirror, grow, shrink, bisect, walk = (code == k for k in range(Next.QUADRATIC))
    going, stride = code < Next.QUADRATIC.value, jnp.sqrt(search.stride)
    factor = jnp.where(mirror, -1, jnp.where(grow, -GROWTH, jnp.where(walk, GROWTH, 0)))
    factor = jnp.where(shrink, GROWTH**-2, factor)
    factor = jnp.where(bisect, jnp.where(_is_loud(probe), 1 / stride, stride), factor)
    last_misfit = jnp.where(mirror | bisect, search.last_misfit, 0)
    return Search(
        length=factor * probe.length,
        level=jnp.where(going, search.level + (~mirror & ~bisect).astype(jnp.int32), 0),
        stride=jnp.where(
            bisect, stride, jnp.where(going, jnp.where(search.stride < GROWTH, 1, GROWTH), GROWTH)
        ),
        mirrored=mirror | (bisect & search.mirrored),
        promising=mirror & _is_convex(probe) & ~search.mirrored,
        grown=going & (search.grown | grow | walk),
        misfit=jnp.where(bisect, search.misfit, _misfit(probe)),
        last_misfit=jnp.where(grow, _smaller_misfit(search, probe), last_misfit),
        fall=jnp.where(walk, -probe.rise, jnp.where(code == Next.RETURN.value, search.fall, 0)),
    )


def noise_seen(search: Search, probe: Reading, code: Array) -> Array:
    """The misfit, if it did not grow with the probe, or if it is a gradient's forgiven error."""
    misfit, quadratic = _smaller_misfit(search, probe), code == Next.QUADRATIC.value
    steady = (misfit < GROWTH / 2 * search.last_misfit) & (quadratic | (code == Next.GROW.value))
    # In a walk, the level before this one is the probe before it.
    before = search._replace(
        last_misfit=jnp.where(search.fall > 0, search.misfit, search.last_misfit)
    )
    curved = (code >= Next.QUADRATIC.value) & (code != Next.FLAT.value)
    forgiven = curved & _is_linear(before, probe) & ~is_rough(before, probe)
    return jnp.where(steady | forgiven, jnp.maximum(misfit, search.last_misfit), 0)


def blame(search: Search, probe: Reading) -> Array:
    """The `Cause` to which this probe points, should the solve stall."""
    bend = probe.rise - probe.slope
    kinked = (probe.sy > _NOTICED * probe.noise) & (jnp.abs(bend - probe.sy) < 0.02 * probe.sy)
    kinked &= probe.slope < -0.01 * probe.sy
    # On a plateau, f does not fall towards the NaNs that a long probe meets.
    falls = probe.slope < -probe.noise
    cause = jnp.where(~jnp.isfinite(bend) & falls, Cause.EDGE.value, Cause.VALLEY.value)
    contradicted = _is_linear(search, probe) & (_misfit(probe) > SIGNIFICANT * probe.noise)
    cause = jnp.where(contradicted, Cause.JAC.value, cause)
    return jnp.where(
        kinked & _is_linear(search, probe) | kinked & ~search.grown, Cause.KINK.value, cause
    ).astype(jnp.int32)
