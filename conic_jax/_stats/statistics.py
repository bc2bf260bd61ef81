"""How well a fit matches its data, in the numbers by which models are compared."""

from typing import NamedTuple

from jax import Array

from conic_jax._core.either import in_either
from conic_jax._core.libraries import library
from conic_jax._fit.estimate import Estimate
from conic_jax._fit.reading.model import FitOptions, Points
from conic_jax._linalg.vectors import column_lengths, count
from conic_jax._problem.box import movable


@in_either
def r_squared(y: Array, residuals: Array) -> Array:
    """R², unweighted, over the points that are present."""
    xp = library(y, residuals)
    present = ~xp.isnan(y)
    mean = xp.sum(xp.where(present, y, 0)) / count(present).astype(y.dtype)
    left, spread = (
        column_lengths(xp.abs(xp.where(present, v, 0)).reshape(-1, 1))[0]
        for v in (residuals, y - mean)
    )
    return 1 - (left / spread) ** 2


class Criteria(NamedTuple):
    aic: Array
    bic: Array


@in_either
def criteria(fit: Estimate, points: Points, options: FitOptions) -> Criteria:
    """AIC and BIC. Each is −2 log L, less a constant, plus its price for the parameters."""
    xp, unit = library(fit.dof, points.y), points.unit
    if fit.pooled is None:
        cost, size = fit.result.fun, points.present(options) * (1 + options.is_complex)
        size += 0 if points.priors is None else points.priors.count
        fitted = count(movable(fit.result.box, fit.result.x))
        fitted = size - fit.dof if options.constrained else fitted
    else:
        cost, size, fitted, _ = fit.pooled
    size, fitted = size.astype(cost.dtype), fitted.astype(cost.dtype)
    misfit = 2 * cost * unit * unit
    if options.scaled:  # The variance is fitted too.
        misfit = size * (xp.log(2 * cost / size) + 2 * xp.log(unit))
    return Criteria(misfit + 2 * fitted, misfit + xp.log(size) * fitted)
