"""A model and its data as a sum of terms."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from ..._numerics.aliases import XData
from ..._numerics.linalg import matmul
from ..._problem import losses
from ..._problem.squares import Terms
from ..reading.model import FitOptions, Model, Points
from .distances import distances


def missing(y: Array, options: FitOptions) -> Array:
    return jnp.isnan(y).ravel() & options.omit


def whitened(columns: Array, points: Points, options: FitOptions) -> Array:
    """Columns over the points, in units of their errors, and zero where a point is missing."""
    absent = missing(points.y, options).reshape(-1, *(1,) * (columns.ndim - 1))
    columns = jnp.where(absent, 0, columns) if options.omit else columns
    if options.correlated:
        columns = matmul(points.sigma, columns)
    elif points.sigma is not None:
        sigma = jnp.broadcast_to(points.sigma, points.y.shape).reshape(absent.shape)
        sigma = jnp.where(absent, 1, sigma)
        columns *= jnp.where(sigma > 0, 1 / sigma, jnp.nan)
    return columns if points.unit is None else columns * (1 / points.unit)


def _f_scale(points: Points) -> Array:
    """In the solver's unit. Far above the data a loss is linear, and r² / f_scale² underflows."""
    if points.unit is None:
        return points.f_scale
    scale = jnp.asarray(points.f_scale).astype(points.unit.dtype) / points.unit
    return jnp.where(points.unit < 1, jnp.minimum(scale, 1), scale)


def _real(points: Points, model: Model) -> Points:
    """The points of a complex fit, as twice as many real ones. A real sigma serves both parts."""
    y, sigma = points.y, points.sigma
    if not model.options.is_complex:
        return points
    if sigma is not None:
        sigma = jnp.broadcast_to(sigma, y.shape)
        sigma = model.as_real(sigma) if jnp.iscomplexobj(sigma) else sigma[None]
    return points._replace(y=jnp.where(jnp.isnan(y)[None], jnp.nan, model.as_real(y)), sigma=sigma)


def _values(model: Model, x: XData, p: Array, shape: tuple[int, ...]) -> Array:
    values = model(x, p)
    if values.shape != shape and values.size != 1:
        raise ValueError(
            f"model returns shape {values.shape} for this xdata, but a curve of ydata has shape "
            f"{shape}. Make them agree. For one fit a row, use curve_fit_batch."
        )
    return model.as_real(jnp.broadcast_to(values.ravel(), (math.prod(shape),))).ravel()


def terms(p: Array, points: Points, model: Model) -> tuple[Terms, None]:
    shape, options, points = points.y.shape, model.options, _real(points, model)
    values, y = _values(model, points.x, p, shape), points.y.ravel()
    eps, values = float(jnp.finfo(values.dtype).eps), values.astype(p.dtype)
    absent, data = missing(y, options), whitened(y, points, options)
    if options.loss == "poisson":
        summed = losses.poisson(jnp.where(absent, 1, values), jnp.where(absent, 1, y))
    elif points.sigma_x is None:
        summed = losses.squares(whitened(values - y, points, options), model.loss, _f_scale(points))
    else:

        def misfit(x: XData) -> Array:
            difference = _values(model, x, p, shape).astype(p.dtype) - y
            return whitened(difference, points._replace(unit=None), options).reshape(shape)

        residuals, widening = map(jnp.ravel, distances(misfit, points, absent.reshape(shape)))
        residuals = residuals if points.unit is None else residuals / points.unit
        summed, data = losses.squares(residuals, model.loss, _f_scale(points)), data / widening
    if (jacobian := model.jacobian(points.x, p, math.prod(shape))) is not None:
        summed = dataclasses.replace(summed, jacobian=whitened(jacobian, points, options))
    return dataclasses.replace(summed, data=data, present=(~absent).astype(p.dtype), eps=eps), None
