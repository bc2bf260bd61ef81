"""Reading a fit's data: what is wrong with it, what is missing, and what differs by row."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from conic_jax._calls import memory
from conic_jax._core.aliases import EitherArray, Numbers, PyTree, XData
from conic_jax._core.either import in_either
from conic_jax._core.libraries import library
from conic_jax._core.trees import by_leaf, is_array, is_concrete
from conic_jax._inputs.arrays import as_numbers, copied, known
from conic_jax._inputs.narrowing import check_narrowing, check_range, narrowing_harm
from conic_jax._inputs.units import in_units

from .gaps import Flaws, ModelValues
from .model import FitModel, Points

_INFINITE = " is infinite{}. Make it NaN, with nan_policy='omit'."
_GAP = " holds a NaN{}. Pass nan_policy='omit' to leave such points out."


class Sigma(NamedTuple):
    """The user's sigma. If it is `correlated`, a covariance matrix."""

    values: Any
    correlated: bool
    by_row: bool


class BadPoint(ValueError):
    """A value that cannot be used, with its index in the rows."""

    def __init__(self, message: str, place: list[int]) -> None:
        super().__init__(message, place)

    def __str__(self) -> str:
        message, place = self.args
        return message.format(f" at {place}" if place else "")

    def moved(self, to: Callable[[list[int]], list[int]]) -> "BadPoint":
        """The same error, with its index in the array that the user gave."""
        message, place = self.args
        return BadPoint(message, place and to(place))


def check_y(y: EitherArray, batch: bool) -> None:
    if batch and y.ndim < 2:
        raise ValueError(f"ydata has shape {y.shape}. Give one row a fit, or use curve_fit.")
    if 0 in y.shape[batch:]:
        raise ValueError("ydata is empty. Give at least one point a parameter.")
    check_narrowing(y.real, "ydata", -1, rows=batch)


def _is_covariance(matrix: EitherArray) -> EitherArray:
    """For each of a stack of matrices, whether it is symmetric and positive definite."""
    xp = library(matrix)
    sizes = xp.sqrt(xp.abs(xp.diagonal(matrix, axis1=-2, axis2=-1)))
    with np.errstate(all="ignore"):
        scaled = matrix / (sizes[..., :, None] * sizes[..., None, :])
    scaled = xp.where(xp.isfinite(scaled), scaled, -2)
    symmetric = xp.abs(scaled - scaled.mT).max(axis=(-2, -1)) < 1e-5
    return symmetric & (xp.linalg.eigvalsh(scaled)[..., 0] > 8 * xp.finfo(matrix.dtype).eps)


def plain_sigma(sigma: Any, unit: Any, curve: tuple[int, ...]) -> PyTree:
    """Strip sigma of its unit, which is that of ydata, or for a covariance its square."""
    if unit is not None and np.ndim(sigma) > len(curve):
        with contextlib.suppress(ValueError):
            sigma = in_units(sigma, "sigma", [unit**2])
    return in_units(sigma, "sigma", [unit])


def read_sigma(sigma: Any, y: EitherArray, rows: int | None, by_point: bool) -> Sigma:
    """Tell from its shape what sigma is. If `by_point`, one like ydata is never a covariance."""
    if sigma is None:
        return Sigma(None, False, False)
    sigma = as_numbers(sigma, "sigma", y.dtype.kind == "c")
    shape = y.shape[rows is not None :]
    square = (int(np.prod(shape)),) * 2
    if sigma.size == 1 or sigma.shape == shape:
        return Sigma(sigma.reshape(()) if sigma.size == 1 else sigma, False, False)
    if by_point and sigma.shape == y.shape:
        return Sigma(sigma, False, True)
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


def x_axes(shape_for: Callable[[XData], tuple[int, ...]], x: XData, y: EitherArray) -> PyTree:
    """Find which arrays of xdata differ by row. One is shared if the model can take it so."""

    def axis(leaf: Any) -> int | None:
        own = is_array(leaf) and leaf.shape[:1] == y.shape[:1] and leaf.shape != y.shape[1:]
        return 0 if own else None

    axes, shared = jax.tree.map(axis, x), jax.tree.map(lambda _: None, x)
    if not jax.tree.leaves(axes):
        return shared
    try:
        shape = shape_for(x)
    except (TypeError, ValueError, IndexError):
        return axes
    if shape == y.shape[:1] != y.shape[1:] and y[:1].size > 1:
        raise ValueError(
            f"model returns {len(y)} values for xdata, one for each row of ydata, which has shape "
            f"{y.shape}. Each row must be a curve: if the curves are its columns, pass ydata.T "
            "or axis=0."
        )
    return shared if shape == y.shape[1:] else axes


def refuse(bad: EitherArray, message: str) -> None:
    if known(bad):
        place = np.unravel_index(int(bad.argmax()), bad.shape)
        raise BadPoint(message, list(map(int, place)))


