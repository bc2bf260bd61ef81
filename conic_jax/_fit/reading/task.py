"""A call of `curve_fit`, checked and put in one form."""

from typing import NamedTuple

import jax
import numpy as np

from conic_jax._calls import constraints
from conic_jax._calls.in_axes import first_member
from conic_jax._calls.residuals import adapted_like, adapted_loss, read_jacobian, read_loss
from conic_jax._core.aliases import (
    EitherArray,
    PyTree,
    Unit,
    XData,
)
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.libraries import library
from conic_jax._inputs.arrays import as_numbers, in_dtype, known
from conic_jax._inputs.containers import Units, as_inputs, has_integers
from conic_jax._inputs.tables import on_pandas
from conic_jax._inputs.units import in_own_unit, in_units
from conic_jax._lm.losses import OF_EVENTS
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.agreement import has_disagreed
from conic_jax._numpy.direct import Form
from conic_jax._numpy.function import Example
from conic_jax._problem.statements import Statements
from conic_jax._run.squares.called import LARGE
from conic_jax._run.squares.sharing import MOST_ROWS_ON_HOST

from . import gaps, parameters, points, priors, ties
from .call import (
    Call,
    check_combination,
    check_events_apart,
    check_options,
    quiet_model,
    read_unknowns,
)
from .cubes import Cube
from .model import FitModel, FitOptions, Points
from .parameters import Sides
from .ready import ReadyModel
from .snapshot import Snapshot, Version
from .unknowns import Unknowns
from .x_errors import with_x_errors


class Arrays(NamedTuple):
    """The data as plain numbers, in rows. `x_axes` is None if the model must show them.

    If these are only some of the rows, `rows` counts all.
    """

    x: XData
    y: EitherArray
    sigma: PyTree
    sigma_x: PyTree
    y_unit: Unit
    x_units: Units
    stacked: bool
    x_axes: PyTree = None
    rows: int | None = None


class Task(NamedTuple):
    """A checked call. `rows` is None for one fit. A `ready` model guesses each NaN in `start`."""

    model: FitModel
    points: Points
    axes: Points | None
    start: EitherArray
    bounds: Sides | None
    rows: int | None
    saved: Snapshot
    ready: ReadyModel | None
    constraints: Statements | None


class TooFewPoints(ValueError, TypeError):
    """There are fewer points than parameters. SciPy raises a `TypeError` for that."""


@leniently
def _check_count(task: Task) -> None:
    """Refuse too few points. A row of a batch that has too many gaps gets a status instead."""
    y, bounds, options = task.points.y, task.bounds, task.model.options
    untied = ~options.is_tied
    free = untied if bounds is None else bounds[0] < bounds[1]
    free = free & np.broadcast_to(untied, free.shape)
    free = free.sum(axis=-1) - (0 if task.points.priors is None else task.points.priors.count)
    given = y.size - library(y).isnan(y).sum() if task.rows is None else np.prod(y.shape[1:])
    few = library(given, free).asarray(given * (1 + options.is_complex) < free)
    if known(few) and not known(~few) and not (options.shared or options.constrained):
        raise TooFewPoints(
            f"ydata has {int(given)} points, fewer than the {int(np.min(free))} parameters to fit. "
            "Add points, or fix parameters by equal bounds."
        )


def _lead(given: Call, arrays: Arrays, unknowns: Unknowns, batch: bool) -> Lead:
    """Choose what runs the loop, by the call and its sizes alone, so that its digits repeat."""
    inputs = (arrays[:4], unknowns.start, unknowns.bounds, unknowns.priors, given.measure.f_scale)
    y = arrays.y
    if given.parameters.constraints or not (given.eager and is_eager(inputs)) or y.size == 0:
        return Lead.JAX
    few = not batch or (unknowns.shared and (arrays.rows or len(y)) <= MOST_ROWS_ON_HOST)
    return Lead.HOST if few and y.size * unknowns.names.size < LARGE else Lead.EITHER


