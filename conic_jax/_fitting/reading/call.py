"""A call of `curve_fit`, checked and put in one form."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..._api import call, memory
from ..._api.members import first_member
from ..._api.residuals import adapted_loss, read_jacobian, read_loss
from ..._data.arrays import in_dtype, known
from ..._data.narrowing import check_range
from ..._data.tables import on_pandas
from ..._data.trees import Units, as_inputs, has_integers
from ..._data.units import in_own_unit, in_units
from ..._numerics.aliases import ArrayInput, Bounds, EitherArray, Unit, UserCallable, XData
from ..._numerics.host import library
from ..._numerics.trees import is_concrete
from ..._numpy.adapting import Example, adapted
from ..._numpy.hosting import Form
from ..._problem.closures import fingerprint_of
from . import gaps, parameters, points
from .model import FitOptions, Model, Points
from .parameters import P0, Parameters
from .saved import SavedModel, Version


class Task(NamedTuple):
    """A checked call. `rows` is None for one fit."""

    model: Model
    points: Points
    axes: Points | None
    start: EitherArray
    bounds: tuple[EitherArray, EitherArray] | None
    rows: int | None
    saved: SavedModel


def _check_count(
    y: EitherArray, size: int, bounds: tuple[EitherArray, EitherArray] | None, batch: bool
) -> None:
    """A row of a batch that has too many gaps gets a status instead."""
    free = size if bounds is None else (bounds[0] < bounds[1]).sum(axis=-1)
    given = np.prod(y.shape[1:]) if batch else y.size - library(y).isnan(y).sum()
    few = library(given, free).asarray(given < free)
    if known(few) and not known(~few):
        raise TooFewPoints(
            f"ydata has {int(given)} points, fewer than the {int(np.min(free))} parameters to fit. "
            "Add points, or fix parameters by equal bounds."
        )


class TooFewPoints(ValueError, TypeError):
    """SciPy raises the second."""


class Call(NamedTuple):
    """The user's arguments that make up a task."""

    model: UserCallable
    xdata: XData
    ydata: ArrayInput
    p0: P0
    sigma: ArrayInput | None
    absolute_sigma: bool
    bounds: Bounds
    loss: str | UserCallable
    f_scale: ArrayLike
    nan_policy: str | None
    jac: str | UserCallable | None


def _first(rows: EitherArray) -> EitherArray:
    """The first row of parameters, as an example."""
    return first_member((rows,), 0 if rows.ndim == 2 else None)[0]


def _box(bounds: tuple[EitherArray, EitherArray] | None) -> np.ndarray | None:
    """The widest bounds of any row, if they are known."""
    if bounds is None or not is_concrete(bounds):
        return None
    lower, upper = map(np.atleast_2d, bounds)
    return np.stack([lower.min(axis=0), upper.max(axis=0)]).astype(float)


def _generic(start: EitherArray, box: np.ndarray | None) -> np.ndarray:
    """Beside the start, where no parameter is zero and so hides a term."""
    start = np.asarray(start) if is_concrete(start) else np.ones(start.shape, start.dtype)
    moved = np.where(start == 0, 0.01, start)
    return (moved if box is None else np.clip(moved, *box)).astype(start.dtype)


def _check_options(given: Call) -> None:
    if not callable(given.model):
        raise TypeError(f"model must be callable, not {type(given.model).__name__}.")
    if given.nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {given.nan_policy!r}.")
    if given.loss == "poisson" and given.sigma is not None:
        raise ValueError("loss='poisson' takes its errors from the counts. Drop sigma.")
    call.read_flag(given.absolute_sigma, "absolute_sigma")


