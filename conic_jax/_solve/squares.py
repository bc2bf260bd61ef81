"""What a least-squares solve returns."""

import dataclasses
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np
from jax import Array

from .._numerics.aliases import PyTree, X
from .._numerics.host import library, on_host
from .._problem.squares import SumOfTerms
from .history import History
from .posing import Problem
from .postprocessing import Postprocessor
from .result import Result

T = TypeVar("T")
# The Jacobians of a batch are kept up to this size in all.
_JACOBIAN_BYTES = 2**28


class Forwarded(Generic[T]):
    """An attribute that hands on the one of its name in `self._result`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self.__doc__ = name, f"As `Result.{name}`."

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        return cast(T, self) if instance is None else getattr(instance._result, self._name)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Generic[X]):
    """A `Result` under SciPy's names for least squares, as a pytree.

    `x`, `cost`, `fun`, `jac` and `aux` are differentiable.

    >>> import conic_jax as cj
    >>> result = cj.least_squares(lambda x: (x - 1, x - 3), 0.0)
    >>> float(result.x), float(result.cost), result.fun.tolist()
    (2.0, 1.0, [1.0, -1.0])
    """

    _result: Result[X]
    _residuals: Array
    _jacobian: Array | None

    @property
    def cost(self) -> Array:
        """The value that was minimised: for the linear loss, half the sum of squares."""
        return self._result.fun

    @property
    def fun(self) -> Array:
        """The residuals at `x`, as one vector."""
        return self._residuals

    @property
    def grad(self) -> X:
        """The gradient of `cost`, like `x`."""
        return self._result.jac

    @property
    def jac(self) -> Array:
        """The Jacobian of `fun` in the flat x. No robust loss changes it."""
        if self._jacobian is None:
            raise AttributeError(
                "jac was too large to keep. Take jax.jacfwd of the residuals at x."
            )
        return self._jacobian

    @property
    def active_mask(self) -> X:
        """`active`, with zeros if there are no bounds."""
        active = self.active
        return (
            jax.tree.map(lambda v: np.zeros(v.shape, int), self.grad) if active is None else active
        )

    @property
    def optimality(self) -> Array:
        """The largest entry of `grad` that no bound holds."""

        def largest(grad: PyTree, active: PyTree, cost: Array) -> Array:
            xp, pairs = library(cost), zip(*map(jax.tree.leaves, (grad, active)), strict=True)
            free = (
                xp.where(side * g.real < 0, 0, abs(g)).reshape(*cost.shape, -1) for g, side in pairs
            )
            return xp.concatenate(list(free), axis=-1).max(axis=-1)

        sides = jax.tree.map(lambda v: v.astype(self.cost.dtype), self.active_mask)
        return largest(self.grad, sides, self.cost)

    @property
    def x(self) -> X:
        """The solution, in the structure and dtypes of `x0`."""
        return self._result.x

    @property
    def active(self) -> X | None:
        """As `Result.active`."""
        return self._result.active

    aux = Forwarded[PyTree]()
    success = Forwarded[Array]()
    status = Forwarded[Array]()
    nit = Forwarded[Array]()
    accepted_steps = Forwarded[Array]()
    nfev = Forwarded[Array]()
    njev = Forwarded[Array]()
    nhvp = Forwarded[Array]()
    message = Forwarded[str | np.ndarray]()
    history = Forwarded[History | None]()
    multipliers = Forwarded[Array | None]()
    violation = Forwarded[Array | None]()

    def __repr__(self) -> str:
        return repr(self._result).replace("  fun   ", "  cost  ").replace("|jac| ", "|grad|")


@dataclasses.dataclass(frozen=True)
class KeepResiduals(Postprocessor):
    """The postprocessor that adds the residuals to a result, and the Jacobian if there is room."""

    keeps_jacobian: bool = True

    def suited(self, objective: SumOfTerms, members: int) -> "KeepResiduals":
        x = objective.program.operands[objective.program.x_at].aval
        size = members * objective.size * x.size * x.dtype.itemsize
        return KeepResiduals(objective.has_jacobian and (members == 1 or size <= _JACOBIAN_BYTES))

    def entries(self, objective: SumOfTerms) -> int:
        return objective.size * (1 + objective.variables * self.keeps_jacobian)

    def present(self, problem: Problem, result: Result, measures: None) -> LeastSquaresResult:
        objective, x = cast(SumOfTerms, problem.objective), problem.layout.join(result._x)
        jacobian = objective.rows(x).T if self.keeps_jacobian else None
        return LeastSquaresResult(result, objective.residuals(x), jacobian)

    def trimmed(self, output: LeastSquaresResult, points: int) -> LeastSquaresResult:
        def real(residuals: Array, jacobian: Array | None) -> tuple[Array, Array | None]:
            return residuals[..., :points], None if jacobian is None else jacobian[..., :points, :]

        if output._residuals.shape[-1] == points:
            return output
        parts = on_host(real, output._residuals, output._jacobian)
        return LeastSquaresResult(output._result, *parts)
