"""The probes along one direction: lengthen them until f responds, and go on while it falls."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.status import Cause, first_code
from conic_jax._solver.stop_state import LineSearch

from .noise import SIGNIFICANT

# 8²⁴ spans any two units that a float64 problem can mix.
GROWTH, MOST_RESIZES = 8.0, 24
# As multiples of the noise, the curvature sᵀy that a probe must show, that it aims at, and above
# which it measures f too far from x.
_LEAST_CURVATURE, AIMED_CURVATURE, _MOST_CURVATURE = 16.0, 400.0, 4e5
# As fractions of sᵀy, how far f rises above its tangent. That is 1/2 for a quadratic, less against
# a wall, and 1 just across a kink. The second and third are tolerances on those values.
_MOST_ABOVE_TANGENT, QUADRATIC, _KINKED = 0.75, 0.05, 0.02
# At a wall it is less than this, and short of a quadratic's by so many times the noise. A fourth
# power gives 1/4.
_WALL, _CLEAR = 0.4, 2.0
# Past a bend that is some way off, the rise falls short of 1 by less than this.
_BENT = 0.2
# Two sides whose curvatures differ by this fraction have a cubic term that soon outgrows them.
_LOPSIDED = 0.2
# A misfit is in proportion to its probe if it grew by GROWTH, to within this fraction.
_PROPORTIONAL = 0.1
# As fractions of f: the error that an adaptive ODE solver may leave between f and its gradient,
# and the error at which longer probes are no use.
_TOLERATED_MISFIT, _GROSS_MISFIT = 1e-4, 0.01
# Five bisections find a dip that is a fifteenth as wide as it is far away.
_FINEST_BRACKET = 1.05


class Probe(NamedTuple):
    """An evaluation at x + s, with y the change in g."""

    size_of_f: Array
    rise: Array
    slope: Array  # gᵀs
    sy: Array
    noise: Array  # At x + s.
    length: Array  # As a multiple of the direction.
    is_as_meant: Array  # Whether rounding and bounds left s nearly as it was proposed.
    can_shrink: Array
    has_turned: Array  # Whether a bound has bent it off a line that may lead down.
    is_one_sided: Array | bool  # Whether bounds leave no room for its mirror image.
    is_cut_short: Array  # By a bound.

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.rise + self.sy)

    @property
    def above_tangent(self) -> Array:
        return self.rise - self.slope

    @property
    def misfit(self) -> Array:
        """How far f is from the trapezoid rule on its slopes."""
        return jnp.abs(self.above_tangent - self.sy / 2)

    @property
    def is_remote(self) -> Array:
        """Whether it went so far that f there is of another order, and says little about x."""
        return self.sy > jnp.maximum(self.size_of_f, _MOST_CURVATURE * self.noise)

    @property
    def is_past_a_bend(self) -> Array:
        """Whether f rose at the slope of a remote end nearly all the way, as from a plateau.

        Its misfit then grows with the probe, and would pass for that of a wrong gradient.
        """
        return self.is_remote & (jnp.abs(self.above_tangent - self.sy) < _BENT * self.sy)


class Action(enum.IntEnum):
    """What follows a probe. The last three end its direction."""

    MIRROR = 0
    GROW = 1
    SHRINK = 2
    BISECT = 3
    EXTRAPOLATE = 4
    MEASURED = 5  # The probe gives a secant pair for B.
    DESCENDED = 6  # The probe before this one was the lowest.
    FLAT = 7


def _is_convex(probe: Probe) -> Array:
    shows = probe.is_as_meant & (probe.sy > _LEAST_CURVATURE * probe.noise)
    smooth = (probe.above_tangent > 0) & (probe.above_tangent < _MOST_ABOVE_TANGENT * probe.sy)
    return probe.is_finite & shows & smooth & ~probe.has_turned


def _is_far(probe: Probe) -> Array:
    return ~probe.is_finite | (jnp.abs(probe.sy) > _MOST_CURVATURE * probe.noise)


def descends(search: LineSearch, probe: Probe) -> Array:
    """Whether f fell by more than its noise, and the slopes account for a part of that fall."""
    fell = -probe.rise > jnp.maximum(SIGNIFICANT * probe.noise, search.fall)
    return probe.is_finite & fell & (probe.slope + probe.sy / 2 < probe.rise / 4)


def may_lead_down(search: LineSearch, noise: Array) -> Array:
    """Whether f has fallen along this line, or has yet to curve up on its other side."""
    unproven = search.mirrored & (search.other_side_sy < _LEAST_CURVATURE * noise)
    return (search.fall > 0) | unproven


def _is_too_long(search: LineSearch, probe: Probe) -> Array:
    """Whether to shorten the probe. Where f is not finite, the other side is tried first."""
    other_side_failed = search.mirrored & search.other_side_failed & ~_is_convex(probe)
    # A plateau high above x has no slope, and its height would pass for noise.
    high = probe.rise > jnp.maximum(probe.size_of_f, _MOST_CURVATURE * probe.noise)
    long = ((_is_far(probe) | high) & (probe.is_finite | search.mirrored)) | other_side_failed
    return long & probe.can_shrink & ~search.grown & ~descends(search, probe)


def _may_have_passed_a_dip(search: LineSearch, probe: Probe) -> Array:
    """Whether one probe showed nothing and the next met a wall, with room for a dip between."""
    quiet_before = search.grown & (search.last_misfit < _LEAST_CURVATURE * probe.noise)
    bracketed = (_is_far(probe) & quiet_before) | ((search.bracket < GROWTH) & ~_is_convex(probe))
    return bracketed & (search.bracket > _FINEST_BRACKET) & ~probe.has_turned


def _has_proportional_misfit(search: LineSearch, probe: Probe) -> Array:
    """Whether the misfit grew with the probe, as a wrong gradient's does and noise does not."""
    difference = jnp.abs(probe.misfit - GROWTH * search.last_misfit)
    return (difference < _PROPORTIONAL * probe.misfit) & (probe.rise != 0)


