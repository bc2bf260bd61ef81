"""From a fit's residuals to the terms of its cost."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from conic_jax._core.aliases import Numbers, UserCallable
from conic_jax._core.libraries import library
from conic_jax._core.trees import constant

# Each gives ρ(z), ρ′(z) and ρ′ + 2zρ″, the curvature of ρ(r²)/2 in r.
Rho = Callable[[Numbers], tuple[Numbers, Numbers, Numbers]]


class Terms(NamedTuple):
    """The cost is the sum of `values`. `slopes` and `curvatures` are half their derivatives.

    The curvature of a step must not be negative, and `weights` are its roots. A robust loss has
    other `error_weights`. None stands for ones, and for `error_weights` it stands for `weights`.
    """

    values: Numbers
    slopes: Numbers
    curvatures: Numbers = None
    weights: Numbers = None
    error_weights: Numbers = None


def _soft_l1(z: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    root = library(z).sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, 1 / (root * (1 + z))


def _huber(z: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    xp, inside = library(z), z <= 1
    root = xp.sqrt(xp.where(inside, 1, z))
    return xp.where(inside, z, 2 * root - 1), 1 / root, inside.astype(z.dtype)


def _cauchy(z: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    return library(z).log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)


def _arctan(z: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    slope = 1 / (1 + z * z)
    return library(z).arctan(z), slope, slope * (4 * slope - 3)


# The losses of fits to events. With the second, one more point holds the total of the rate.
OF_EVENTS = "density", "extended"
# The total is linear in the yields, and so bends nothing. This share of an event's curvature keeps
# in sight a yield that no event depends on.
_TOTALS_SHARE = 1e-3
# The squared slope of an event far out in a tail overstates its curvature, for a Gaussian by the
# fall in its log density. So one that lies further than this below the likeliest counts less.
_FAR_OUT = 15.0

# The robust losses, by the names that users give.
RobustName = Literal["soft_l1", "huber", "cauchy", "arctan"]
ROBUST: dict[str, Rho] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


def _given(loss: UserCallable) -> Rho:
    """The user's ρ, which is differentiated by the derivatives that it gives."""

    def rho(z: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        (value, slope, second), dz = loss(constant(z)), z - constant(z)
        moved = slope + second * dz
        return value + (slope + moved) / 2 * dz, moved, moved + 2 * z * second

    return rho


def squares(residuals: Numbers, loss: str | UserCallable, f_scale: Numbers) -> Terms:
    """Σ f_scale² ρ(r² / f_scale²)."""
    if loss == "linear":
        return Terms(residuals**2, residuals)
    xp = library(residuals)
    function = ROBUST[loss] if isinstance(loss, str) else _given(loss)
    rho, slope, curvature = function((residuals / f_scale) ** 2)
    # An outlier has little curvature or none. Some of its slope's keeps the steps sound.
    weights = xp.sqrt(xp.maximum(curvature, slope / 5))
    # For the errors a robust loss gives its own curvature, as in SciPy.
    for_errors = xp.sqrt(xp.maximum(curvature, xp.finfo(residuals.dtype).eps))
    return Terms(f_scale**2 * rho, slope * residuals, curvature, weights, for_errors)


def poisson(means: Numbers, counts: Numbers, eps: float) -> Terms:
    """The deviance: twice the negative log likelihood, less that of a perfect fit."""
    xp, seen = library(means, counts), counts > 0
    excess, base = means - counts, xp.where(seen, counts, 1)
    ratio = xp.where(seen, excess / base, 0)
    # log1p keeps the digits near a perfect fit, and log those of a mean far below its count.
    near = ratio > -0.5
    logs = xp.where(
        near, xp.log1p(xp.where(near, ratio, 0)), xp.log(xp.where(near, 1, means / base))
    )
    # The best fit may put the mean of an empty bin at zero. A steep wall below that stops it there.
    thin = eps**0.4
    below = xp.where(seen | (means > 0), 0, means)
    values = 2 * (excess - counts * logs) + below**2 / thin
    per_mean = 1 / xp.where(seen, means, 1)
    slopes = xp.where(seen, excess * per_mean, 1 + below / thin)
    curvatures = xp.where(below < 0, 1 / thin, counts * per_mean**2)
    # Fisher's information, which is 1 / mean.
    weights = 1 / xp.sqrt(xp.where(seen, means, xp.maximum(means, thin)))
    return Terms(xp.where(counts < 0, np.nan, values), slopes, curvatures, weights)


def events(values: Numbers, is_total: Numbers, extended: bool) -> Terms:
    """Twice a negative log likelihood. The `values` are log densities, but for that of the total.

    The products of their slopes stand in for the Hessian, as in the method of Berndt, Hall, Hall
    and Hausman. `is_total` is 0 or 1, or NaN for an event that is left out.
    """
    xp, present = library(values, is_total), is_total == is_total
    signs = xp.where(present, 2 * is_total - 1, 0) + xp.zeros_like(values)
    logs = xp.where(signs < 0, constant(values), -np.inf)
    shares = _FAR_OUT / xp.fmax(xp.where(signs < 0, logs.max(0) - logs, 0), _FAR_OUT)
    if extended:
        shares = xp.where(signs > 0, _TOTALS_SHARE / xp.maximum(abs(constant(values)), 1), shares)
    return Terms(2 * signs * xp.where(present, values, 0), signs, None, xp.sqrt(shares))


def as_positive(cost: Numbers, points: Numbers) -> tuple[Numbers, Numbers]:
    """Map a cost of either sign to a positive one, as the engine needs, and give the slope.

    The map is a hyperbola, which keeps the order of costs and their digits, and cannot overflow.
    """
    xp, mean = library(cost, points), cost / points
    root = xp.hypot(1, mean)
    positive = xp.where(mean > 0, root + mean, 1 / (root + abs(mean)))
    return xp.where(mean > -np.inf, points * positive, np.nan)[()], (positive / root)[()]


def from_positive(positive: Numbers, points: Numbers) -> Numbers:
    """The inverse of `as_positive`."""
    return (positive - points * (points / positive)) / 2
