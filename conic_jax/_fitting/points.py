"""Reading a fit's data: what is wrong with it, what is missing, and what differs by row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api.narrowing import check_narrowing
from .._numerics.host import library
from .._numerics.trees import is_array
from .arrays import as_inputs, as_numbers, copied, known
from .curve import Model, Points


class Sigma(NamedTuple):
    """The user's sigma. If it is `correlated`, a covariance matrix."""

    values: Any
    correlated: bool
    by_row: bool


def read_y(ydata: Any, batch: bool) -> Any:
    y = as_numbers(ydata, "ydata")
    if batch and y.ndim < 2:
        raise ValueError(f"ydata has shape {y.shape}. Give one row a fit, or use curve_fit.")
    if 0 in y.shape[batch:]:
        raise ValueError("ydata is empty. Give at least one point a parameter.")
    check_narrowing(y, "ydata", -1, rows=batch)
    return y


def read_x(xdata: Any, name: str = "xdata", batch: bool = False) -> Any:
    x = as_inputs(xdata, name, batch)
    for leaf in jax.tree.leaves(x):
        check_narrowing(leaf, name, -1 if batch else None)
    return x


def _is_covariance(matrix: Any) -> Any:
    """For each of a stack of matrices, whether it is symmetric and positive definite."""
    xp = library(matrix)
    sizes = xp.sqrt(xp.abs(xp.diagonal(matrix, axis1=-2, axis2=-1)))
    with np.errstate(all="ignore"):
        scaled = matrix / (sizes[..., :, None] * sizes[..., None, :])
    scaled = xp.where(xp.isfinite(scaled), scaled, -2)
    symmetric = xp.abs(scaled - scaled.mT).max(axis=(-2, -1)) < 1e-5
    return symmetric & (xp.linalg.eigvalsh(scaled)[..., 0] > 8 * xp.finfo(matrix.dtype).eps)


def read_sigma(sigma: Any, y: Any, rows: int | None) -> Sigma:
    if sigma is None:
        return Sigma(None, False, False)
    sigma, shape = as_numbers(sigma, "sigma"), y.shape[rows is not None :]
    square = (int(np.prod(shape)),) * 2
    if sigma.size == 1 or sigma.shape == shape:
        return Sigma(sigma.reshape(()) if sigma.size == 1 else sigma, False, False)
    if sigma.shape == square == y.shape:
        # With as many rows as points, it is a covariance matrix if it can be one.
        shared = _is_covariance(sigma)
        if not isinstance(shared, jax.core.Tracer):
            return Sigma(sigma, bool(shared), not shared)
        diagonals = jax.vmap(jnp.diag)(sigma * jnp.abs(sigma))
        return Sigma(jnp.where(shared, sigma[None], diagonals), True, True)
    if sigma.shape in (square, (rows, *square)):
        return Sigma(sigma, True, sigma.ndim == 3)
    if rows is not None and sigma.shape in (y.shape, (rows,) + (1,) * len(shape)):
        return Sigma(sigma, False, True)
    hint = "" if rows is None else f" To differ by row, put an axis of {rows} in front."
    raise ValueError(
        f"sigma has shape {sigma.shape}. Give a number, shape {shape}, or a covariance matrix of "
        f"shape {square}.{hint}"
    )


def x_axes(model: Model, x: Any, y: Any, dtype: np.dtype) -> Any:
    """0 for each array of xdata that differs by row. It is shared if the model can take it so."""

    def axis(leaf: Any) -> int | None:
        own = is_array(leaf) and leaf.shape[:1] == y.shape[:1] and leaf.shape != y.shape[1:]
        return 0 if own else None

    axes, shared = jax.tree.map(axis, x), jax.tree.map(lambda _: None, x)
    if not jax.tree.leaves(axes):
        return shared
    p = jax.ShapeDtypeStruct((model.rules.parameters.size,), dtype)
    try:
        values = jax.eval_shape(lambda p: model(x, p), p)
    except (TypeError, ValueError, IndexError):
        return axes
    return shared if values.shape == y.shape[1:] else axes


