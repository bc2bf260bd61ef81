"""A call of `curve_fit`, checked and put in one form."""

from collections.abc import Mapping, Sequence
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
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.internals import is_transformed
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_concrete
from conic_jax._inputs.arrays import as_numbers, in_dtype, known
from conic_jax._inputs.containers import Units, as_inputs, has_integers
from conic_jax._inputs.narrowing import check_range
from conic_jax._inputs.precision import float32_would_change
from conic_jax._inputs.tables import on_pandas
from conic_jax._inputs.units import in_own_unit, in_units
from conic_jax._lm.losses import OF_EVENTS
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.agreement import agree, has_disagreed
from conic_jax._numpy.direct import Form
from conic_jax._numpy.function import Example
from conic_jax._problem.bounds import two_sides
from conic_jax._problem.statements import Statements
from conic_jax._run.squares.called import LARGE
from conic_jax._run.squares.sharing import MOST_ROWS_ON_HOST

from . import events, gaps, parameters, points, priors, ready, ties
from .cubes import Cube
from .events import Events
from .model import FitModel, FitOptions, Points
from .parameters import P0, Sides
from .ready import ReadyModel
from .snapshot import Snapshot, Version, composed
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
    ties: Mapping[str, UserCallable] | None
    priors: Mapping[str, PyTree] | None
    shared: Which = None


class GivenLoss(NamedTuple):
    """The arguments of a fit that say how a misfit counts. Only a fit to events has a `total`."""

    loss: str | UserCallable
    f_scale: ArrayLike
    absolute_sigma: bool
    errors: str = "expected"
    total: UserCallable | None = None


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

    @property
    def of_events(self) -> bool:
        first = self.data.x[0] if type(self.data.x) is list and self.data.x else self.data.x
        return isinstance(first, Events)

    def composed(self, unknowns: Unknowns) -> UserCallable:
        loss, total = self.measure.loss, self.measure.total
        return composed(self.function, unknowns.names, loss, unknowns.ties, total)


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


def check_options(given: Call) -> None:
    if not callable(given.model):
        raise TypeError(f"model must be callable, not {type(given.model).__name__}.")
    if given.data.nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {given.data.nan_policy!r}.")
    if given.measure.loss == "poisson" and given.data.sigma is not None:
        raise ValueError("loss='poisson' takes its errors from the counts. Drop sigma.")
    if given.measure.errors not in ("expected", "observed"):
        raise ValueError(f"errors must be 'expected' or 'observed', not {given.measure.errors!r}.")
    if given.measure.errors == "observed" and given.measure.loss != "poisson":
        raise ValueError("errors='observed' is for loss='poisson'. Drop it.")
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
    if options.observed and (options.shared or options.constrained):
        raise ValueError(
            "errors='observed' cannot be combined with shared or constraints. Drop it."
        )
    if options.tied and callable(given.jac):
        raise ValueError("ties cannot be combined with jac. Drop jac, which is not needed.")
    if options.is_tied[list(options.shared)].any():
        raise ValueError("shared names a tied parameter. Share those that it follows instead.")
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
    p0 = (
        ready.completed(p0, model)
        if isinstance(model, ReadyModel)
        else ties.named_in(p0, given.parameters.ties, model)
    )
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
    tied = ties.read(given.parameters.ties, names)
    if isinstance(model, ReadyModel):
        start, bounds = ready.restricted(model, ties.followed(start, names, tied), bounds, shared)
    beliefs = priors.read(given.parameters.priors, names, [v[0] for v in tied], rows, dtype, plain)
    return Unknowns(names, start, bounds, shared, tied, beliefs)


def quiet_model(given: Call, unknowns: Unknowns, x: XData, lead: Lead = Lead.JAX) -> FitModel:
    """The model for one curve's x, to ask what it does. It warns of nothing."""
    example = Example(unknowns.example(), x, unknowns.box)
    options = FitOptions(unknowns.names, is_complex=True)
    function = adapted(
        given.composed(unknowns), unknowns.names, example, None, lead, compared=False
    )
    return FitModel(function, None, None, options)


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
    _check_combination(given, options)
    rho = adapted_loss(
        given.measure.loss, traceable, curve.size * (1 + is_complex), dtype, loss_name
    )
    model = FitModel(
        traceable, jac and adapted_like(traceable, jac, names, example, jac_name), rho, options
    )
    if options.loss == "extended" and first:
        _check_events_apart(given, unknowns, first_x)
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


def _check_events_apart(given: Call, unknowns: Unknowns, x: Events) -> None:
    """Refuse a rate that would notice the point which is added for the total."""
    p, plain = unknowns.generic(), given._replace(measure=given.measure._replace(total=None))
    if not is_concrete((x, unknowns.start)) or is_transformed() or np.size(x.is_total) < 2:
        return

    def values(x: Events) -> np.ndarray:
        leaves, model = jax.tree.leaves(x), quiet_model(plain, unknowns, x, Lead.HOST)
        return np.ravel(gaps.ModelValues(model, p, x, [False] * len(leaves))(leaves))

    own = values(events.without_total(x))
    if not agree(values(x)[:-1], own, float(np.finfo(p.dtype).eps)):
        raise ValueError(
            "logpdf must give each event a value that depends on no other, nor on their number. "
            "Pass what it takes from all of them as a constant."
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
