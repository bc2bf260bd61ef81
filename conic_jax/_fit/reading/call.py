"""The arguments of a fit as they were given, their checks, and the parameters that they state."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from conic_jax._calls import arguments, constraints, memory
from conic_jax._calls.keywords import Which
from conic_jax._core.aliases import (
    ArrayInput,
    Bounds,
    PyTree,
    Unit,
    UserCallable,
    XData,
)
from conic_jax._core.internals import is_transformed
from conic_jax._core.trees import is_concrete
from conic_jax._inputs.arrays import in_dtype
from conic_jax._inputs.labels import check_same_order
from conic_jax._inputs.narrowing import check_range
from conic_jax._inputs.precision import float32_would_change
from conic_jax._inputs.units import in_units
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.agreement import agree
from conic_jax._numpy.function import Example
from conic_jax._problem.bounds import two_sides

from . import events, gaps, parameters, priors, ready, ties
from .cubes import Cube
from .events import Events
from .model import FitModel, FitOptions
from .parameters import P0
from .ready import ReadyModel
from .snapshot import composed
from .unknowns import Unknowns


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
    x, y, sigma, sigma_x, *_ = given.data
    for name, other in {"xdata": x, "sigma": sigma, "sigma_x": sigma_x}.items():
        check_same_order(y, "ydata", other, name)


def check_combination(given: Call, options: FitOptions) -> None:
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


def check_events_apart(given: Call, unknowns: Unknowns, x: Events) -> None:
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
