"""What turns the result of a sum of squares into what its caller gets."""

import abc
from typing import Any, NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array

from .._iteration.state import State
from .._iteration.status import Cause, Status
from .._iteration.stop import least_floor, parts
from .._numerics.aliases import PyTree
from .._numerics.factoring import column_lengths
from .._numerics.linalg import dot, norm
from .._problem.squares import SumOfTerms
from .audit.noise import SIGNIFICANT
from .posing import Problem
from .result import Output, Result

# A parameter is undetermined if the problem is far from linear within this fraction of its error.
PROBED = 1e-4
# A change in the residuals shows from so many times their rounding.
ABOVE_ROUNDING = 100


class Ending(NamedTuple):
    """A solve, in the one form that both stages give. It is constant to autodiff."""

    result: Result
    measures: PyTree


def unless_underflowed(problem: Problem, state: State) -> State:
    """The end of a careful solve. It is no success if the cost was too small to show the steps."""
    if state._stop_state is None:  # The stop of a constrained solve asks nothing of the cost.
        return state
    _, stop, audit = parts(state)
    objective, zero = cast(SumOfTerms, problem.objective), SIGNIFICANT * least_floor(state.x.dtype)
    blind = (state.f <= zero) & (stop.start_f * objective.eps**2 <= zero)
    passed = (state.status == Status.SUCCESS.value) & (state._gtol is None)
    blind &= passed | (state.status == Status.STALLED.value)
    size = objective.fold(lambda block: norm(block.terms(state.x).slopes), jnp.hypot)
    terms = 0 if state._factor is None else dot(column_lengths(state._factor), jnp.abs(state.x))
    failed = blind & (size > ABOVE_ROUNDING * objective.eps * terms)
    cause = jnp.where(failed, Cause.UNDERFLOW.value, audit.cause)
    status = jnp.where(failed, Status.STALLED.value, state.status)
    return state._replace(status=status, _audit_state=audit._replace(cause=cause))


class Postprocessor(abc.ABC):
    """It runs inside the solve's program, while the data are still in the cache."""

    def resolution(self, objective: SumOfTerms, x: Array) -> Array | float:
        """The least change in the residuals that would show, given what the data are."""
        return 0.0

    def suited(self, objective: SumOfTerms, members: int) -> Self:
        """The postprocessor for so many solves of this objective."""
        return self

    def entries(self, objective: SumOfTerms) -> int:
        """How many numbers it adds to a result, if they grow with the points."""
        return 0

    def measure(self, problem: Problem, result: Result, root: Array | None) -> PyTree:
        """What `present` needs. The quick stage gives a `root` of the inverse of JᵀJ."""
        return None

    def differentiable(self, problem: Problem, result: Result, measures: PyTree) -> PyTree:
        """The measures, following the problem and the solution."""
        return measures

    @abc.abstractmethod
    def present(self, problem: Problem, result: Result, measures: PyTree) -> Output:
        """What the caller gets."""

    def trimmed(self, output: Any, points: int) -> Any:
        """One such output, or a stack of them, without its padding."""
        return output
