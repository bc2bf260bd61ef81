"""The cost of a fit as an objective, for the derivatives of its answer and of its errors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import leniently
from conic_jax._core.libraries import library
from conic_jax._core.trees import record
from conic_jax._linalg.vectors import matmul, times
from conic_jax._problem.objective import Point, second_order

from . import sums
from .problem import FitProblem
from .traced import in_any_mode

# Up to this n, J and its derivatives are held whole, which keeps apart the slopes that level off.
_FEW = 16


@record
class Cost:
    """Half of χ², with the methods that `implicit` asks of an objective.

    `tidy` simplifies the arithmetic of J, which pays where it is repeated for many members.
    """

    problem: FitProblem
    tidy: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, problem: FitProblem, tidy: bool = False) -> "Cost":
        return cls(dataclasses.replace(problem, differentiable=True, order=None), tidy)

    @property
    def eps(self) -> float:
        return self.problem.function.eps

    @leniently
    def value(self, x: Array) -> Array:
        cost = self.problem.total(lambda block: block.terms(x).values.sum())
        priors = self.problem.of_priors(x)
        return (cost if priors is None else cost + priors.terms.values.sum()) / 2

    def __call__(self, x: Array) -> Point:
        return Point(x, self.value(x), self.gradient(x), None)

    def _priors_curvature(self, v: Array) -> Array | int:
        priors = self.problem.observed.priors
        return 0 if priors is None else priors.weights**2 * v

    def aux(self, x: Array) -> PyTree:
        return self.problem.function.aux(x) if self.problem.blocks == 1 else None

    @leniently
    def gradient(self, x: Array) -> Array:
        def by_rows(block: FitProblem) -> Array:
            found = block.linearised(x, self.tidy)
            product = matmul if library(found.rows) is np else times
            return product(found.rows, found.terms.slopes)

        def of_block(block: FitProblem) -> Array:
            if library(x) is np or x.size <= _FEW:
                return by_rows(block)
            if block.function.supplied or block.observed.sigma_x is not None:
                return by_rows(block)
            one = jnp.ones_like(x[0])
            return in_any_mode(
                lambda: block.function.pulled(Cost(block).value, x, one), lambda: by_rows(block)
            )

        gradient, priors = self.problem.total(of_block), self.problem.observed.priors
        return gradient if priors is None else gradient + self._priors_curvature(x - priors.means)

    @leniently
    def hvp(self, x: Array, v: Array) -> Array:
        def of_block(block: FitProblem) -> Array:
            gradient = Cost(block, self.tidy).gradient
            return second_order(lambda: block.function.pushed(gradient, x, v))

        return self.problem.total(of_block) + self._priors_curvature(v)

    @leniently
    def hessian(self, x: Array) -> Array:
        basis = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x)[None, :]
        matrix = jax.vmap(self.hvp, (None, 0))(x, basis)
        return matrix / 2 + matrix.T / 2

    @leniently
    def curvature(self, x: Array, Z: Array) -> Array:
        """ZᵀJᵀJZ, with the weights for the errors."""
        found = self.problem.total(
            lambda block: sums.added_up(block.linearised(x), Z, jnp.ones_like(x))
        )
        found = sums.with_priors(self.problem, found, x, Z, jnp.ones_like(x))
        return found.gram if found.error_gram is None else found.error_gram


@jax.custom_jvp
def following(root: Array, whitened: Array) -> Array:
    """`root`, changing as a root of the inverse of a curvature C does.

    `whitened` is root·C·rootᵀ for a constant root. Only its derivatives are used.
    """
    return root


@following.defjvp
def _following_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    root, whitened = primals
    # The factor on the root is the identity here, and is written so for higher derivatives.
    eye = jnp.eye(len(root), dtype=root.dtype)
    factor = following(eye, whitened)
    change = matmul(matmul(factor, tangents[1]), factor.T)
    return following(root, whitened), -matmul(change + change.T, following(root, whitened)) / 4


def root_following(cost: Cost, x: Array, root: Array, seen: Array) -> Array:
    """The root of the inverse of JᵀJ on the parameters that are `seen`, with its derivatives."""
    root = lax.stop_gradient(root)
    return following(root, cost.curvature(x, jnp.where(seen[:, None], root.T, 0)))
