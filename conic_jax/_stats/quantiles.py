"""How many standard errors an interval spans."""

import functools
import math
import numbers
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.scipy.special import betainc, gammaln

from conic_jax._core.aliases import Numbers
from conic_jax._core.libraries import library

# From this many degrees of freedom the series is exact to rounding, or nearly.
_MANY = 200


def read_level(level: object) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def normal(level: float) -> float:
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


def of_two(level: float, dof: Numbers) -> Numbers:
    """The radius of a joint region for two parameters: √(2F), or for infinite `dof` that of χ²."""
    xp, squared = library(dof), -2 * math.log1p(-level)
    finite = xp.where(dof < np.inf, xp.maximum(dof, 1), 1)
    return xp.sqrt(xp.where(dof < np.inf, finite * xp.expm1(squared / finite), squared))


def student(level: float, dof: Numbers) -> Numbers:
    """The t for which P(|T| ≤ t) = level. `dof` is a float."""
    if isinstance(dof, Array):
        return _student(level, dof)
    return -scipy.special.stdtrit(np.maximum(dof, 1), (1 - level) / 2).astype(dof.dtype)


@functools.partial(jax.jit, static_argnums=0)
def _student(level: float, dof: Array) -> Array:
    """Student's quantile in JAX, which has no such function."""
    z, v = normal(level), 1 / jnp.maximum(dof, 1)
    # Fisher's series (Abramowitz and Stegun, 26.7.5).
    terms = (
        (z**2 + 1) / 4,
        (5 * z**4 + 16 * z**2 + 3) / 96,
        (3 * z**6 + 19 * z**4 + 17 * z**2 - 15) / 384,
        (79 * z**8 + 776 * z**6 + 1482 * z**4 - 1920 * z**2 - 945) / 92160,
    )
    series = z * (1 + sum(term * v ** (k + 1) for k, term in enumerate(terms)))
    nu = jnp.clip(dof, 1, _MANY)
    log_peak = gammaln((nu + 1) / 2) - gammaln(nu / 2) - jnp.log(nu * jnp.pi) / 2

    def refine(_: int, t: Array) -> Array:
        """Newton's method on the logarithms, in which the tail is nearly straight."""
        tail = betainc(nu / 2, 0.5, nu / (nu + t * t))
        density = jnp.exp(log_peak - (nu + 1) / 2 * jnp.log1p(t * t / nu))
        return t * jnp.exp(jnp.log(tail / (1 - level)) * tail / (2 * t * density))

    return jnp.where(dof < _MANY, lax.fori_loop(0, 4, refine, series), series)