def _read_start(
    given: Call, y: EitherArray, rows: int | None, units: list[Unit]
) -> tuple[Parameters, EitherArray, tuple[EitherArray, EitherArray] | None]:
    """The parameters, their start in the dtype of the fit, and their bounds."""
    names, start = parameters.read_p0(given.model, in_units(given.p0, "p0", units), rows)
    bounds = parameters.read_bounds(in_units(given.bounds, "bounds", units), names, rows)
    start = parameters.default_start(names.size, bounds) if start is None else start
    dtype = np.dtype(np.float32 if y.dtype == start.dtype == np.float32 else jnp.result_type(float))
    check_range(start, "p0", dtype)
    memory.check_covariance("p0", names.size, dtype.itemsize, rows or 1)
    return names, in_dtype(start, dtype), bounds


def _with_other_xdata(given: Call, x: XData, batch: bool, stacked: bool) -> Task | None:
    """For a model that failed on plain floats: the task with xdata nearer to its first form."""
    if stacked and has_integers(as_inputs(given.xdata, "xdata", {}, batch, False), x):
        return read(given, batch, stacked=False)  # The model may index with them.
    if hasattr(given.xdata, "iloc") and not hasattr(given.model, "_takes_arrays"):
        jac = on_pandas(given.jac, given.xdata) if callable(given.jac) else given.jac
        given = given._replace(model=on_pandas(given.model, given.xdata), jac=jac)
        return read(given, batch, stacked)
    return None


def read(given: Call, batch: bool, stacked: bool = True) -> Task:
    """Check the call. Unless it is `stacked`, a sequence in xdata stays one."""
    _check_options(given)
    function, jac = given.model, read_jacobian(given.jac)
    ydata, y_unit = in_own_unit(given.ydata, "ydata")
    f_scale = in_units(given.f_scale, "f_scale", [y_unit] if given.sigma is None else [])
    f_scale = read_loss(given.loss, f_scale, "poisson")

    x_units: Units = {}
    x, y = as_inputs(given.xdata, "xdata", x_units, batch, stacked), points.read_y(ydata, batch)
    rows = len(y) if batch else None
    names, start, bounds = _read_start(given, y, rows, [y_unit, *x_units.values()])
    first, box, dtype = _first(start), functools.partial(_box, bounds), start.dtype
    fingerprint = fingerprint_of(function)

    def shape_for(x: XData) -> tuple[int, ...]:
        x = in_dtype(x, dtype)
        quiet = adapted(function, names, Example(first, x, box), None, fingerprint=fingerprint)
        return jax.eval_shape(lambda p: jnp.asarray(quiet(p, x)), first).shape

    if y.ndim == 0 and (shape := shape_for(x)):  # As in SciPy, one number serves all points.
        y = library(y).broadcast_to(y, shape)
    x_axes = points.x_axes(shape_for, x, y) if batch else jax.tree.map(lambda _: None, x)
    first_x = gaps.without_nans(in_dtype(first_member((x,), (x_axes,))[0], dtype))
    example, curve = Example(first, first_x, box), jax.ShapeDtypeStruct(y.shape[batch:], dtype)
    try:
        traceable = adapted(function, names, example, "model", Form.of(curve), y_unit, fingerprint)
    except (TypeError, IndexError, AttributeError):
        if (task := _with_other_xdata(given, x, batch, stacked)) is None:
            raise
        return task

    sigma = points.read_sigma(given.sigma, y_unit, y, rows)
    kind = "robust" if callable(given.loss) else given.loss
    scaled = not given.absolute_sigma and kind != "poisson"
    options = FitOptions(names, kind, given.nan_policy == "omit", sigma.correlated, scaled)
    loss = adapted_loss(given.loss, lambda: curve.size, dtype)
    model = Model(traceable, jac and adapted(jac, names, example, "jac"), loss, options)
    data, axes = points.read_points(
        model, lambda: _generic(first, box()), dtype, x, x_axes, y, sigma, f_scale, batch
    )
    _check_count(data.y, names.size, bounds, batch)

    others = (Version.of(v, fingerprint_of(v)) if callable(v) else None for v in (jac, given.loss))
    versions = Version.of(function, fingerprint), next(others), next(others)
    saved = SavedModel(*versions, options, x_units, stacked)
    return Task(model, data, axes if batch else None, start, bounds, rows, saved)