def _usable_x(
    model: FitModel,
    p: Callable[[], EitherArray],
    dtype: np.dtype,
    x: XData,
    axes: PyTree,
    y: EitherArray,
    batch: bool,
) -> tuple[XData, EitherArray]:
    """Fill the entries of x that cannot be used, and make y NaN at their points.

    A column that the model does not read may hold anything.
    """
    named, treedef = jax.tree.leaves_with_path(x), jax.tree.structure(x)
    omit, flawed, ruined = model.options.omit, {}, set()
    for i, (_, leaf) in enumerate(named):
        if narrowing_harm(leaf, -1 if batch else None) is not None:
            ruined.add(i)
            flawed[i] = _ruined_columns(leaf, batch) | ~np.isfinite(leaf)
        elif is_array(leaf) and leaf.dtype.kind == "f":
            if not is_concrete(leaf) and omit:
                flawed[i] = jnp.isnan(leaf)
            elif is_concrete(leaf) and known(flags := ~library(leaf).isfinite(leaf)):
                flawed[i] = flags
    if not flawed:
        return copied(x, dtype), y

    own = [axis == 0 for axis in by_leaf(axes, x)]
    model_values = ModelValues(model, p(), copied(x, dtype), own)
    for leading in False, True:
        flaws = Flaws.of(model_values, flawed, y.shape[batch:], leading)
        gaps = flaws.points(model_values, y.shape)
        if not omit or not known(spread := flaws.spread(model_values, gaps, y)):
            break
    for i, read in flaws.reads.items():
        leaf, name = named[i][1], "xdata" + jax.tree_util.keystr(named[i][0])
        xp = library(leaf, read)
        if i in ruined and (not is_concrete(read) or known(read & np.isfinite(leaf))):
            check_narrowing(leaf, name, -1 if batch else None)
        refuse(read & xp.isinf(leaf), name + _INFINITE)
        if not omit:
            refuse(read, name + _GAP)
    x = jax.tree.unflatten(treedef, flaws.leaves)
    if not omit:
        # What is read, if that is known only at run time, must still spoil the fit.
        spoilt = functools.reduce(operator.or_, (read.any() for read in flaws.reads.values()))
        return x, y if is_concrete(spoilt) else jnp.where(spoilt, np.nan, y)
    refuse(
        spread,
        "xdata has gaps, and the model reads them for other points too, as for the one{}. Fill "
        "xdata, and make ydata NaN at the points to leave out.",
    )
    xp = library(gaps, y, spread)
    return x, xp.where(spread, np.inf, xp.where(gaps, np.nan, y))


def _ruined_columns(leaf: np.ndarray, batch: bool) -> np.ndarray:
    """Mark the lines of a matrix that float32 cannot hold, or all of any other array."""
    if leaf.ndim != 2 or batch:
        return np.ones(leaf.shape, bool)
    along = int(np.argmax(leaf.shape))
    lines = [narrowing_harm(line) is not None for line in np.moveaxis(leaf, along, 1)]
    return np.broadcast_to(np.expand_dims(lines, along), leaf.shape)


@in_either
def _whitener(covariance: Numbers) -> Numbers:
    xp = library(covariance)
    # In units of each point's own error, which NumPy's general solver needs.
    sizes = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))[..., None, :]
    factor = xp.linalg.cholesky(covariance / sizes / sizes.mT)
    return xp.tril(xp.linalg.inv(factor)) / sizes


def _whitening(sigma: Sigma, y: EitherArray, omit: bool, batch: bool) -> Sigma:
    matrix, by_row = sigma.values, sigma.by_row
    absent = library(y).isnan(y).reshape(*y.shape[:batch], matrix.shape[-1])
    if omit and (isinstance(absent, jax.core.Tracer) or known(absent)):
        what = "A covariance matrix in sigma, with the gaps of each row,"
        memory.require(
            4 * absent.size * len(matrix.T) * matrix.dtype.itemsize, what, "Fit in parts."
        )
        xp, apart = library(matrix, absent), absent[..., :, None] | absent[..., None, :]
        eye, matrix = (
            xp.broadcast_to(v, apart.shape)
            for v in (xp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix)
        )
        matrix, by_row = xp.where(apart, eye, matrix), batch
    refuse(
        ~_is_covariance(matrix),
        "sigma{} is a matrix, so it must be a covariance: symmetric and positive definite.",
    )
    return Sigma(_whitener(matrix), True, by_row)


def _is_positive(sigma: EitherArray) -> EitherArray:
    return (sigma.real > 0) & (sigma.imag > 0) if sigma.dtype.kind == "c" else sigma > 0


def read_points(
    model: FitModel,
    p: Callable[[], EitherArray],
    dtype: np.dtype,
    x: XData,
    axes: PyTree,
    y: EitherArray,
    sigma: Sigma,
    f_scale: ArrayLike,
    batch: bool,
) -> tuple[Points, Points]:
    """The points, and their batch axes. Values that are traced get a status instead of an error.

    The model is asked what it reads at the parameters `p()`.
    """
    # The fit keeps its data, which must not change if the user's buffers do.
    check_range(sigma.values if sigma.correlated else None, "sigma", dtype)
    y, values = copied((y, sigma.values), dtype)
    options, sigma, xp = model.options, sigma._replace(values=values), library(y)
    if xp is not np or not np.isfinite(np.asarray(y)).all():
        refuse(xp.isinf(y), "ydata" + _INFINITE)
        if not options.omit:
            refuse(xp.isnan(y), "ydata" + _GAP)
    x, y = _usable_x(model, p, dtype, x, axes, y, batch)
    if options.loss == "poisson":
        refuse(y < 0, "ydata is negative{}, but loss='poisson' is for counts.")
    if sigma.correlated:
        sigma = _whitening(sigma, y, options.omit, batch)
    elif values is not None and known(bad := ~_is_positive(values)):
        xp = library(y, bad)
        bad = xp.broadcast_to(bad, y.shape) & ~xp.isnan(y)
        refuse(bad, "sigma must be positive, but is not{}. To omit a point, make its ydata NaN.")
    return Points(y, sigma.values, x, f_scale), Points(0, 0 if sigma.by_row else None, axes, None)