def task_for(given: Call, arrays: Arrays, unknowns: Unknowns, batch: bool, first: bool) -> Task:
    """Make the task for these arrays. Only the `first` of a call warns if it runs on the host."""
    (x, y), names, dtype = arrays[:2], unknowns.names, unknowns.start.dtype
    points.check_y(y, batch)
    function, jac = given.composed(unknowns), read_jacobian(given.jac)
    f_scale = in_units(
        given.measure.f_scale, "f_scale", [arrays.y_unit] if given.data.sigma is None else []
    )
    others = OF_EVENTS if given.of_events else ["poisson"]
    f_scale, start = read_loss(given.measure.loss, f_scale, *others), unknowns.example()
    rows = len(y) if batch else None

    def shape_for(x: XData) -> tuple[int, ...]:
        x = in_dtype(x, dtype)
        return jax.eval_shape(lambda p: quiet_model(given, unknowns, x)(x, p), start).shape

    if y.ndim == 0 and (shape := shape_for(x)):  # As in SciPy, one number serves all points.
        y = library(y).broadcast_to(y, shape)
    x_axes = arrays.x_axes
    if x_axes is None:
        x_axes = points.x_axes(shape_for, x, y) if batch else jax.tree.map(lambda _: None, x)
    first_x = gaps.without_nans(in_dtype(first_member((x,), (x_axes,))[0], dtype))
    example, is_complex = Example(start, first_x, unknowns.box), y.dtype.kind == "c"
    of_values = np.promote_types(dtype, np.complex64) if is_complex else dtype
    curve = jax.ShapeDtypeStruct(y.shape[batch:], of_values)
    name, jac_name, loss_name = ("model", "jac", "loss") if first else (None,) * 3
    try:
        lead = _lead(given, arrays, unknowns, batch)
        traceable = adapted(
            function,
            names,
            example,
            name,
            lead,
            Form.of(curve),
            arrays.y_unit,
            compared=lead is Lead.JAX,
        )
    except (TypeError, IndexError, AttributeError):
        if arrays.x_axes is not None or (task := _with_other_xdata(given, arrays, batch)) is None:
            raise
        return task

    sigma = points.read_sigma(arrays.sigma, y, rows, is_complex or arrays.x_axes is not None)
    guesses = given.model if isinstance(given.model, ReadyModel) else None
    kind = "robust" if callable(given.measure.loss) else given.measure.loss
    options = FitOptions(
        parameters=names,
        loss=kind,
        omit=given.data.nan_policy == "omit",
        correlated=sigma.correlated,
        scaled=not given.measure.absolute_sigma and kind != "poisson",
        is_complex=is_complex,
        shared=unknowns.shared,
        constrained=bool(given.parameters.constraints),
        tied=tuple(name for name, *_ in unknowns.ties),
        observed=given.measure.errors == "observed" or given.of_events,
        terms=guesses._terms if guesses else (),
        peaks=guesses._peaks if guesses else (),
    )
    check_combination(given, options)
    rho = adapted_loss(
        given.measure.loss, traceable, curve.size * (1 + is_complex), dtype, loss_name
    )
    model = FitModel(
        traceable, jac and adapted_like(traceable, jac, names, example, jac_name), rho, options
    )
    if options.loss == "extended" and first:
        check_events_apart(given, unknowns, first_x)
    data, axes = points.read_points(
        model, unknowns.generic, dtype, x, x_axes, y, sigma, f_scale, batch
    )
    if arrays.sigma_x is not None:
        one = unknowns.generic(), first_x
        data, axes = with_x_errors(arrays.sigma_x, model, one, data, axes, rows)

    if (beliefs := unknowns.priors) is not None:
        if unknowns.shared:
            beliefs = priors.counted_once(beliefs, unknowns.shared, data.y, first)
        data = data._replace(priors=beliefs)
        axes = axes._replace(priors=0 if beliefs.means.ndim == 2 else None)
    return Task(
        model=model,
        points=data,
        axes=axes if batch else None,
        start=unknowns.start,
        bounds=unknowns.bounds,
        rows=rows,
        saved=_snapshot(given, arrays, unknowns, options),
        ready=guesses,
        constraints=_statements(given, unknowns),
    )


