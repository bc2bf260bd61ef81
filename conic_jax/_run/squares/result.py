"""What a least-squares solve returns."""

import dataclasses
import functools
from typing import Generic

import jax
import numpy as np
from jax import Array

from conic_jax._core.aliases import Numbers, PyTree, X
from conic_jax._core.either import in_either
from conic_jax._core.libraries import beside, library, on_device, through_numpy
from conic_jax._core.status import Cause, Status
from conic_jax._core.trees import constant
from conic_jax._inputs.layout import Layout
from conic_jax._inputs.precision import keeps_its_precision
from conic_jax._run.describing import describe, describe_one

from .outcome import FitOutcome, Found, forwarded


def _free_gradient(outcome: FitOutcome) -> Numbers:
    x, grad, box = outcome.x, outcome.grad, outcome.box
    return grad if box is None else library(grad).where(box.binding(x, grad), 0, grad)


@in_either
def _unless_underflowed(outcome: FitOutcome, residuals: Numbers, limit: Numbers) -> FitOutcome:
    xp, status = library(outcome.status, residuals), outcome.status
    ended = (status == Status.SUCCESS.value) | (status == Status.STALLED.value)
    failed = ended & (abs(constant(residuals)).max(axis=-1) > limit)
    status, cause = (
        xp.where(failed, np.int32(new), old)
        for new, old in ((Status.STALLED, status), (Cause.UNDERFLOW, outcome.cause))
    )
    return dataclasses.replace(outcome, status=status, cause=cause)


@keeps_its_precision(lambda result: result._result.fun)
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

    _result: FitOutcome
    _layout: Layout
    _residuals: Array
    _jacobian: Array | None
    aux: PyTree

    @classmethod
    def of(cls, found: Found, layout: Layout, inputs: PyTree) -> "LeastSquaresResult":
        """Wrap what the engine found. NumPy's arrays stay so until the user asks for them."""
        assert found.evaluation is not None
        outcome = _unless_underflowed(found.outcome, found.evaluation.residuals, found.underflow)
        residuals, jacobian, aux = found.evaluation
        return beside(cls(outcome, layout, residuals, jacobian, on_device(aux)), inputs)

    def _like_x(self, flat: Array, others: bool = False, cast: bool = True) -> X:
        leaves = (
            [flat]
            if self._layout.is_flat
            else through_numpy(lambda v: self._layout.split(v, cast), flat)
        )
        return on_device(self._layout.assemble(leaves, others))

    @property
    def cost(self) -> Array:
        """The value that was minimised: for the linear loss, half the sum of squares."""
        return on_device(self._result.fun)

    @property
    def fun(self) -> Array:
        """The residuals at `x`, as one vector."""
        return on_device(self._residuals)

    @property
    def grad(self) -> X:
        """The gradient of `cost`, like `x`."""
        complex_x = any(slot.is_complex for slot in self._layout.slots)
        grad = self._like_x(self._result.grad)
        return (
            through_numpy(functools.partial(jax.tree.map, lambda v: v.conj()), grad)
            if complex_x
            else grad
        )

    @property
    def jac(self) -> Array:
        """The Jacobian of `fun` in the flat x. No robust loss changes it.

        With `jac_sparsity` or a sparse `jac` it is one of SciPy's sparse arrays.
        """
        if self._jacobian is None:
            raise AttributeError(
                "jac was too large to keep. Take jax.jacfwd of the residuals at x."
            )
        return on_device(self._jacobian)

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
        return on_device(through_numpy(lambda v: abs(_free_gradient(v)).max(axis=-1), self._result))

    @property
    def x(self) -> X:
        """The solution, in the structure and dtypes of `x0`."""
        return self._like_x(self._result.x, others=True)

    @property
    def active(self) -> X | None:
        """As `Result.active`."""
        sides = self._result.active
        return None if sides is None else self._like_x(sides, cast=False)

    success = forwarded("success")
    status = forwarded("status")
    nit = forwarded("nit")
    accepted_steps = forwarded("accepted_steps")
    nfev = forwarded("nfev")
    nhvp = forwarded("nhvp")
    message = forwarded("message")
    history = forwarded("history")
    multipliers = forwarded("multipliers")
    violation = forwarded("violation")

    @property
    def njev(self) -> Array:
        """As `Result.njev`."""
        return self.nfev

    def _describe_one(self) -> str:
        outcome = jax.tree.map(np.asarray, self._result)
        values = {"cost": outcome.fun, "|grad|": _free_gradient(outcome)}
        counts = outcome.nit, outcome.accepted_steps, outcome.nfev
        return describe_one(outcome, self._layout, self._layout.split(outcome.x), values, counts)

    def __repr__(self) -> str:
        return describe(self, self._describe_one)
