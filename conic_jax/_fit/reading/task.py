"""A call of `curve_fit`, checked and put in one form."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from conic_jax._calls import arguments, constraints, memory
from conic_jax._calls.in_axes import first_member
from conic_jax._calls.keywords import Which
from conic_jax._calls.residuals import adapted_like, adapted_loss, read_jacobian, read_loss
from conic_jax._core.aliases import (
    ArrayInput,
    Bounds,
    EitherArray,
    PyTree,
    Unit,
    UserCallable,
    XData,
)
from conic_jax._core.context import is_eager
from conic_jax._core.internals import is_transformed
from conic_jax._core.libraries import library
from conic_jax._inputs.arrays import as_numbers, in_dtype, known
from conic_jax._inputs.containers import Units, as_inputs, has_integers
from conic_jax._inputs.narrowing import check_range
from conic_jax._inputs.precision import float32_would_change
from conic_jax._inputs.tables import on_pandas
from conic_jax._inputs.units import in_own_unit, in_units
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.agreement import has_disagreed
from conic_jax._numpy.direct import Form
from conic_jax._numpy.function import Example
from conic_jax._problem.bounds import two_sides
from conic_jax._problem.statements import Statements
from conic_jax._run.squares.called import LARGE
from conic_jax._run.squares.sharing import MOST_ROWS_ON_HOST

from . import gaps, parameters, points, ready
from .cubes import Cube
from .model import FitModel, FitOptions, Points
from .parameters import P0, Sides
from .ready import ReadyModel
from .snapshot import Snapshot, Version
from .unknowns import Unknowns
from .x_errors import with_x_errors


class GivenData(NamedTuple):
    """The arguments of a fit that describe its data. Only a batch has an `axis`."""

    x: XData
    y: ArrayInput
    sigma: ArrayInput | None
    sigma_x: PyTree
    nan_policy: str | None
    axis: int | Sequence[int] | None = None


class GivenParameters(NamedTuple):
    """The arguments of a fit that describe its parameters. Only a batch has `shared` ones."""

    p0: P0
    bounds: Bounds
    constraints: list[constraints.Read]
    shared: Which = None


class GivenLoss(NamedTuple):
    """The arguments of a fit that say how a misfit counts."""

    loss: str | UserCallable
    f_scale: ArrayLike
    absolute_sigma: bool


class Call(NamedTuple):
    """The user's arguments that make up a task.

    It is `eager` unless one of the arguments that only steer the solver is traced.
    """

    model: UserCallable
    jac: str | UserCallable | None
    data: GivenData
    parameters: GivenParameters
    measure: GivenLoss
    eager: bool

    @property
    def function(self) -> UserCallable:
        return self.model._function if isinstance(self.model, ReadyModel) else self.model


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


def _check_count(task: Task) -> None:
    """Refuse too few points. A row of a batch that has too many gaps gets a status instead."""
    y, bounds, options = task.points.y, task.bounds, task.model.options
    free = options.parameters.size if bounds is None else (bounds[0] < bounds[1]).sum(axis=-1)
    given = y.size - library(y).isnan(y).sum() if task.rows is None else np.prod(y.shape[1:])
    few = library(given, free).asarray(given * (1 + options.is_complex) < free)
    if known(few) and not known(~few) and not (options.shared or options.constrained):
        raise TooFewPoints(
            f"ydata has {int(given)} points, fewer than the {int(np.min(free))} parameters to fit. "
            "Add points, or fix parameters by equal bounds."
        )


def check_options(given: Call) -> None:
    if not callable(given.model):
        raise TypeError(f"model must be callable, not {type(given.model).__name__}.")
    if given.data.nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {given.data.nan_policy!r}.")
    if given.measure.loss == "poisson" and given.data.sigma is not None:
        raise ValueError("loss='poisson' takes its errors from the counts. Drop sigma.")
    arguments.read_flag(given.measure.absolute_sigma, "absolute_sigma")


def _check_combination(given: Call, options: FitOptions) -> None:
    """Refuse the options that do not go together."""
    conflicts = {
        "loss='poisson'": options.loss == "poisson",
        "a covariance matrix in sigma": options.correlated,
    }
    if options.is_complex and (found := [k for k, v in conflicts.items() if v]):
        raise ValueError(
            f"Complex ydata cannot be combined with {found[0]}. Stack the real and imaginary parts."
        )
    if options.shared and options.constrained:
        raise ValueError(
            "shared cannot be combined with constraints. Write the tie into the model."
        )
    conflicts |= {"complex ydata": options.is_complex, "jac": callable(given.jac)}
    if given.data.sigma_x is not None and (found := [k for k, v in conflicts.items() if v]):
        raise ValueError(f"sigma_x cannot be combined with {found[0]}. Drop one of them.")


def read_unknowns(
    given: Call, of_y: np.dtype, rows: int | None, units: list[Unit], cube: Cube | None = None
) -> Unknowns:
    """The parameters, with their start in the dtype of the fit."""

    def plain(value: PyTree, name: str) -> PyTree:
        value = in_units(value, name, units)
        return value if cube is None else cube.by_parameter(value, name)

    model, p0 = given.model, plain(given.parameters.p0, "p0")
    p0 = ready.completed(p0, model) if isinstance(model, ReadyModel) else p0
    (names, start), bounds = parameters.read_p0(given.function, p0, rows), None
    if given.parameters.bounds is not None:
        lower, upper = two_sides(given.parameters.bounds)
        bounds = parameters.read_bounds(
            (plain(lower, "bounds"), plain(upper, "bounds")), names, rows
        )
    start = parameters.with_defaults(start, names, p0, bounds)
    single = of_y in (np.float32, np.complex64) and start.dtype == np.float32
    single = single and (is_transformed() or not float32_would_change(given.data.x))
    dtype = np.dtype(np.float32 if single else jnp.result_type(float))
    check_range(start, "p0", dtype)
    memory.check_covariance("p0", names.size, dtype.itemsize, rows or 1)
    start = in_dtype(start, dtype)
    shared = (
        ()
        if given.parameters.shared is None
        else parameters.places_of(given.parameters.shared, names.labels, "shared")
    )
    if isinstance(model, ReadyModel):
        start, bounds = ready.restricted(model, start, bounds, shared)
    return Unknowns(names, start, bounds, shared)


def quiet_model(given: Call, unknowns: Unknowns, x: XData) -> FitModel:
    """The model for one curve's x, to ask what it does. It warns of nothing."""
    example = Example(unknowns.example(), x, unknowns.box)
    options = FitOptions(unknowns.names, is_complex=True)
    function = adapted(given.function, unknowns.names, example, None, compared=False)
    return FitModel(function, None, None, options)


