"""Curvature from autodiff: the whole Hessian for small n, its products for large n."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._iteration.state import State
from .._numerics.control import cond
from .._numerics.linalg import all_finite, divide, dot, matmul, outer
from .._problem.objective import Objective
from ..subproblem import _indefinite
from .base import Curvature
from .limited import InverseHessian, Limited


class _Model(NamedTuple):
    """B = ∇²f − agᵀ − gaᵀ, which gives the conic model the Hessian of f at s = 0.

    `solver(g, delta, free)` solves the quadratic subproblem of ∇²f on the free variables.
    """

    hvp: Callable[[Array], Array]
    solver: Callable[[Array, Array, Array], tuple[Array, Array]]
    g: Array
    a: Array
    free: Array
    product_cost: int

    def __matmul__(self, v: Array) -> Array:
        Bv = self.hvp(v) - self.a * dot(self.g, v) - self.g * dot(self.a, v)
        return jnp.where(self.free, Bv, 0)

    def along(self, v: Array) -> Array:
        return dot(v, self @ v)

    def restrict(self, free: Array) -> "_Model":
        return self._replace(free=free)

    def trust_region_step(self, g: Array, delta: Array) -> tuple[Array, Array]:
        return self.solver(g, delta, self.free)


def _free(state: State) -> Array:
    free = state._free
    return jnp.ones_like(state.x, bool) if free is None else free


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FullHessian(Curvature):
    """∇²f at x, in the user's own units."""

    matrix: Array

    def _scaled(self, scale: Array, free: Array) -> Array:
        weights = jnp.where(free, scale, 0)
        return weights[:, None] * self.matrix * weights[None, :]

    def at(self, objective: Objective, state: State) -> _Model:
        def hvp(v: Array) -> Array:
            return state.scale * matmul(self.matrix, state.scale * v)

        def solver(g: Array, delta: Array, free: Array) -> tuple[Array, Array]:
            s = _indefinite.eigen_step(g, self._scaled(state.scale, free), delta)
            return jnp.where(free, s, 0), jnp.int32(0)

        return _Model(hvp, solver, state.scale * state.g, state.a, jnp.ones_like(state.x, bool), 0)

    def refresh(self, objective: Objective, state: State, moved: Array) -> State:
        def evaluate() -> Array:
            # Where f has a gradient but no Hessian, the step falls back on the gradient.
            matrix = objective.hessian(state.x)
            return jnp.where(jnp.isfinite(matrix), matrix, 0)

        matrix = cond(moved, evaluate, lambda: self.matrix)
        # Eigenvalues are found only to eps of the largest, so stretch far flatter variables.
        bend = jnp.abs(jnp.diag(matrix)) * state.scale**2
        stretch = jnp.sqrt(jnp.maximum(divide(state._eps**0.4 * jnp.max(bend), bend), 1))
        stretch = jnp.where(moved & jnp.isfinite(stretch * state.scale), stretch, 1)
        return state._replace(
            B=FullHessian(matrix),
            scale=stretch * state.scale,
            a=stretch * state.a,
            nhev=state.nhev + moved.astype(jnp.int32),
        )

    def inspect(self, objective: Objective, state: State, enabled: Array) -> tuple[State, Array]:
        def is_saddle() -> Array:
            free = _free(state)
            size = jnp.sqrt(jnp.abs(jnp.diag(self.matrix)))
            scale = jnp.where(size > 0, 1 / jnp.where(size > 0, size, 1), state.scale)
            matrix = jnp.where(outer(free, free), self._scaled(scale, free), 0)
            values = jnp.linalg.eigvalsh(matrix)
            return values[0] < -(state._eps**0.5) * jnp.abs(values[-1])

        return state, enabled & cond(enabled, is_saddle, lambda: enabled)

    def __matmul__(self, v: Array) -> Array:
        return matmul(self.matrix, v)

    def inverse(self, scale: Array) -> Array:
        return jnp.linalg.inv(self.matrix)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class HessianProducts(Curvature):
    """No matrix is kept. `escape` is a direction of negative curvature at x, or zero.

    `estimate` follows the steps only so that the result has a `hess_inv`.
    """

    estimate: Limited
    escape: Array

    @staticmethod
    def _hvp(objective: Objective, state: State, free: Any = True) -> Callable[[Array], Array]:
        def hvp(v: Array) -> Array:
            Hv = state.scale * objective.hvp(state.x, state.scale * v)
            return jnp.where(all_finite(Hv) & free, Hv, 0)

        return hvp

    def at(self, objective: Objective, state: State) -> _Model:
        def solver(g: Array, delta: Array, free: Array) -> tuple[Array, Array]:
            escape = jnp.where(free, self.escape, 0)
            return _indefinite.krylov_step(g, self._hvp(objective, state, free), delta, escape)

        everything = jnp.ones_like(state.x, bool)
        g = state.scale * state.g
        return _Model(self._hvp(objective, state), solver, g, state.a, everything, 1)

    def refresh(self, objective: Objective, state: State, moved: Array) -> State:
        return state._replace(B=HessianProducts(self.estimate, jnp.where(moved, 0, self.escape)))

    def inspect(self, objective: Objective, state: State, enabled: Array) -> tuple[State, Array]:
        free = _free(state)
        hvp = self._hvp(objective, state, free)
        found, products = _indefinite.negative_curvature(hvp, state.x, free, enabled, state._eps)
        B = HessianProducts(self.estimate, jnp.where(enabled, found, self.escape))
        return state._replace(B=B, nhvp=state.nhvp + products), dot(found, found) > 0

    def update(self, s: Array, z: Array, enabled: Array) -> "HessianProducts":
        return HessianProducts(self.estimate.update(s, z, enabled), self.escape)

    def reset(self, size: Array, enabled: Array) -> "HessianProducts":
        escape = jnp.where(enabled, 0, self.escape)
        return HessianProducts(self.estimate.reset(size, enabled), escape)

    def __matmul__(self, v: Array) -> Array:
        return self.estimate @ v

    def inverse(self, scale: Array) -> InverseHessian:
        return self.estimate.inverse(scale)
