"""A model and its data as a sum of terms."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._api.residuals import read_matrix
from .._numerics.linalg import matmul
from .._numpy.ways import UserFunction
from .._problem import losses
from .._problem.squares import Terms
from .parameters import Parameters


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rules:
    """The settings of a fit. If `scaled`, the scatter of the data sets the size of the errors."""

    parameters: Parameters
    loss: str
    omit: bool
    correlated: bool
    scaled: bool


class Points(NamedTuple):
    """The data of one fit. For `correlated` ones, `sigma` is the matrix that whitens them.

    The solver sees the whitened residuals as multiples of `unit`, if there is one.
    """

    y: Any
    sigma: Any
    x: Any
    f_scale: Any
    unit: Any = None


class Model(NamedTuple):
    function: UserFunction
    jac: UserFunction | None
    loss: str | UserFunction
    rules: Rules

    def __call__(self, x: Any, p: Array) -> Array:
        output = self.function(p, x)
        if output is None or jnp.iscomplexobj(values := jnp.asarray(output)):
            raise TypeError(f"model must return real numbers, but it returned {output!r}.")
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(p.dtype)

    def jacobian(self, x: Any, p: Array, size: int) -> Array | None:
        return (
            None if self.jac is None else read_matrix(self.jac(p, x), size, p.size).astype(p.dtype)
        )


def missing(y: Array, rules: Rules) -> Array:
    return jnp.isnan(y).ravel() & rules.omit


def whitened(columns: Array, points: Points, rules: Rules) -> Array:
    """Columns over the points, in units of their errors, and zero where a point is missing."""
    absent = missing(points.y, rules).reshape(-1, *(1,) * (columns.ndim - 1))
    columns = jnp.where(absent, 0, columns) if rules.omit else columns
    if rules.correlated:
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
    values, y, rules = model(points.x, p), points.y, model.rules
    if values.shape != y.shape and values.size != 1:
        raise ValueError(
            f"model returns shape {values.shape} for this xdata, but a curve of ydata has shape "
            f"{y.shape}. Make them agree. For one fit a row, use curve_fit_batch."
        )
    coarse, y = values.dtype, y.ravel()
    values = jnp.broadcast_to(values.ravel(), y.shape).astype(p.dtype)
    if rules.loss == "poisson":
        absent = missing(y, rules)
        summed = losses.poisson(jnp.where(absent, 1, values), jnp.where(absent, 1, y))
    else:
        summed = losses.squares(whitened(values - y, points, rules), model.loss, _f_scale(points))
    if (jacobian := model.jacobian(points.x, p, y.size)) is not None:
        summed = dataclasses.replace(summed, jacobian=whitened(jacobian, points, rules))
    data, present = whitened(y, points, rules), (~missing(y, rules)).astype(p.dtype)
    eps = float(jnp.finfo(coarse).eps)
    return dataclasses.replace(summed, data=data, present=present, eps=eps), None
