"""What the engine found, in the form that the results of a fit hold."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.either import choose, first_of
from conic_jax._core.libraries import library, on_device, through_numpy
from conic_jax._core.status import Status
from conic_jax._core.trees import record
from conic_jax._linalg.lanes import some, total
from conic_jax._lm import errors
from conic_jax._lm.records import Rules
from conic_jax._lm.rounding import least_cost
from conic_jax._lm.scales import ABOVE_ROUNDING
from conic_jax._lm.verdict import Inquiry
from conic_jax._problem.box import Box, has_room
from conic_jax._run.describing import message
from conic_jax._run.history import History, close_history

T = TypeVar("T")


@record
class FitOutcome:
    """Where a fit ended, in its flat parameters.

    `fun` is half the cost, `grad` is its gradient, and the rest is as in a `Result`.
    """

    x: Numbers
    fun: Array
    grad: Array
    status: Array
    cause: Array
    nit: Array
    accepted_steps: Array
    nfev: Array
    nhvp: Array
    box: Box | None
    history: History | None
    multipliers: Array | None = None
    violation: Array | None = None

    @property
    def success(self) -> Array:
        return through_numpy(lambda status: status == Status.SUCCESS.value, self.status)

    @property
    def message(self) -> str | np.ndarray:
        return message(self.status, self.cause)

    @property
    def active(self) -> Array | None:
        return None if self.box is None else through_numpy(Box.side, self.box, self.x, self.grad)


def forwarded(name: str) -> Any:
    """A property that hands on the attribute of this name in `self._result`."""

    def get(self: Any) -> Any:
        return on_device(getattr(self._result, name))

    get.__doc__ = f"As `Result.{name}`."
    return property(get)


class Inverse(NamedTuple):
    """rootᵀroot inverts JᵀJ on the parameters that are `seen`. The `rank` of J is among those."""

    root: Numbers
    undetermined: Numbers
    seen: Numbers
    rank: Numbers


class Evaluation(NamedTuple):
    """The residuals at the answer, with their `jacobian` if there was room for it."""

    residuals: Numbers
    jacobian: Numbers
    aux: PyTree


class Found(NamedTuple):
    """What the engine found: for a curve fit with an `inverse`, and otherwise an `evaluation`.

    Residuals that are longer than `underflow` were too small to be squared, and are not solved.
    """

    outcome: FitOutcome
    points: Numbers
    underflow: Numbers
    inverse: Inverse | None
    evaluation: Evaluation | None = None


def inverse_of(found: errors.ScaledInverse, size: Numbers, seen: Numbers) -> Inverse:
    root = (size[:, None] * found.Z).swapaxes(0, 1)
    return Inverse(root, found.undetermined, seen, found.rank.astype(np.int32))


def found_by(
    inquiry: Inquiry, log: History | None, rules: Rules, bounded: bool, with_inverse: bool
) -> Found:
    """The results of a finished inquiry. Any lanes are still last."""
    task, end, (x, _, sums) = inquiry.task, inquiry.end, inquiry.end.best
    xp, free, lost = library(x), task.lower < task.upper, inquiry.lost
    room = has_room(task.lower, task.upper)
    unreachable = inquiry.status == Status.GTOL_UNREACHABLE.value
    status = first_of(
        inquiry.status,
        (unreachable & (not rules.needs_gtol), Status.SUCCESS.value),
        (some(~room), Status.INVALID_BOUNDS.value),
        ((task.last < 0) | ~(task.tolerance >= 0) & rules.has_gtol, Status.INVALID_OPTION.value),
    )
    products = 0 * end.nit if end.products is None else end.products
    outcome = FitOutcome(
        x=x,
        fun=sums.cost / 2,
        grad=sums.gradient / task.size,
        status=status.astype(np.int32),
        cause=xp.maximum(inquiry.cause, 0).astype(np.int32),
        nit=end.nit.astype(np.int32),
        accepted_steps=inquiry.accepted_steps.astype(np.int32),
        nfev=inquiry.nfev.astype(np.int32),
        nhvp=products.astype(np.int32),
        box=Box(task.lower, task.upper) if bounded else None,
        history=close_history(log),
    )
    inverse = None
    if with_inverse:
        inverse = inverse_of(errors.inverse_at(end, free, lost, rules.eps), task.size, free & ~lost)
    tiny = ABOVE_ROUNDING * least_cost(x.dtype)
    blind = (sums.cost <= tiny) & (end.opening * rules.eps**2 <= tiny) & (not rules.has_gtol)
    rounding = ABOVE_ROUNDING * rules.eps * total(xp.sqrt(sums.columns) * abs(x) / task.size)
    return Found(outcome, task.points.astype(np.int32), choose(blind, rounding, np.inf), inverse)


def rows_first(tree: T) -> T:
    """Move the lanes to the first axis."""
    return jax.tree.map(lambda v: library(v).moveaxis(v, -1, 0), tree)
