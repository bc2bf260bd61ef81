"""A model and its data as a sum of terms."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..._numerics.linalg import matmul
from ..._problem import losses
from ..._problem.squares import Terms
from ..reading.model import FitOptions, Model, Points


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


def terms(p: Array, points: Points, model: Model) -> tuple[Terms, None]:
    values, y, options = model(points.x, p), points.y, model.options
    if values.shape != y.shape and values.size != 1:
        raise ValueError(
            f"model returns shape {values.shape} for this xdata, but a curve of ydata has shape "
            f"{y.shape}. Make them agree. For one fit a row, use curve_fit_batch."
        )
    coarse, y = values.dtype, y.ravel()
    values = jnp.broadcast_to(values.ravel(), y.shape).astype(p.dtype)
    if options.loss == "poisson":
        absent = missing(y, options)
        summed = losses.poisson(jnp.where(absent, 1, values), jnp.where(absent, 1, y))
    else:
        summed = losses.squares(whitened(values - y, points, options), model.loss, _f_scale(points))
    if (jacobian := model.jacobian(points.x, p, y.size)) is not None:
        summed = dataclasses.replace(summed, jacobian=whitened(jacobian, points, options))
    data, present = whitened(y, points, options), (~missing(y, options)).astype(p.dtype)
    eps = float(jnp.finfo(coarse).eps)
    return dataclasses.replace(summed, data=data, present=present, eps=eps), None
