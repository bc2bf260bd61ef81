"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

S and Y hold the last m pairs as rows, each scaled to sᵀy = 1. Then, with B₀ = σI,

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

from .._linalg import dot, matmul
from .base import Curvature, Products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Limited(Curvature):
    """`pairs` stacks S on Y. The m × m matrices are zero in the slots that are not in use."""

    pairs: Array
    SS: Array
    YY: Array
    L: Array
    R_inverse: Array
    sigma: Array
    stored: Array

    @classmethod
    def identity(cls, x: Array, size: Array, memory: int) -> "Limited":
        pairs = jnp.broadcast_to(jnp.zeros_like(x), (2 * memory, x.size))
        empty = jnp.zeros((memory, memory), x.dtype)
        return cls(pairs, empty, empty, empty, empty, size, jnp.int32(0))

    @property
    def _slots(self) -> Array:
        return jnp.arange(len(self.L), dtype=jnp.int32)

    @property
    def _used(self) -> Array:
        return self._slots < self.stored

    def _project(self, v: Array) -> tuple[Array, Array]:
        """Sv and Yv."""
        Sv, Yv = jnp.split(matmul(self.pairs, v), 2)
        return jnp.where(self._used, Sv, 0), jnp.where(self._used, Yv, 0)

    def _combine(self, of_S: Array, of_Y: Array) -> Array:
        return matmul(jnp.concatenate([of_S, of_Y]), self.pairs)

    def solve(self, v: Array) -> Array:
        Sv, Yv = self._project(v)
        p = matmul(self.R_inverse, Sv)
        q = matmul(p + (matmul(self.YY, p) - Yv) / self.sigma, self.R_inverse)
        return v / self.sigma + self._combine(q, -p / self.sigma)

    def _middle(self, Sv: Array, Yv: Array) -> tuple[Array, Array]:
        """The coefficients of S and Y in σv − Bv."""
        unused = jnp.diag((~self._used).astype(Sv.dtype))
        factor = jnp.linalg.cholesky(self.sigma * self.SS + matmul(self.L, self.L.T) + unused)
        p = cho_solve((factor, True), self.sigma * Sv + matmul(self.L, Yv))
        return self.sigma * p, matmul(p, self.L) - Yv

    def __matmul__(self, v: Array) -> Array:
        return self.sigma * v - self._combine(*self._middle(*self._project(v)))

    def along(self, v: Array) -> Array:
        Sv, Yv = self._project(v)
        of_S, of_Y = self._middle(Sv, Yv)
        return self.sigma * dot(v, v) - dot(of_S, Sv) - dot(of_Y, Yv)

    def inverse(self, scale: Array) -> "InverseHessian":
        return InverseHessian(self, scale)

    def update(self, s: Array, z: Array, enabled: Array) -> "Limited":
        memory = len(self.L)
        sz = dot(s, z)
        weight = lax.rsqrt(jnp.where(sz > 0, sz, 1))
        s, z = s * weight, z * weight
        ss, zz = dot(s, s), dot(z, z)
        enabled &= (sz > 0) & (zz > 0) & jnp.isfinite(ss + zz)
        slot = self.stored % memory

        pairs = self.pairs
        for row, v in ((slot, s), (slot + memory, z)):
            old = lax.dynamic_index_in_dim(pairs, row, keepdims=False)
            pairs = lax.dynamic_update_index_in_dim(pairs, jnp.where(enabled, v, old), row, 0)
        # Reading the pairs only after the write lets XLA write in place.
        grown = dataclasses.replace(self, pairs=pairs, stored=self.stored + 1)
        (Ss, Ys), (Sz, Yz) = grown._project(s), grown._project(z)

        here = self._slots == slot

        def cross(matrix: Array, row: Array | float, column: Array | float) -> Array:
            row, column = (jnp.broadcast_to(v, here.shape) for v in (row, column))
            matrix = jnp.where(here[:, None], row[None, :], matrix)
            return jnp.where(here[None, :], column[:, None], matrix)

        # Dropping the oldest pair drops a leading row and column of R, and so of its inverse.
        R_inverse = cross(self.R_inverse, 0.0, 0.0)
        R_inverse = cross(R_inverse, 0.0, jnp.where(here, 1, -matmul(R_inverse, Sz)))
        new = (cross(self.SS, Ss, Ss), cross(self.YY, Yz, Yz), cross(self.L, Ys, 0.0), R_inverse)
        return self._with(pairs, enabled, *new, zz, grown.stored)

    def reset(self, size: Array, enabled: Array) -> "Limited":
        empty = jnp.zeros_like(self.L)
        return self._with(self.pairs, enabled, empty, empty, empty, empty, size, jnp.int32(0))

    def _with(self, pairs: Array, enabled: Array, *small: Array) -> "Limited":
        old = (self.SS, self.YY, self.L, self.R_inverse, self.sigma, self.stored)
        return Limited(pairs, *(jnp.where(enabled, u, v) for u, v in zip(small, old, strict=True)))

    def restrict(self, free: Array) -> Products:
        """B on the free variables, inverted by the Sherman-Morrison-Woodbury formula."""
        root, used = jnp.sqrt(self.sigma), self._used
        weights = jnp.concatenate([jnp.where(used, root, 0), jnp.where(used, 1 / root, 0)])
        U = jnp.where(free[None, :], weights[:, None] * self.pairs, 0)
        eye = jnp.eye(len(used), dtype=U.dtype)
        corner = self.sigma * self.SS + jnp.where(used[:, None], 0, eye)
        factors = lu_factor(jnp.block([[corner, self.L], [self.L.T, -eye]]) - matmul(U, U.T))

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
