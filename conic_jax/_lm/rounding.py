"""How much of a change in the cost is only rounding, and how little damping is still sound."""

import functools

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.libraries import library
from conic_jax._linalg.lanes import total

from .records import Descent, End, Sums

# A fall by this fraction of the cost counts as progress.
LEVEL = 1e-6
# A column counts as dependent to within this power of eps, or so many times its error.
_DEPENDENT, _TIMES_ITS_ERROR = 0.75, 100


@functools.cache
def least_cost(dtype: Numbers) -> float:
    """The least cost that has not lost terms to underflow."""
    return 1e3 * float(np.finfo(dtype).tiny)


def rounding(end: End, descent: Descent, eps: float) -> Numbers:
    """The squared length by which rounding x and the data moves the residuals.

    A cost that tends to zero with x would be followed until it underflows, so there is a floor.
    """
    xp, (x, _, sums) = library(end.opening), end.best
    floor = xp.maximum(eps**4 * xp.minimum(end.opening, 1), least_cost(x.dtype))
    return total(sums.columns * (eps * x / descent.size) ** 2) + eps**2 * descent.height + floor


def noise(cost: Numbers, rounding: Numbers, descent: Descent, eps: float) -> Numbers:
    """The noise in the cost, from its sum and from the rounding of the residuals."""
    sqrt = library(cost).sqrt
    return 16 * eps * cost + 4 * rounding + 8 * sqrt(rounding) * sqrt(cost / descent.points)


def holding_damping(eps: float) -> float:
    """The damping that holds a parameter, as a multiple of the length of its column.

    More would round the other parameters' digits away.
    """
    return eps**-0.25


def least_damping(sums: Sums, eps: float) -> Numbers:
    """The least damping that is sound, as a fraction of the length of each column."""
    if sums.precision is None:
        return eps**_DEPENDENT
    return library(sums.cost).maximum(_TIMES_ITS_ERROR * sums.precision, eps**_DEPENDENT)
