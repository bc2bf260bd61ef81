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