def _lead(given: Call, arrays: Arrays, unknowns: Unknowns, batch: bool) -> Lead:
    """Choose what runs the loop, by the call and its sizes alone, so that its digits repeat."""
    inputs = (arrays[:4], unknowns.start, unknowns.bounds, given.measure.f_scale)
    y = arrays.y
    if given.parameters.constraints or not (given.eager and is_eager(inputs)) or y.size == 0:
        return Lead.JAX
    few = not batch or (unknowns.shared and (arrays.rows or len(y)) <= MOST_ROWS_ON_HOST)
    return Lead.HOST if few and y.size * unknowns.names.size < LARGE else Lead.EITHER


def task_for(given: Call, arrays: Arrays, unknowns: Unknowns, batch: bool, warns: bool) -> Task:
    """Make the task for these arrays. Only one that `warns` says that it runs on the host."""
    (x, y), names, dtype = arrays[:2], unknowns.names, unknowns.start.dtype
    points.check_y(y, batch)
    function, jac = given.function, read_jacobian(given.jac)
    f_scale = in_units(
        given.measure.f_scale, "f_scale", [arrays.y_unit] if given.data.sigma is None else []
    )
    f_scale, first = read_loss(given.measure.loss, f_scale, "poisson"), unknowns.example()
    rows = len(y) if batch else None

    def shape_for(x: XData) -> tuple[int, ...]:
        x = in_dtype(x, dtype)
        return jax.eval_shape(lambda p: quiet_model(given, unknowns, x)(x, p), first).shape

    if y.ndim == 0 and (shape := shape_for(x)):  # As in SciPy, one number serves all points.
        y = library(y).broadcast_to(y, shape)
    x_axes = arrays.x_axes
    if x_axes is None:
        x_axes = points.x_axes(shape_for, x, y) if batch else jax.tree.map(lambda _: None, x)
    first_x = gaps.without_nans(in_dtype(first_member((x,), (x_axes,))[0], dtype))
    example, is_complex = Example(first, first_x, unknowns.box), y.dtype.kind == "c"
    of_values = np.promote_types(dtype, np.complex64) if is_complex else dtype
    curve = jax.ShapeDtypeStruct(y.shape[batch:], of_values)
    name, jac_name, loss_name = ("model", "jac", "loss") if warns else (None,) * 3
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
    )
    _check_combination(given, options)
    rho = adapted_loss(
        given.measure.loss, traceable, curve.size * (1 + is_complex), dtype, loss_name
    )
    model = FitModel(
        traceable, jac and adapted_like(traceable, jac, names, example, jac_name), rho, options
    )
    data, axes = points.read_points(
        model, unknowns.generic, dtype, x, x_axes, y, sigma, f_scale, batch
    )
    if arrays.sigma_x is not None:
        one = unknowns.generic(), first_x
        data, axes = with_x_errors(arrays.sigma_x, model, one, data, axes, rows)

    saved = Snapshot(
        model=Version.of(function),
        jac=Version.of(jac) if jac else None,
        loss=Version.of(given.measure.loss) if callable(given.measure.loss) else None,
        options=options,
        units=arrays.x_units,
        stacked=arrays.stacked,
        y_unit=arrays.y_unit,
        distrusted=has_disagreed(),
    )
    guesses = given.model if isinstance(given.model, ReadyModel) else None
    start, bounds, stated = unknowns.start, unknowns.bounds, None
    if (
        given.parameters.constraints
    ):  # They get the parameters, and neither the points nor the model.
        stated = constraints.statements(
            given.parameters.constraints,
            Example(first, (), unknowns.box),
            2,
            lambda function: parameters.WithoutX.of(function, names, "A constraint"),
        )
    return Task(model, data, axes if batch else None, start, bounds, rows, saved, guesses, stated)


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
        task = task_for(given, arrays, unknowns, batch, warns=True)
    except points.BadPoint as error:
        raise error.moved(cube.place) if cube else error from None
    _check_count(task)
    return task, cube
