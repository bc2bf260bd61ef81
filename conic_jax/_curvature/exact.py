"""Curvature from autodiff: the whole Hessian for small n, its products for large n."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import cond
from conic_jax._core.trees import record
from conic_jax._linalg.krylov import Product, negative_curvature
from conic_jax._linalg.vectors import all_finite, divide, dot, matmul, outer
from conic_jax._problem.objective import Objective

from .dense import Dense
from .inverse import InverseHessian
from .limited import Limited
from .metric import Move


class ScaledHessian(NamedTuple):
    """∇²f in x / scale. `cost` counts the objective's products that one of `times` takes."""

    times: Product
    cost: int
    matrix: Array | None
    escape: Array


@record
class FullHessian:
    """∇²f at x, in the user's own units. Only the audit uses `estimate`."""

    matrix: Array
    estimate: Dense

    @classmethod
    def blank(cls, scale: Array) -> "FullHessian":
        return cls(outer(0 * scale, scale), Dense.diagonal(scale))

    def scaled(self, objective: Objective, x: Array, scale: Array) -> ScaledHessian:
        matrix = scale[:, None] * self.matrix * scale[None, :]
        return ScaledHessian(lambda v: matmul(matrix, v), 0, matrix, jnp.zeros_like(x))

    def followed(self, move: Move, z: Array, useful: Array) -> "FullHessian":
        return self

    def moved_to(
        self, objective: Objective, x: Array, scale: Array, moved: Array
    ) -> tuple["FullHessian", Array]:
        """The curvature at x, and the factors by which it asks to stretch the units."""

        def evaluate() -> Array:
            # Where f has a gradient but no Hessian, the step falls back on the gradient.
            matrix = objective.hessian(x)
            return jnp.where(jnp.isfinite(matrix), matrix, 0)

        matrix = cond(moved, evaluate, lambda: self.matrix)
        # Eigenvalues are found only to eps of the largest, so stretch far flatter variables.
        bend = jnp.abs(jnp.diag(matrix)) * scale**2
        stretch = jnp.sqrt(jnp.maximum(divide(objective.eps**0.4 * jnp.max(bend), bend), 1))
        stretch = jnp.where(moved & jnp.isfinite(stretch * scale), stretch, 1)
        return replace(self, matrix=matrix), stretch

    def _balanced(self, scale: Array, free: Array) -> tuple[Array, Array]:
        """The matrix on the free variables with a unit diagonal, and the units that give it."""
        units = divide(1.0, jnp.sqrt(jnp.abs(jnp.diag(self.matrix))), scale)
        matrix = jnp.where(outer(free, free), units[:, None] * self.matrix * units[None, :], 0)
        return matrix + jnp.diag((~free).astype(scale.dtype)), units

    def inspected(
        self, objective: Objective, x: Array, scale: Array, free: Array, enabled: Array
    ) -> tuple["FullHessian", Array, Array]:
        """If `enabled`, whether x is a saddle, and the products spent on finding out."""

        def is_saddle() -> Array:
            values = jnp.linalg.eigvalsh(self._balanced(scale, free)[0])
            return values[0] < -(objective.eps**0.5) * jnp.abs(values[-1])

        return self, enabled & cond(enabled, is_saddle, lambda: enabled), jnp.int32(0)

    def for_audit(self, scale: Array, free: Array) -> "FullHessian":
        """With |∇²f| as the estimate, so that the audit has little left to measure."""
        matrix, units = self._balanced(scale, free)
        values, vectors = jnp.linalg.eigh(matrix)
        size = jnp.maximum(jnp.abs(values), 100 * float(jnp.finfo(scale.dtype).eps))
        return replace(self, estimate=Dense(outer(size**-0.5, units) * vectors.T))

    def __matmul__(self, v: Array) -> Array:
        return matmul(self.matrix, v)

    def inverse(self) -> Array:
        return jnp.linalg.inv(self.matrix)


@record
class HessianProducts:
    """No matrix is kept. `escape` is a direction of negative curvature at x, or zero.

    `estimate` follows the steps, for the audit and so that the result has a `hess_inv`.
    """

    estimate: Limited
    escape: Array

    @classmethod
    def blank(cls, scale: Array, memory: int) -> "HessianProducts":
        return cls(Limited.diagonal(scale, memory), jnp.zeros_like(scale))

    def scaled(self, objective: Objective, x: Array, scale: Array) -> ScaledHessian:
        def product(v: Array) -> Array:
            Hv = scale * objective.hvp(x, scale * v)
            return jnp.where(all_finite(Hv), Hv, 0)

        return ScaledHessian(product, 1, None, self.escape)

    def followed(self, move: Move, z: Array, useful: Array) -> "HessianProducts":
        return replace(self, estimate=self.estimate.with_pair(move, self.estimate.lift(z), useful))

    def moved_to(
        self, objective: Objective, x: Array, scale: Array, moved: Array
    ) -> tuple["HessianProducts", Array]:
        """The estimate is only of use in the units of the model, and starts again in others."""
        rescaled = jnp.sum(jnp.abs(scale - self.estimate.scale)) > 0
        estimate = self.estimate.restarted(scale, rescaled)
        return HessianProducts(estimate, jnp.where(moved, 0, self.escape)), jnp.ones_like(x)

    def inspected(
        self, objective: Objective, x: Array, scale: Array, free: Array, enabled: Array
    ) -> tuple["HessianProducts", Array, Array]:
        product = self.scaled(objective, x, scale).times
        found, products = negative_curvature(
            lambda v: jnp.where(free, product(v), 0), x, free, enabled, objective.eps
        )
        escape = jnp.where(enabled, found, self.escape)
        return replace(self, escape=escape), dot(found, found) > 0, products

    def for_audit(self, scale: Array, free: Array) -> "HessianProducts":
        return self

    def __matmul__(self, v: Array) -> Array:
        return self.estimate @ v

    def inverse(self) -> InverseHessian:
        return self.estimate.inverse()
