"""What a solve returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from .._iteration.state import State
from .._iteration.status import Status
from .observers import History


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve, as a pytree. From a batch, every array has a leading axis.

    `x`, `fun`, `jac` and `aux` belong to one point, the best accepted, also after a failure.
    `x`, `fun` and `aux` are differentiable. All else is constant to autodiff.

    Attributes:
        fun: The value at `x`.
        aux: The objective's second output at `x` if `has_aux`, else None.
        history: A `History` if one was asked for, else None.
        state: The final `State`. Pass it as `x0` to go on.

    >>> import conic_jax as cj
    >>> result = cj.minimize(lambda x: (x - 3) ** 2 + 1, 1.0)
    >>> round(float(result.x), 4), float(result.fun), bool(result.success), result.message
    (3.0, 1.0, True, 'Converged.')
    """

    _x: list[Array]
    fun: Array
    _jac: list[Array]
    aux: Any
    history: History | None
    state: State

    @property
    def x(self) -> Any:
        """The solution, in the structure and dtypes of `x0`."""
        return self.state._layout.assemble(self._x)

    @property
    def jac(self) -> Any:
        """The gradient at `x`, as `jax.grad` gives it. Leaves that were not optimised are None."""
        return self.state._layout.assemble(self._jac, others=False)

    @property
    def status(self) -> Array:
        """An integer that compares with `Status`."""
        return self.state.status

    @property
    def success(self) -> Array:
        """Whether the status is `Status.SUCCESS`."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> Any:
        """The status in words, with what to try: a string, or for a batch an array of them."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message is text, so read it outside jit and vmap. Inside, use status.")
        messages = np.array([Status(code).message for code in range(-1, len(Status) - 1)], object)
        return messages[np.asarray(self.status) + 1]

    @property
    def nit(self) -> Array:
        """The number of trial steps, accepted or not."""
        return self.state.nit

    @property
    def accepted_steps(self) -> Array:
        """The number of accepted steps."""
        return self.state.accepted_steps

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the value."""
        return self.state.nfev

    @property
    def njev(self) -> Array:
        """The number of evaluations of the gradient, which is taken with every value."""
        return self.state.nfev

    @property
    def nhev(self) -> Array:
        """The number of full Hessians that exact curvature evaluated."""
        return self.state.nhev

    @property
    def nhvp(self) -> Array:
        """The number of Hessian-vector products that exact curvature evaluated."""
        return self.state.nhvp

    @property
    def hess_inv(self) -> Any:
        """The solver's estimate of the inverse Hessian, over the flat vector `state.x`.

        It is a matrix for dense curvature and a full Hessian. Otherwise it is an operator with
        `@`, `matvec`, `todense` and `shape`. A quasi-Newton estimate is too rough for error bars.
        """
        return self.state.B.inverse(self.state.scale)

    @property
    def active(self) -> Any:
        """Like `x`: −1 on a lower bound, +1 on an upper bound, else 0. None without bounds."""
        state = self.state
        if state._box is None:
            return None
        sides = state._layout.split(state._box.side(state.x, state.g), cast=False)
        return state._layout.assemble(sides, others=False)

    def __repr__(self) -> str:
        status = self.status
        concrete = isinstance(status, Array | np.ndarray | np.generic)
        if not concrete or isinstance(status, jax.core.Tracer):
            return f"Result(fun={self.fun}, status={status})"
        if not getattr(status, "is_fully_addressable", True):
            return f"Result of {status.size} solves, sharded over several processes"
        return self._describe_one() if status.ndim == 0 else self._describe_batch()

    def _describe_one(self) -> str:
        status = Status(int(self.status))
        with np.printoptions(threshold=10, edgeitems=3):
            shown = jax.tree.map(lambda v: _Shown(np.asarray(v)), self._x)
            x = str(self.state._layout.assemble(shown, others=False))
        g_norm = np.hypot.reduce(np.asarray(self.state._projected_g, float), initial=0.0)
        return (
            f"Result: {status.name}. {status.message}\n"
            f"  x      {x if len(x) <= 400 else x[:400] + ' ...'}\n"
            f"  fun    {float(self.fun):.10g}\n"
            f"  |jac|  {g_norm:.3g}\n"
            f"  steps  {int(self.nit)} ({int(self.accepted_steps)} accepted), "
            f"{int(self.nfev)} evaluations"
        )

    def _describe_batch(self) -> str:
        status, nit = np.asarray(self.status), np.asarray(self.nit)
        lines = [f"Result of {status.size} solves"]
        for code, members in zip(*np.unique(status, return_counts=True), strict=True):
            lines.append(f"  {Status(code).name:<20}{members:>8}  ({members / status.size:.1%})")
        if status.size:
            least, median, most, worst = np.percentile(nit, [0, 50, 99, 100], method="lower")
            lines.append(f"  steps: min {least}, median {median}, 99% {most}, max {worst}")
        return "\n".join(lines)


class _Shown:
    """Prints an array inside a container without its dtype."""

    def __init__(self, array: np.ndarray) -> None:
        self.text = str(array)

    def __repr__(self) -> str:
        return self.text
