"""Orthogonal distance regression: each point's distance from the curve, in units of its errors.

The unknowns of the full problem are the parameters and a shift in x for each point (Boggs, Byrd and
Schnabel, 1987). A shift affects only its own point, so each is solved for here, by Newton's method.
That leaves an ordinary sum of squares in the parameters, whose J is the one that ODRPACK's
elimination gives. The points are the lanes of all the arrays.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import choose, loop
from conic_jax._core.libraries import library
from conic_jax._core.trees import constant
from conic_jax._linalg.lanes import identity, times, total, whitened

# The factor on a step that was refused, and the fraction of a step at which a point gives up.
_BACKTRACK, _LEAST_FRACTION = 0.25, 1e-4
_MOST_STEPS = 60
# A shift is settled once the decrement is this power of eps, as a fraction of the squared distance.
# One more Newton step follows.
_SETTLED = 0.75
# A shift that ends with a decrement above this fraction is held by a kink or the edge of a domain.
_STUCK = 1e-3
# A point that does not move, as √x and x² do not at zero, starts again with this shift.
_NUDGE = 0.1

# From the shifts, in units of sigma_x and with an axis over the variables in front, to the misfits.
Function = Callable[[Numbers], Numbers]


class Misfit(NamedTuple):
    """The weighted misfit as a function of the shifts. `eps` is the rounding unit of its values."""

    function: Function
    eps: float

    def slopes(self, function: Function, shifts: Numbers) -> Numbers:
        """The slopes by each variable. One pass serves all points, since none affects another."""
        xp, units = library(shifts), identity(shifts) + 0 * constant(shifts)[None]
        if xp is not np:
            return xp.stack([jax.jvp(function, (shifts,), (unit,))[1] for unit in units])
        step = self.eps**0.25  # It suits second differences too.
        ahead, behind = (np.stack([function(shifts + v) for v in h * units]) for h in (step, -step))
        central = (ahead - behind) / (2 * step)
        if np.isfinite(central).all():
            return central
        here = function(shifts)  # At the edge of the model's domain one side must do.
        one_sided = np.where(np.isfinite(ahead), ahead - here, here - behind) / step
        return np.where(np.isfinite(central), central, one_sided)


class _Newton(NamedTuple):
    """For each point, its squared distance, the step that would lower it, and by how much."""

    squared: Numbers
    step: Numbers
    decrement: Numbers


def _newton(misfit: Misfit, shifts: Numbers) -> _Newton:
    """Newton's step for each shift, or Gauss-Newton's where the Hessian is not definite."""
    slopes = functools.partial(misfit.slopes, misfit.function)
    e, g, bends = misfit.function(shifts), slopes(shifts), misfit.slopes(slopes, shifts)
    eye = identity(shifts) + library(shifts).zeros_like(bends)
    outer = g[:, None] * g[None] + eye
    convex = total(total(abs(whitened(constant(outer + e * bends), eye)))) < np.inf
    Z = whitened(choose(convex, outer + e * bends, outer), eye)
    lifted = total(Z * (shifts + e * g)[:, None])
    return _Newton(e**2 + total(shifts**2), -times(Z, lifted), total(lifted**2))


class _Shifting(NamedTuple):
    shifts: Numbers
    newton: _Newton
    fraction: Numbers
    steps: Numbers


def _unknown(shifts: Numbers) -> _Newton:
    zeros = library(shifts).zeros_like(shifts)
    return _Newton(zeros[0] + np.inf, zeros, zeros[0])


def _downhill(misfit: Misfit, shifts: Numbers) -> tuple[Numbers, _Newton]:
    """Each point goes from these shifts to a local minimum of its distance, at its own pace."""
    xp = library(shifts)

    def moving(search: _Shifting) -> Numbers:
        unsettled = search.newton.decrement > misfit.eps**_SETTLED * search.newton.squared
        return (search.steps == 0) | (unsettled & (search.fraction > _LEAST_FRACTION))

    def advance(search: _Shifting) -> _Shifting:
        (squared, step, _), fraction = search.newton, search.fraction
        # No shift is longer than the distance itself.
        trial = search.shifts + fraction * xp.fmin(xp.sqrt(squared / total(step**2)), 1) * step
        new = _newton(misfit, trial)
        better = moving(search) & (new.squared < squared) & (new.decrement < np.inf)
        shifts, newton = choose(better, (trial, new), search[:2])
        fraction = xp.where(better, xp.minimum(fraction / _BACKTRACK, 1), fraction * _BACKTRACK)
        return _Shifting(shifts, newton, fraction, search.steps + 1)

    # The first step is zero, so that the loop's one evaluation serves for the start too.
    start = _Shifting(shifts, _unknown(shifts), xp.ones_like(shifts[0]), np.int32(0))
    return loop(lambda v: moving(v).any() & (v.steps < _MOST_STEPS), advance, start)[:2]


def _nearest(misfit: Misfit, zeros: Numbers) -> tuple[Numbers, _Newton]:
    """Search from no shift and then from the other side, since a peak has two flanks."""

    def search(carry: tuple) -> tuple:
        best, tries = carry
        moved = (best[1].squared < np.inf) & (total(best[0] ** 2) > 0)
        found = _downhill(misfit, choose(moved, -best[0], zeros + _NUDGE * tries))
        return choose(found[1].squared < best[1].squared, found, best), tries + 1

    start = (zeros, _unknown(zeros)), np.zeros((), zeros.dtype)
    return loop(lambda carry: carry[1] < 2, search, start)[0]


class Distances(NamedTuple):
    """The signed distances at the `shifts`. `factors` turn the misfits' slopes into theirs."""

    shifts: Numbers
    distances: Numbers
    factors: Numbers


def distances(misfit: Misfit, zeros: Numbers, differentiable: bool) -> Distances:
    """Find each point's distance from the curve. `zeros` has the form of the shifts."""
    xp = library(zeros)
    shifts, (squared, step, decrement) = constant(_nearest(misfit, zeros))
    outside = ~xp.isfinite(constant(misfit.function(shifts + step)))
    stuck = ((decrement > _STUCK * squared) & (total(shifts**2) > 0)) | (outside & (squared > 0))
    # Two Newton steps from the nearest point give the shift three true derivatives.
    for _ in range(1 + differentiable):
        step = _newton(misfit, shifts).step if differentiable else step
        shifts = shifts + xp.where(stuck, 0, step)
    e, g = misfit.function(shifts), misfit.slopes(misfit.function, shifts)
    widening = xp.sqrt(1 + total(g**2))
    # The distance from the tangent is the same at the nearest point, and is smooth through zero.
    along_normal = (e - total(g * shifts)) / widening
    direct = xp.sqrt(xp.where(stuck, e**2 + total(shifts**2), 1))
    direct = xp.where(along_normal < 0, -direct, direct)
    return Distances(shifts, *choose(stuck, (direct, e / direct), (along_normal, 1 / widening)))
