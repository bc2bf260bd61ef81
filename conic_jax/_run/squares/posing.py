"""A sum of squares as its caller states it, and from there to what the engine takes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.context import on_present_mesh, vary
from conic_jax._core.internals import varying
from conic_jax._core.libraries import in_float64, library
from conic_jax._core.trees import constant, record, static, with_data
from conic_jax._linalg.lanes import some
from conic_jax._linalg.vectors import is_double, replicate
from conic_jax._lm import losses
from conic_jax._lm.records import Descent, Rules
from conic_jax._lm.rounding import least_cost
from conic_jax._numpy.direct import Direct
from conic_jax._numpy.function import Adapted
from conic_jax._problem.box import as_rows, has_room
from conic_jax._run.batches.members import Members
from conic_jax._run.batches.sharding import Placement, shard_by_shard
from conic_jax._trace.cache import traced

from .called import Called
from .problem import FitData, FitProblem
from .traced import Residuals, Traced, trace

# Up to so many parameters JᵀJ is formed, and with no more residuals than that up to the second.
_LARGEST_DENSE, _LARGEST_WIDE = 500, 2048
# Above this n, a J that must be held whole may have the second many entries.
_FEW, _LARGEST_JACOBIAN = 16, 2**25
# A step must promise this fraction of the cost, which leaves NIST's fits seven digits or more. In
# float32 it must promise the second fraction of one point's share, or 0.003 standard errors.
_TOLERANCE_IN_FLOAT64, _TOLERANCE = 1e-14, 1e-5


@record
class FitFunctions:
    """All that goes into a sum of squares but its arrays. `rest` has a mark in the place of each.

    Attributes:
        rho: The loss, if it is the user's function.
        supplied: Whether the user gave the Jacobian.
        is_fit: Whether the caller wants errors. Otherwise it wants the residuals.
    """

    residuals: Residuals
    rest: PyTree
    rho: Adapted | None
    loss: str = static()
    curve: tuple[int, ...] = static()
    gaps: bool = static()
    scaled: bool = static()
    supplied: bool = static()
    is_fit: bool = static()

    def filled(self, inputs: list[Any]) -> PyTree:
        return with_data(self.rest, inputs)


class FitLimits(NamedTuple):
    """When to stop. If a `fall` is given, so does a step that promises less of the cost."""

    gtol: Numbers
    maxiter: Numbers
    fall: Numbers = None


class _Loss(NamedTuple):
    """The user's ρ, as a function of z."""

    rho: Adapted

    @property
    def direct(self) -> Direct | None:
        return self.rho if isinstance(self.rho, Direct) else None

    def values(self, x: Numbers, rest: None) -> tuple[Numbers, None]:
        rows = library(x).asarray(self.rho(x, None))
        if rows.shape != (3, x.size):
            raise ValueError(
                f"loss must return ρ, ρ′ and ρ″ in shape {(3, x.size)}, not {rows.shape}."
            )
        return rows.ravel(), None

    def jacobian(self, x: Numbers, rest: None, size: int) -> None:
        return None


def _problem(functions: FitFunctions, function: Any, rho: Any) -> FitProblem:
    return FitProblem(
        function,
        rho,
        observed=None,
        count=None,
        loss=functions.loss,
        curve=functions.curve,
        gaps=functions.gaps,
        order=None,
        differentiable=False,
    )


def trace_one(functions: FitFunctions, data: FitData) -> FitProblem:
    axes = frozenset().union(*map(varying, jax.tree.leaves(data)))
    x = vary(on_present_mesh(replicate(jnp.asarray(data.x0))), axes)
    function = trace(functions.residuals, x, functions.filled(data.inputs), data.layout.eps)
    z = vary(jnp.ones(function.size, x.dtype), function.varying)
    rho = functions.rho and trace(_Loss(functions.rho), z, None, function.eps)
    return _problem(functions, function, rho)


def _trace_member(
    functions: FitFunctions, members: Members, placement: Placement | None
) -> FitProblem:
    if placement is None:
        return trace_one(functions, members.blank())
    found: list[FitProblem] = []
    shard_by_shard(lambda own: found.append(trace_one(functions, own.blank())), placement, members)
    return found[0]


def _trace(
    functions: FitFunctions, data: FitData | Members, placement: Placement | None
) -> FitProblem:
    """Trace the functions. Where the trace holds a leaf of theirs, it gets that leaf's index."""
    found = (
        trace_one(functions, data)
        if isinstance(data, FitData)
        else _trace_member(functions, data, placement)
    )
    places = {id(leaf): i for i, leaf in enumerate(jax.tree.leaves(functions))}
    return jax.tree.map(lambda v: places.get(id(v), v), found)


def traced_problem(
    functions: FitFunctions, data: FitData | Members, placement: Placement | None = None
) -> FitProblem:
    """Trace the functions to a problem, which has yet to be given its data."""
    found = traced(_trace, functions, data, placement)
    leaves = jax.tree.leaves(functions)
    return jax.tree.map(lambda v: leaves[v] if type(v) is int else v, found)


