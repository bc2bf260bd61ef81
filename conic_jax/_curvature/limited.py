"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel.

S and Y hold the last m pairs as rows, each weighted to sᵀy = 1. Then, with B₀ = σI,

    B⁻¹ = I/σ + [S; Y/σ]ᵀ [[R⁻ᵀ(I + YYᵀ/σ)R⁻¹, −R⁻ᵀ], [−R⁻¹, 0]] [S; Y/σ]
    B   = σI − [σS; Y]ᵀ [[σSSᵀ, L], [Lᵀ, −I]]⁻¹ [σS; Y]

where SYᵀ = L + R, and L holds the products of a newer s with an older y. A new pair overwrites
the oldest in place: the formulas hold in any order of the slots.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve
from jax.typing import ArrayLike

from .._numerics.linalg import all_finite, dot, matmul
from .base import Curvature, Products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Limited(Curvature):
    """`pairs` stacks S on Y, before their `weights`. All else is zero in a slot not in use."""

    pairs: Array
    weights: Array
    SS: Array
    YY: Array
    L: Array
    R_inverse: Array
    sigma: Array
    slot: Array

    @classmethod
    def identity(cls, x: Array, size: Array, memory: int) -> "Limited":
        pairs = jnp.broadcast_to(jnp.zeros_like(x), (2 * memory, x.size))
        empty = jnp.zeros((memory, memory), x.dtype)
        return cls(pairs, empty[0], empty, empty, empty, empty, size, jnp.int32(0))

    def _project(self, v: Array) -> tuple[Array, Array]:
        """Sv and Yv."""
        used = self.weights > 0
        Sv, Yv = jnp.split(matmul(self.pairs, v), 2)
        return jnp.where(used, self.weights * Sv, 0), jnp.where(used, self.weights * Yv, 0)

    def _combine(self, of_S: Array, of_Y: Array) -> Array:
        return matmul(jnp.concatenate([self.weights * of_S, self.weights * of_Y]), self.pairs)

    def _padded_corner(self) -> Array:
        """σSSᵀ, with ones on the diagonal of the slots that are not in use."""
        return self.sigma * self.SS + jnp.diag((self.weights == 0).astype(self.SS.dtype))

    def solve(self, v: Array) -> Array:
        Sv, Yv = self._project(v)
        p = matmul(self.R_inverse, Sv)
        q = matmul(p + (matmul(self.YY, p) - Yv) / self.sigma, self.R_inverse)
        return v / self.sigma + self._combine(q, -p / self.sigma)

    def _middle(self, Sv: Array, Yv: Array) -> tuple[Array, Array]:
        """The coefficients of S and Y in σv − Bv."""
        factor = jnp.linalg.cholesky(self._padded_corner() + matmul(self.L, self.L.T))
        p = cho_solve((factor, True), self.sigma * Sv + matmul(self.L, Yv))
        return self.sigma * p, matmul(p, self.L) - Yv

    def __matmul__(self, v: Array) -> Array:
        return self.sigma * v - self._combine(*self._middle(*self._project(v)))

    def along(self, v: Array) -> Array:
        Sv, Yv = self._project(v)
        of_S, of_Y = self._middle(Sv, Yv)
        plain = self.sigma * dot(v, v)
        # Along a direction far flatter than σ the difference is all rounding, and may be negative.
        floor = float(jnp.finfo(v.dtype).eps) * plain
        return jnp.fmax(plain - dot(of_S, Sv) - dot(of_Y, Yv), floor)

    def inverse(self, scale: Array) -> "InverseHessian":
        return InverseHessian(self, scale)

    def update(self, s: Array, z: Array, enabled: Array) -> "Limited":
        memory, sz = len(self.L), dot(s, z)
        enabled &= (sz > 0) & jnp.isfinite(sz)
        # The oldest pair goes even if the new one is unusable: keeping it would cost a pass.
        pairs = self.pairs
        for row, v in ((self.slot, s), (self.slot + memory, z)):
            pairs = lax.dynamic_update_index_in_dim(pairs, jnp.where(enabled, v, 0), row, 0)
        here = jnp.arange(memory, dtype=jnp.int32) == self.slot
        weight = jnp.where(enabled, lax.rsqrt(sz), 0)

        # Reading the pairs only after the write lets XLA write in place.
        grown = dataclasses.replace(
            self, pairs=pairs, weights=jnp.where(here, weight, self.weights)
        )
        Ss, Ys, Sz, Yz = (weight * v for v in (*grown._project(s), *grown._project(z)))
        enabled &= all_finite(Ss + Ys + Sz + Yz) & (Yz[self.slot] > 0)

        def cross(matrix: Array, row: Array, column: Array) -> Array:
            matrix = jnp.where(here[:, None], jnp.where(enabled, row, 0)[None, :], matrix)
            return jnp.where(here[None, :], jnp.where(enabled, column, 0)[:, None], matrix)

        # Dropping the oldest pair drops a leading row and column of R, and so of its inverse.
        zero = jnp.zeros_like(Ss)
        R_inverse = cross(self.R_inverse, zero, zero)
        return Limited(
            pairs,
            weights=jnp.where(here & ~enabled, 0, grown.weights),
            SS=cross(self.SS, Ss, Ss),
            YY=cross(self.YY, Yz, Yz),
            L=cross(self.L, Ys, zero),
            R_inverse=cross(R_inverse, zero, jnp.where(here, 1, -matmul(R_inverse, Sz))),
            sigma=jnp.where(enabled, Yz[self.slot], self.sigma),
            slot=jnp.where(enabled, (self.slot + 1) % memory, self.slot),
        )

    def reset(self, size: Array, enabled: Array) -> "Limited":
        small = (self.weights, self.SS, self.YY, self.L, self.R_inverse)
        weights, SS, YY, L, R_inverse = (jnp.where(enabled, 0, v) for v in small)
        sigma = jnp.where(enabled, size, self.sigma)
        return Limited(self.pairs, weights, SS, YY, L, R_inverse, sigma, self.slot)

    def restrict(self, free: Array) -> Products:
        """B on the free variables, inverted by the Sherman-Morrison-Woodbury formula."""
        root = jnp.sqrt(self.sigma)
        weights = jnp.concatenate([self.weights * root, self.weights / root])
        U = jnp.where(free[None, :], weights[:, None] * self.pairs, 0)
        eye = jnp.eye(len(self.L), dtype=U.dtype)
        middle = jnp.block([[self._padded_corner(), self.L], [self.L.T, -eye]])
        factors = lu_factor(middle - matmul(U, U.T))

        def solve(v: Array) -> Array:
            return (v + matmul(lu_solve(factors, matmul(U, v)), U)) / self.sigma

        return Products(lambda v: jnp.where(free, self @ v, 0), solve)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class InverseHessian:
    """`Result.hess_inv` for large n: `H @ v`, `H.matvec(v)`, `H.todense()` and `H.shape`."""

    _estimate: Limited
    _scale: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._scale.shape, self._scale.shape[-1])

    @property
    def dtype(self) -> Any:
        return self._scale.dtype

    def matvec(self, v: ArrayLike) -> Array:
        """H·v. In a batch, v is one vector for all members or one for each."""
        v = jnp.asarray(v, self.dtype)
        if v.shape[-1:] != self.shape[-1:]:
            raise ValueError(f"v must have length {self.shape[-1]}, but has shape {v.shape}.")
        if self._scale.ndim > 1:
            return jax.vmap(InverseHessian.matvec)(self, jnp.broadcast_to(v, self._scale.shape))
        return self._scale * self._estimate.solve(self._scale * v)

    def __matmul__(self, other: ArrayLike) -> Array:
        if np.ndim(other) == 2 and self._scale.ndim == 1:
            return jax.vmap(self.matvec, 1, 1)(jnp.asarray(other))
        return self.matvec(other)

    def todense(self) -> Array:
        """The full matrix, which takes O(n²) memory."""
        return jax.vmap(self.matvec, 0, -1)(jnp.eye(self.shape[-1], dtype=self.dtype))