def _refuse(bad: Any, message: str) -> None:
    if known(bad):
        place = np.unravel_index(int(bad.argmax()), bad.shape)
        raise ValueError(message.format(f" at {list(map(int, place))}" if place else ""))


def _floats(x: Any) -> list[Any]:
    return [v for v in jax.tree.leaves(x) if is_array(v) and v.dtype.kind == "f"]


def _without_gaps(x: Any, axes: Any, y: Any, batch: bool) -> tuple[Any, Any]:
    """A point whose x is NaN gets a NaN for y, and for x that of another point."""
    shape, gaps = y.shape[batch:], []

    def fill(leaf: Any, axis: int | None) -> Any:
        if not _floats(leaf) or leaf.shape[leaf.ndim - len(shape) :] != shape:
            return leaf
        xp = library(leaf)
        absent = xp.isnan(leaf)
        if not (isinstance(absent, jax.core.Tracer) or known(absent)):
            return leaf
        gaps.append(absent.any(axis=tuple(range(axis == 0, leaf.ndim - len(shape)))))
        within = tuple(range(-len(shape), 0))
        other = xp.where(absent, -np.inf, leaf).max(axis=within, keepdims=True)
        return xp.where(absent, xp.where(other > -np.inf, other, 1), leaf)

    x = jax.tree.map(fill, x, axes)
    for gap in gaps:
        xp = library(gap, y)
        y = xp.where(xp.broadcast_to(gap, y.shape), np.nan, y)
    return x, y


@jax.jit
def _whitener(covariance: Array) -> Array:
    eye = jnp.broadcast_to(jnp.eye(covariance.shape[-1], dtype=covariance.dtype), covariance.shape)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(covariance), eye, lower=True)


def _whitening(sigma: Sigma, y: Any, omit: bool, batch: bool) -> Sigma:
    matrix, by_row = sigma.values, sigma.by_row
    absent = library(y).isnan(y).reshape(*y.shape[:batch], matrix.shape[-1])
    if omit and (isinstance(absent, jax.core.Tracer) or known(absent)):
        xp, apart = library(matrix, absent), absent[..., :, None] | absent[..., None, :]
        eye, matrix = (
            xp.broadcast_to(v, apart.shape)
            for v in (xp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix)
        )
        matrix, by_row = xp.where(apart, eye, matrix), batch
    _refuse(
        ~_is_covariance(matrix),
        "sigma{} is a matrix, so it must be a covariance: symmetric and positive definite.",
    )
    return Sigma(_whitener(matrix), True, by_row)


def read_points(
    model: Model, x: Any, y: Any, sigma: Sigma, f_scale: Any, dtype: np.dtype, batch: bool
) -> tuple[Points, Points]:
    """The points, and their batch axes. Values that are traced get a status instead of an error."""
    # The fit keeps its data, which must not change if the user's buffers do.
    x, y, values = copied((x, y, sigma.values), dtype)
    rules, sigma = model.rules, sigma._replace(values=values)
    axes = x_axes(model, x, y, dtype) if batch else jax.tree.map(lambda _: None, x)
    if rules.omit:
        x, y = _without_gaps(x, axes, y, batch)
    for name, array in [("ydata", y), *(("xdata", v) for v in _floats(x))]:
        xp = library(array)
        if xp is np and np.isfinite(array).all():
            continue
        _refuse(xp.isinf(array), name + " is infinite{}. Make it NaN, with nan_policy='omit'.")
        if not (rules.omit and array is y):
            cure = "Remove it" if rules.omit else "Pass nan_policy='omit' to leave such points out"
            _refuse(xp.isnan(array), f"{name} holds a NaN{{}}. {cure}.")
    if rules.loss == "poisson":
        _refuse(y < 0, "ydata is negative{}, but loss='poisson' is for counts.")
    if sigma.correlated:
        sigma = _whitening(sigma, y, rules.omit, batch)
    elif values is not None and known(bad := ~(values > 0)):
        xp = library(y, bad)
        bad = xp.broadcast_to(bad, y.shape) & ~xp.isnan(y)
        _refuse(bad, "sigma must be positive, but is not{}. To omit a point, make its ydata NaN.")
    return Points(y, sigma.values, x, f_scale), Points(0, 0 if sigma.by_row else None, axes, None)