def called_problem(functions: FitFunctions, data: FitData) -> FitProblem:
    """The problem, with its data, for a function that is called as it is."""
    box = as_rows(data.box, data.x0.size)
    function = Called.of(
        functions.residuals, functions.filled(data.inputs), box, functions.supplied
    )
    rho = functions.rho and Called.of(_Loss(functions.rho), None, box, supplied=False)
    return dataclasses.replace(
        _problem(functions, function, rho), observed=in_float64(data.observed)
    )


def is_dense(functions: FitFunctions, function: Traced, n: int) -> bool:
    """Whether JᵀJ is formed. A fit's covariance is as large, and a J that is given is larger."""
    if functions.is_fit or functions.supplied or n <= _FEW:
        return True
    if function.size <= _LARGEST_DENSE:
        return n <= _LARGEST_WIDE
    return n <= _LARGEST_DENSE and function.size * n <= _LARGEST_JACOBIAN


def rules_of(functions: FitFunctions, function: Any, n: int, size: int, limits: FitLimits) -> Rules:
    """The engine's rules for a function of so many parameters and residuals."""
    wide = n > max(_FEW, size)
    has_gtol = limits.gtol is not None
    needs_gtol = has_gtol and limits.fall is None
    of_events = functions.loss in losses.OF_EVENTS  # Their cost is about 1 for each, times a scale.
    return Rules(
        eps=function.eps,
        scaled=functions.scaled or of_events,
        doubts_slopes=function.doubts_slopes,
        wide=wide,
        has_gtol=has_gtol,
        needs_gtol=needs_gtol,
        overstates=of_events,
    )


def _points_and_height(problem: FitProblem, data: FitData) -> tuple[Numbers, Numbers]:
    (y, weights, whitener, *_), xp = data.observed, library(*jax.tree.leaves(data.observed))
    heights = y if weights is None else y * weights
    if whitener is not None:
        heights = heights * xp.diagonal(whitener, axis1=-2, axis2=-1)
    # The weight of a count is the inverse of its root.
    other = xp.ones_like(heights) if problem.loss == "poisson" else heights
    # NumPy's product needs no second array, and on a GPU JAX's would keep three digits.
    height = np.einsum("...i,...i->...", heights, other) if xp is np else (heights * other).sum(-1)
    if xp is np and not np.isnan(height).any():
        return np.full(y.shape[:-1], y.shape[-1]), height
    return (y == y).sum(-1), xp.where(y == y, heights * other, 0).sum(-1)


def tolerance_of(eps: float, points: Numbers) -> Numbers:
    return _TOLERANCE_IN_FLOAT64 if is_double(eps) else _TOLERANCE / points


def task_of(
    problem: FitProblem,
    data: FitData,
    rows: int | None,
    limits: FitLimits,
    eps: float,
    dtype: np.dtype,
) -> Descent:
    """The first descent of one fit, or of each row with the rows last. The data are not padded."""
    data, limits = constant((data, limits))
    xp, n = library(*jax.tree.leaves((data, limits))), data.x0.shape[-1]
    lead = () if rows is None else (rows,)

    def scalar(v: Numbers) -> Numbers:
        return (
            xp.asarray(v).astype(dtype)[()]
            if rows is None
            else xp.broadcast_to(xp.asarray(v).astype(dtype), lead)
        )

    def vector(v: Numbers) -> Numbers:
        whole = xp.broadcast_to(xp.asarray(v).astype(dtype), (*lead, n))
        whole = whole if problem.order is None else whole[..., np.array(problem.order)]
        return np.ascontiguousarray(whole.T) if xp is np else whole.T

    x, lower, upper = map(vector, (data.x0, *(data.box or (-np.inf, np.inf))))
    points, height = map(scalar, _points_and_height(problem, data))
    if (priors := data.observed.priors) is not None:
        points = points + scalar(priors.count)
        height = height + scalar(((priors.means * priors.weights) ** 2).sum(-1))
    empty = some(~has_room(lower, upper))
    x = xp.where(empty, x, xp.clip(x, lower, upper))
    # A start of zero says nothing of its parameter's size. That may go with the data's, or not.
    unit = scalar(data.observed.unit)
    size = xp.where(x == 0, xp.sqrt(unit), abs(x))
    # The squared slopes of a start that is far below huge data must not underflow.
    size = xp.where(unit > 1, xp.maximum(size, unit * least_cost(dtype) ** 0.5), size)
    fall = xp.maximum(tolerance_of(eps, points), 0 if limits.fall is None else limits.fall)
    tolerance = scalar(fall if limits.gtol is None else limits.gtol)
    last = scalar(xp.where(empty | (points == 0), 0, limits.maxiter))
    return Descent(
        x=x,
        lower=lower,
        upper=upper,
        size=size,
        points=points,
        height=height,
        tolerance=tolerance,
        nit=scalar(-1),
        last=last,
        target=scalar(np.inf),
    )
