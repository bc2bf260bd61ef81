"""Dense BFGS for the paper's ball, which needs both B = JJᵀ and B⁻¹ = ZᵀZ, with Z = J⁻¹.

One rank-one change of each factor is the BFGS update: with v = Jᵀs/‖Jᵀs‖,

    J₊ = J + (z/√(sᵀz) − Jv)vᵀ        Z₊ = Z + (v − Zz/√(sᵀz))sᵀ/√(sᵀz)
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from conic_jax._core.control import cond
from conic_jax._core.trees import record
from conic_jax._linalg.vectors import dot, length, matmul, outer


@record
class Factored:
    J: Array
    Z: Array

    @classmethod
    def identity(cls, x: Array, size: Array) -> "Factored":
        limits = jnp.finfo(x.dtype)
        eye = jnp.eye(x.size, dtype=x.dtype)
        root = jnp.sqrt(jnp.clip(size, limits.tiny, limits.max))
        return cls(eye * root, eye * (1 / root))

    @classmethod
    def from_matrix(cls, B: Array) -> "Factored":
        J = jnp.linalg.cholesky(B)
        return cls(J, solve_triangular(J, jnp.eye(len(B), dtype=B.dtype), lower=True))

    def __matmul__(self, v: Array) -> Array:
        return matmul(self.J, matmul(v, self.J))

    def along(self, v: Array) -> Array:
        Jv = matmul(v, self.J)
        return dot(Jv, Jv)

    def solve(self, v: Array) -> Array:
        return matmul(matmul(self.Z, v), self.Z)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(matmul(self.J, self.J.mT), dtype)

    def inverse(self) -> Array:
        return matmul(self.Z.mT, self.Z)

    def update(self, s: Array, z: Array, enabled: Array) -> "Factored":
        """If `enabled`, learn that Bs = z."""
        Js, Zz = matmul(s, self.J), matmul(self.Z, z)
        Bs = matmul(self.J, Js)
        # Each of these has the units of f, so none overflows before f does.
        sz, sBs, zHz = dot(s, z), dot(Js, Js), dot(Zz, Zz)
        enabled &= (sz > 0) & (sBs > 0) & jnp.isfinite(sz + sBs + zHz)
        p, q = 1 / jnp.sqrt(sz), 1 / jnp.sqrt(sBs)

        def masked(v: Array) -> Array:
            return jnp.where(enabled, v, 0)

        v = masked(q * Js)
        J = self.J + outer(masked(p * z - q * Bs), v)
        Z = self.Z + outer(masked(v - p * Zz), masked(p * s))
        # J·Z = I makes this product sᵀz. If it is not, the factors have drifted apart.
        drifted = enabled & ~(jnp.abs(dot(Js, Zz) - sz) < 0.1 * sz)
        return cond(
            drifted, lambda: Factored.identity(s, length(p * z) ** 2), lambda: Factored(J, Z)
        )
