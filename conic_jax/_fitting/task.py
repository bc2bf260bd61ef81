"""A call of `curve_fit`, checked and put in one form."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._api import call, memory
from .._api.batch import solve_many
from .._api.least_squares import squares_settings
from .._api.members import first_member
from .._api.minimize import solve_one
from .._api.residuals import adapted_loss, read_jacobian, read_loss
from .._data.arrays import in_dtype, known
from .._data.narrowing import check_range
from .._data.tables import on_pandas
from .._data.trees import Units, as_inputs, has_integers
from .._data.units import in_own_unit, in_units
from .._numerics.host import library
from .._numerics.trees import is_concrete
from .._numpy.hosting import Form
from .._numpy.ways import Example, adapted
from .._problem.closures import stamp_of
from . import curve, gaps, parameters, points, scale
from .assessment import Assess, Assessment
from .curve import Model, Points, Rules
from .kept import Kept, Version


class Task(NamedTuple):
    """A checked call. `rows` is None for one fit."""

    model: Model
    points: Points
    axes: Points | None
    start: Any
    bounds: tuple[Any, Any] | None
    rows: int | None
    kept: Kept

    def solve(self, options: dict[str, Any], progress: bool, start: Any) -> Assessment:
        options = dict(options, bounds=self.bounds, progress=progress)
        maxiter, history = map(options.pop, ("maxiter", "history"))
        review = Assess(self.model.rules)
        inputs = squares_settings(None, maxiter, history, review), curve.terms, start
        args, unit = (self.points, self.model), self.points.unit
        if self.rows is None:
            known_unit = unit is not None and is_concrete(unit)
            shown = (
                functools.partial(scale.in_users_units, unit=np.asarray(unit))
                if known_unit
                else None
            )
            fit = solve_one(*inputs, args, **options, shown=shown)
        else:
            axes = 0 if start.ndim == 2 else None, self.axes, None
            fit = solve_many(*inputs, args, axes, **options)
        return fit if unit is None else scale.restored(fit, unit, self.model.rules)


def _check_count(y: Any, size: int, bounds: Any, batch: bool) -> None:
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

    model: Any
    xdata: Any
    ydata: Any
    p0: Any
    sigma: Any
    absolute_sigma: Any
    bounds: Any
    loss: Any
    f_scale: Any
    nan_policy: Any
    jac: Any
    observed: bool  # Whether a callback is shown each trial.


def _first(rows: Any) -> Any:
    """The first row of parameters, as an example."""
    return first_member((rows,), 0 if rows.ndim == 2 else None)[0]


def _box(bounds: tuple[Any, Any] | None) -> np.ndarray | None:
    """The widest bounds of any row, if they are known."""
    if bounds is None or not is_concrete(bounds):
        return None
    lower, upper = map(np.atleast_2d, bounds)
    return np.stack([lower.min(axis=0), upper.max(axis=0)]).astype(float)


def _generic(start: Any, box: np.ndarray | None) -> Any:
    """Beside the start, where no parameter is zero and so hides a term."""
    start = np.asarray(start) if is_concrete(start) else np.ones(start.shape, start.dtype)
    moved = np.where(start == 0, 0.01, start)
    return (moved if box is None else np.clip(moved, *box)).astype(start.dtype)


def read(given: Call, batch: bool, stacked: bool = True) -> Task:
    function, loss = given.model, given.loss
    if not callable(function):
        raise TypeError(f"model must be callable, not {type(function).__name__}.")
    if given.nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {given.nan_policy!r}.")
    ydata, unit = in_own_unit(given.ydata, "ydata")
    f_scale = read_loss(
        loss, in_units(given.f_scale, "f_scale", [unit] * (given.sigma is None)), "poisson"
    )
    if loss == "poisson" and given.sigma is not None:
        raise ValueError("loss='poisson' takes its errors from the counts. Drop sigma.")
    scaled = not call.read_flag(given.absolute_sigma, "absolute_sigma") and loss != "poisson"

    units: Units = {}
    x, y = as_inputs(given.xdata, "xdata", units, batch, stacked), points.read_y(ydata, batch)
    rows, known_units = len(y) if batch else None, [unit, *units.values()]
    names, start = parameters.read_p0(function, in_units(given.p0, "p0", known_units), rows)
    bounds = parameters.read_bounds(in_units(given.bounds, "bounds", known_units), names, rows)
    start = parameters.default_start(names.size, bounds) if start is None else start
    dtype = np.dtype(np.float32 if y.dtype == start.dtype == np.float32 else jnp.result_type(float))
    check_range(start, "p0", dtype)
    memory.check_covariance("p0", names.size, dtype.itemsize, rows or 1)
    start, stamp, jac = in_dtype(start, dtype), stamp_of(function), read_jacobian(given.jac)
    first, box = _first(start), functools.partial(_box, bounds)

    def shape_for(x: Any) -> tuple[int, ...]:
        x = in_dtype(x, dtype)
        quiet = adapted(function, names, Example(first, x, box), None, stamp=stamp)
        return jax.eval_shape(lambda p: jnp.asarray(quiet(p, x)), first).shape

    if y.ndim == 0 and (shape := shape_for(x)):  # As in SciPy, one number serves all points.
        y = library(y).broadcast_to(y, shape)
    axes = points.x_axes(shape_for, x, y) if batch else jax.tree.map(lambda _: None, x)
    example = Example(
        first, gaps.without_nans(in_dtype(first_member((x,), (axes,))[0], dtype)), box
    )
    form = Form.of(jax.ShapeDtypeStruct(y.shape[batch:], dtype))
    try:
        adapter = adapted(function, names, example, "model", form, unit, stamp)
    except (TypeError, IndexError, AttributeError):
        if stacked and has_integers(as_inputs(given.xdata, "xdata", {}, batch, False), x):
            return read(given, batch, stacked=False)  # The model may index with them.
        if hasattr(given.xdata, "iloc") and not hasattr(function, "_takes_arrays"):
            rebuilt = (v and on_pandas(v, given.xdata) for v in (function, jac))
            return read(given._replace(model=next(rebuilt), jac=next(rebuilt)), batch, stacked)
        raise

    sigma = points.read_sigma(given.sigma, unit, y, rows)
    kind = "robust" if callable(loss) else loss
    rules = Rules(names, kind, given.nan_policy == "omit", sigma.correlated, scaled)
    loss = adapted_loss(loss, lambda: math.prod(y.shape[batch:]), dtype)
    model = Model(adapter, jac and adapted(jac, names, example, "jac"), loss, rules)
    data, axes = points.read_points(
        model, lambda: _generic(first, box()), dtype, x, axes, y, sigma, f_scale, batch
    )
    _check_count(data.y, names.size, bounds, batch)
    # A callback is shown the user's units, which it can be only if they are one known number.
    if not given.observed or (not batch and is_concrete(data)):
        data, axes = scale.with_units(data, axes, rules, batch)
    versions = Version.of(function, stamp), jac and Version.of(jac, stamp_of(jac))
    own_loss = Version.of(given.loss, stamp_of(given.loss)) if callable(loss) else None
    kept = Kept(*versions, own_loss, rules, units, stacked)
    return Task(model, data, axes if batch else None, start, bounds, rows, kept)
