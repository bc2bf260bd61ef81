"""How well a fit matches its data, in the numbers by which models are compared."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.linalg import count, norm
from ..._problem.box import movable
from ..reading.model import FitOptions, Points
from .estimate import Estimate


@jax.jit
def r_squared(y: Array, residuals: Array) -> Array:
    """Unweighted, over the points that are present."""
    present = ~jnp.isnan(y)
    mean = jnp.sum(jnp.where(present, y, 0)) / count(present).astype(y.dtype)
    left, spread = (norm(jnp.abs(jnp.where(present, v, 0))) for v in (residuals, y - mean))
    return 1 - (left / spread) ** 2


class Criteria(NamedTuple):
    aic: Array
    bic: Array


@functools.partial(jax.jit, static_argnums=2)
def criteria(fit: Estimate, points: Points, options: FitOptions) -> Criteria:
    """Each is −2 log L, less a constant, plus its price for the parameters."""
    if fit.pooled is None:
        cost, unit, size = fit.result.fun, points.unit, count(~jnp.isnan(points.y))
        size *= 1 + options.is_complex
        fitted = count(movable(fit.result._rest.unpack()._box, fit.result.x))
        fitted = size - fit.dof if options.constrained else fitted
    else:
        cost, unit, size, fitted, _ = fit.pooled
    size, fitted = size.astype(cost.dtype), fitted.astype(cost.dtype)
    misfit = 2 * cost * unit * unit
    if options.scaled:  # The variance is fitted too.
        misfit = size * (jnp.log(2 * cost / size) + 2 * jnp.log(unit))
    return Criteria(misfit + 2 * fitted, misfit + jnp.log(size) * fitted)
