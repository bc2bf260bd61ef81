"""Errors from the observed Hessian of a likelihood, in the place of those from JᵀJ."""

import dataclasses

import jax
import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.either import in_either
from conic_jax._core.libraries import at_hand, in_float64, in_precision, library
from conic_jax._core.status import Cause, Status
from conic_jax._core.trees import constant
from conic_jax._lm.losses import OF_EVENTS
from conic_jax._numpy import differences
from conic_jax._problem.box import as_rows, movable
from conic_jax._problem.objective import Point
from conic_jax._run.batches.members import Members
from conic_jax._run.squares import batch, descents, padding, posing, single
from conic_jax._run.squares.outcome import FitOutcome, Found
from conic_jax._run.squares.posing import FitFunctions
from conic_jax._run.squares.problem import FitData, FitProblem, padded
from conic_jax._run.squares.sensitivities import Cost
from conic_jax._run.squares.traced import Traced
from conic_jax._trace.cache import compiled

from . import hessian
from .covariance import Errors

# The negative log likelihood, the errors, whether the point is a minimum, and the gradient.
Inspection = tuple[Numbers, Errors, Numbers, Numbers]


@leniently
def _derivatives(
    problem: FitProblem, x: Numbers, tidy: bool = False
) -> tuple[Numbers, Numbers, Numbers]:
    cost = Cost.of(problem, tidy)
    return cost.value(x), cost.gradient(x), cost.hessian(x)


@dataclasses.dataclass(frozen=True)
class _HostCost:
    """The cost for the host's arrays. That of a NumPy model gets its Hessian from differences."""

    problem: FitProblem
    box: Numbers

    @property
    def eps(self) -> float:
        return self.problem.function.eps

    def __call__(self, x: Numbers) -> Point:
        if not isinstance(self.problem.function, Traced):
            return Cost(self.problem)(x)
        f, g, _ = descents.called(_derivatives, self.problem, x)(x)
        return Point(x, f, g, None)

    def value(self, x: Numbers) -> Numbers:
        return Cost(self.problem).value(x)

    def gradient(self, x: Numbers) -> Numbers:
        return self(x).g

    def hessian(self, x: Numbers) -> np.ndarray:
        if isinstance(self.problem.function, Traced):
            return descents.called(_derivatives, self.problem, x)(x)[2]
        return differences.hessian(self.value, x, self.box, self.eps)


def _on_host(problem: FitProblem, data: FitData, x: Numbers) -> Inspection:
    if isinstance(problem.function, Traced):
        problem = single.for_the_host(problem, data, is_dense=False)
    x, box = in_float64((x, data.box))
    cost = _HostCost(problem, as_rows(box, x.size))
    return *hessian.inspect(cost, x, box), cost.gradient(x)


@leniently
def _in_program(shared: tuple[FitProblem, None], data: FitData, x: Numbers) -> Inspection:
    problem, data = padded(shared[0], data, None)
    cost = Cost.of(problem.given(data))
    return *hessian.inspect(cost, x, constant(data.box)), cost.gradient(x)


def _of_member(shared: tuple[FitProblem, None], data: FitData, x: Numbers) -> tuple:
    return _derivatives(shared[0].given(data), x, tidy=True)


def _of_batch(functions: FitFunctions, members: Members, found: Found) -> Inspection:
    problem, x = batch.shared_problem(functions, members), found.outcome.x
    direct = functions.residuals.direct is not None
    if not direct and not (is_eager((problem, members, x)) and members.size):
        return batch.for_each(_in_program, problem, None, members, x)

    def inspected(row: int) -> Inspection:
        data = members.with_columns([v[row] for v in columns])
        return _on_host(posing.called_problem(functions, data) if direct else problem, data, x[row])

    x, columns, (outcome, inverse) = (
        np.asarray(x),
        at_hand(members.columns()),
        at_hand((found.outcome, found.inverse)),
    )
    if direct:
        return jax.tree.map(lambda *v: np.stack(v), *map(inspected, range(members.size)))
    long, data = padded(problem, members.data, padding.LEAST_FOR_MANY)
    each = batch.for_each(_of_member, long, None, dataclasses.replace(members, data=data), x)
    f, g, H = in_float64(each)
    roots, plain = hessian.plain_roots(x, g, H, outcome.box)
    plain &= ~inverse.undetermined.any(axis=1)
    undetermined: Numbers = np.repeat(~plain[:, None], x.shape[1], axis=1)
    for row in np.flatnonzero(~plain & np.isfinite(f)).tolist():
        _, (roots[row], undetermined[row]), plain[row], _ = inspected(row)
    return f, Errors(roots, undetermined), plain, g


@in_either
def _as_likelihood(outcome: FitOutcome, inspection: Inspection) -> FitOutcome:
    """The steps of a fit to events see no curvature, and so converge only linearly.

    The Hessian now shows any saddle, and one Newton step gives a plain minimum its last digits.
    """
    (f, errors, is_minimum, g), x, box = inspection, outcome.x, outcome.box
    xp, (root, g), succeeded = (
        library(f, x),
        constant((errors.root, g)),
        outcome.status == Status.SUCCESS.value,
    )
    free = movable(box, x)
    step = -((root * xp.where(free, g, 0)[..., None, :]).sum(-1)[..., None] * root).sum(-2)
    unsafe = errors.undetermined | ~xp.isfinite(step)
    if box is not None:
        unsafe |= free & (box.touching(x) | box.touching(x + step))
    plain, doubted = succeeded & is_minimum & ~unsafe.any(-1), succeeded & ~is_minimum
    return dataclasses.replace(
        outcome,
        x=x + xp.where(plain[..., None], step, 0),
        fun=f,
        status=xp.where(doubted, np.int32(Status.STALLED), outcome.status),
        cause=xp.where(doubted, np.int32(Cause.VALLEY), outcome.cause),
    )


@leniently
def with_observed_errors(functions: FitFunctions, data: FitData | Members, found: Found) -> Found:
    x = found.outcome.x
    if isinstance(data, Members):
        inspection = _of_batch(functions, data, found)
    else:
        problem, by_host = single.led(functions, data)
        if by_host and is_eager(x):
            inspection = _on_host(problem, data, x)
        else:
            inspection = compiled(_in_program, problem.function.program)((problem, None), data, x)
    inspection = in_precision(inspection, x.dtype)
    assert found.inverse is not None
    inverse = found.inverse._replace(**inspection[1]._asdict())
    if functions.loss not in OF_EVENTS:
        return found._replace(inverse=inverse)
    return found._replace(outcome=_as_likelihood(found.outcome, inspection), inverse=inverse)