def is_inconsistent(search: LineSearch, probe: Probe, allowed: float = _TOLERATED_MISFIT) -> Array:
    large = probe.misfit > allowed * probe.size_of_f + probe.noise
    return _has_proportional_misfit(search, probe) & large


def is_lopsided(search: LineSearch, probe: Probe) -> Array:
    """Whether its curvature is far from that of its mirror image, as near an inflection."""
    return search.mirrored & (jnp.abs(probe.sy - search.other_side_sy) > _LOPSIDED * probe.sy)


def has_met_a_wall(probe: Probe) -> Array:
    """Whether f rose more steeply than a quadratic, as against the side of a curved valley."""
    return (probe.above_tangent < _WALL * probe.sy) & (probe.misfit > _CLEAR * probe.noise)


def next_action(search: LineSearch, probe: Probe, give_up: Array) -> Array:
    """Decide what follows a probe."""
    can_resize, convex = search.resizes < MOST_RESIZES, _is_convex(probe)
    bent_down = search.other_side_sy < -_LEAST_CURVATURE / 2 * probe.noise
    return first_code(
        Action.MIRROR,
        (_is_too_long(search, probe) & can_resize, Action.SHRINK),
        (convex & (probe.misfit < QUADRATIC * probe.sy), Action.MEASURED),
        (descends(search, probe) & can_resize, Action.EXTRAPOLATE),
        (search.fall > 0, Action.DESCENDED),
        (_may_have_passed_a_dip(search, probe) & ~give_up, Action.BISECT),
        # A side that is not quadratic says nothing about the other, as at an inflection.
        (
            convex & (search.mirrored | probe.is_one_sided) & ~bent_down,
            Action.MEASURED,
        ),
        (is_inconsistent(search, probe, _GROSS_MISFIT) | ~can_resize | give_up, Action.FLAT),
        (search.mirrored, Action.GROW),
    )


def advanced(search: LineSearch, probe: Probe, action: Array) -> LineSearch:
    """The search after a probe. A direction that has ended leaves a blank one, but for `fall`.

    A way down that has turned also leaves the length of its lowest probe, which is then no fraction
    of the last. The audit ends by making that probe again.
    """
    mirror, grow, shrink, bisect, extrapolate = (action == k for k in range(Action.MEASURED))
    going, half = action < Action.MEASURED.value, jnp.sqrt(search.bracket)
    factor = jnp.where(mirror, -1, jnp.where(grow, -GROWTH, jnp.where(extrapolate, GROWTH, 0)))
    factor = jnp.where(shrink, GROWTH**-2, factor)
    descended = action == Action.DESCENDED.value
    factor = jnp.where(descended & probe.has_turned, 1 / GROWTH, factor)
    factor = jnp.where(bisect, jnp.where(_is_far(probe), 1 / half, half), factor)
    last_misfit = jnp.where(mirror | bisect, search.last_misfit, 0)
    return LineSearch(
        length=factor * probe.length,
        resizes=jnp.where(going, search.resizes + (~mirror & ~bisect).astype(jnp.int32), 0),
        bracket=jnp.where(bisect, half, jnp.where(going & (search.bracket < GROWTH), 1, GROWTH)),
        mirrored=mirror | (bisect & search.mirrored),
        grown=going & (search.grown | grow | extrapolate),
        other_side_failed=jnp.where(bisect, search.other_side_failed, jnp.isnan(probe.misfit)),
        other_side_sy=jnp.where(mirror, probe.sy, 0),
        last_misfit=jnp.where(grow, probe.misfit, last_misfit),
        fall=jnp.where(extrapolate, -probe.rise, jnp.where(descended, search.fall, 0)),
    )


def noise_seen(search: LineSearch, probe: Probe, action: Array) -> Array:
    """The misfit, if it did not grow with the probe, or if it is a gradient's tolerated error."""
    misfit, measured = probe.misfit, action == Action.MEASURED.value
    settled = (measured & (misfit < QUADRATIC * probe.sy)) | (action == Action.GROW.value)
    steady = settled & (misfit < GROWTH / 2 * search.last_misfit)
    tolerated = _has_proportional_misfit(search, probe) & ~is_inconsistent(search, probe)
    seen = (steady | (measured & tolerated)) & ~probe.is_remote & ~probe.is_cut_short
    return jnp.where(seen, jnp.maximum(misfit, search.last_misfit), 0)


def likely_cause(search: LineSearch, probe: Probe) -> Array:
    """The `Cause` to which this probe points, should the solve stall."""
    # On a plateau, f does not fall towards the NaNs that a long probe meets.
    at_edge = ~jnp.isfinite(probe.above_tangent) & (probe.slope < -probe.noise)
    kinked = jnp.abs(probe.above_tangent - probe.sy) < _KINKED * probe.sy
    kinked &= (probe.sy > _LEAST_CURVATURE * probe.noise) & ~search.grown
    wrong = _has_proportional_misfit(search, probe) & (probe.misfit > SIGNIFICANT * probe.noise)
    return first_code(Cause.VALLEY, (kinked, Cause.KINK), (wrong, Cause.JAC), (at_edge, Cause.EDGE))