def _snapshot(given: Call, arrays: Arrays, unknowns: Unknowns, options: FitOptions) -> Snapshot:
    def version(function: object) -> Version | None:
        return Version.of(function) if callable(function) else None

    return Snapshot(
        model=Version.of(given.function),
        jac=version(given.jac),
        loss=version(given.measure.loss),
        total=version(given.measure.total),
        ties=tuple(Version.of(function) for _, function, _ in unknowns.ties),
        components=version(
            given.model._components if isinstance(given.model, ReadyModel) else None
        ),
        options=options,
        units=arrays.x_units,
        stacked=arrays.stacked,
        y_unit=arrays.y_unit,
        distrusted=has_disagreed(),
    )


def _statements(given: Call, unknowns: Unknowns) -> Statements | None:
    """The constraints, which get the parameters, and neither the points nor the model."""
    names, items = unknowns.names, given.parameters.constraints
    if not items:
        return None
    if unknowns.ties and any(item.own is not None for item in items):
        raise ValueError("ties cannot be combined with SciPy's constraints. Use a Constraint.")
    items = [
        v._replace(fun=ties.in_constraint(v.fun, names, unknowns.ties)) if v.own is None else v
        for v in items
    ]
    return constraints.statements(
        items,
        Example(unknowns.example(), (), unknowns.box),
        2,
        lambda function: parameters.WithoutX.of(function, names, "A constraint"),
    )


def _with_other_xdata(given: Call, arrays: Arrays, batch: bool) -> Task | None:
    """Try again with xdata nearer to its first form, after the model failed on plain floats."""
    if arrays.stacked and has_integers(
        as_inputs(given.data.x, "xdata", {}, batch, False), arrays.x
    ):
        return read(given, batch, stacked=False)[0]  # The model may index with them.
    if hasattr(given.data.x, "iloc") and not hasattr(given.model, "_takes_arrays"):
        jac = on_pandas(given.jac, given.data.x) if callable(given.jac) else given.jac
        given = given._replace(model=on_pandas(given.model, given.data.x), jac=jac)
        return read(given, batch, arrays.stacked)[0]
    return None


def read(given: Call, batch: bool, stacked: bool = True) -> tuple[Task, Cube | None]:
    """Check a call whose ydata is one array. Unless `stacked`, a sequence in xdata stays one."""
    check_options(given)
    (ydata, y_unit), x_units = in_own_unit(given.data.y, "ydata"), Units()
    x = as_inputs(given.data.x, "xdata", x_units, batch, stacked)
    y = as_numbers(ydata, "ydata", complex_too=True)
    cube = None if given.data.axis is None else Cube.of(y.shape, given.data.axis)
    sigma = points.plain_sigma(given.data.sigma, y_unit, cube.curve if cube else y.shape[batch:])
    sigma_x = in_units(given.data.sigma_x, "sigma_x", list(x_units.values()))
    if cube is not None:
        x, y = cube.xdata(x), cube.rows(y)
        sigma, sigma_x = cube.errors(sigma, "sigma"), cube.errors(sigma_x, "sigma_x")
    rows = len(y) if batch and y.ndim else None
    unknowns = read_unknowns(given, y.dtype, rows, [y_unit, *x_units.values()], cube)
    arrays = Arrays(x, y, sigma, sigma_x, y_unit, x_units, stacked)
    try:
        task = task_for(given, arrays, unknowns, batch, first=True)
    except points.BadPoint as error:
        raise error.moved(cube.place) if cube else error from None
    _check_count(task)
    return task, cube
