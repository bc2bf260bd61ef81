"""Dense BFGS in product form: B = JJᵀ and B⁻¹ = ZᵀZ, with Z = J⁻¹.

One rank-one change of each factor is the BFGS update: with v = Jᵀs/‖Jᵀs‖,

    J₊ = J + (z/√(sᵀz) − Jv)vᵀ        Z₊ = Z + (v − Zz/√(sᵀz))sᵀ/√(sᵀz)

Rounding cannot make either product indefinite, and the factors have the square root of B's
condition number, which is what lets float32 work.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .._numerics.control import cond
from .._numerics.linalg import dot, length, matmul, outer
from .base import Curvature, Products

# The most that one update may shrink J as a whole. B shrinks by the square of this.
_SMALLEST_FACTOR = 0.7


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Curvature):
    """`fresh` says that B is still a guess. `self_scaling` lets an update rescale all of B."""

    J: Array
    Z: Array
    fresh: Array
    self_scaling: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def identity(cls, x: Array, size: Array, self_scaling: bool) -> "Dense":
        eye, root = jnp.eye(x.size, dtype=x.dtype), jnp.sqrt(size)
        return cls(eye * root, eye * (1 / root), jnp.ones((), bool), self_scaling)

    @classmethod
    def from_matrix(cls, B: Array) -> "Dense":
        J = jnp.linalg.cholesky(B)
        Z = solve_triangular(J, jnp.eye(len(B), dtype=B.dtype), lower=True)
        return cls(J, Z, jnp.zeros((), bool), False)

    def __matmul__(self, v: Array) -> Array:
        return matmul(self.J, matmul(v, self.J))

    def along(self, v: Array) -> Array:
        Jv = matmul(v, self.J)
        return dot(Jv, Jv)

    def solve(self, v: Array) -> Array:
        return matmul(matmul(self.Z, v), self.Z)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(matmul(self.J, self.J.mT), dtype)

    def inverse(self, scale: Array) -> Array:
        factor = self.Z * scale[..., None, :]
        return matmul(factor.mT, factor)

    def inflation(self) -> Array:
        return jnp.max(jnp.sum(self.J**2, axis=1) * jnp.sum(self.Z**2, axis=0))

    def update(self, s: Array, z: Array, enabled: Array) -> "Dense":
        Js, Zz = matmul(s, self.J), matmul(self.Z, z)
        Bs = matmul(self.J, Js)
        # Each of these has the units of f, so none overflows before f does.
        sz, sBs, zHz = dot(s, z), dot(Js, Js), dot(Zz, Zz)
        enabled &= (sz > 0) & (sBs > 0) & jnp.isfinite(sz + sBs + zHz)
        p, q = 1 / jnp.sqrt(sz), 1 / jnp.sqrt(sBs)

        factor = jnp.ones_like(sz)
        if self.self_scaling:
            # BFGS is slow to correct a B that is too large, so shrink all of it.
            # The factor on B is the geometric mean of sᵀz/sᵀBs, which does best for small n, and
            # zᵀB⁻¹z/sᵀz, which does best for large n.
            shrink = jnp.clip(jnp.sqrt(jnp.sqrt(zHz) * q), _SMALLEST_FACTOR, 1)
            factor = jnp.where(enabled, jnp.where(self.fresh, jnp.sqrt(sz) * q, shrink), 1)

        def masked(v: Array) -> Array:
            return jnp.where(enabled, v, 0)

        v, inverse = masked(q * Js), 1 / factor
        J = factor * self.J + outer(masked(p * z - factor * q * Bs), v)
        Z = inverse * self.Z + outer(masked(v - inverse * p * Zz), masked(p * s))
        updated = Dense(J, Z, self.fresh & ~enabled, self.self_scaling)
        # J·Z = I makes this product sᵀz. If it is not, the factors have drifted apart.
        drifted = enabled & ~(jnp.abs(dot(Js, Zz) - sz) < 0.1 * sz)
        return cond(drifted, lambda: updated._blank(length(p * z) ** 2), lambda: updated)

    def reset(self, size: Array, enabled: Array) -> "Dense":
        return cond(enabled, lambda: self._blank(size), lambda: self)

    def _blank(self, size: Array) -> "Dense":
        limits = jnp.finfo(size.dtype)
        return Dense.identity(
            jnp.zeros_like(self.J[0]), jnp.clip(size, limits.tiny, limits.max), self.self_scaling
        )

    def restrict(self, free: Array) -> Products:
        """B on the free variables, from a QR factorisation of their rows of J."""
        rows = jnp.where(free[:, None], self.J, 0)
        R = jnp.linalg.qr(jnp.concatenate([rows.T, jnp.diag((~free).astype(rows.dtype))]), "r")

        def solve(v: Array) -> Array:
            return jnp.where(free, solve_triangular(R, solve_triangular(R, v, trans="T")), 0)

        return Products(lambda v: matmul(rows, matmul(v, rows)), solve)
