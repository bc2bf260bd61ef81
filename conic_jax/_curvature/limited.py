"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel.

S and Y hold the last m pairs as rows, and B⁻¹ starts from θU, with U = diag(scale²). With D the
diagonal of SYᵀ, and R its entries for an s that is no newer than its y,

    B⁻¹v = θUv + Sᵀ R⁻ᵀ (Dr + θ (YUYᵀr − YUv)) − θ UYᵀr,    r = R⁻¹Sv

S and YU are stored, so that no scaled copy of a gradient is made. A new pair overwrites the oldest
in place: the formula holds in any order of the slots. A `Metric`'s own coordinates are x / scale.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics.linalg import all_finite, combine, dot, matmul, times
from .._numerics.trees import record
from .._problem.box import Room
from .kinds import Move


@record
class Limited:
    """The rows of `pairs` are s₀, Uy₀, s₁, Uy₁ and so on. A slot not in use has zeros in D and R⁻¹.

    A *projection* of v is its products with the pairs, and *weights* multiply the pairs. Both
    have the shape (m, 2).
    """

    pairs: Array
    R_inverse: Array
    YY: Array
    D: Array
    theta: Array
    slot: Array
    scale: Array

    @classmethod
    def diagonal(cls, scale: Array, memory: int) -> "Limited":
        """B = I in x / scale."""
        pairs = jnp.broadcast_to(jnp.zeros_like(scale), (2 * memory, scale.size))
        empty = jnp.zeros((memory, memory), scale.dtype)
        return cls(pairs, empty, empty, empty[0], jnp.ones((), scale.dtype), jnp.int32(0), scale)

    def restarted(self, scale: Array, enabled: Array) -> "Limited":
        """If `enabled`, `diagonal(scale)`, without a pass over the pairs."""
        R_inverse, YY, D = (jnp.where(enabled, 0, v) for v in (self.R_inverse, self.YY, self.D))
        theta, scale = jnp.where(enabled, 1, self.theta), jnp.where(enabled, scale, self.scale)
        return Limited(self.pairs, R_inverse, YY, D, theta, self.slot, scale)

    def project(self, v: Array) -> Array:
        """One pass over the pairs."""
        return jnp.where(self.D[:, None] > 0, times(self.pairs, v).reshape(-1, 2), 0)

    def weights(self, projection: Array) -> Array:
        """The weights that give B⁻¹v − θUv."""
        r = times(self.R_inverse, projection[:, 0])
        inner = self.D * r + self.theta * (times(self.YY, r) - projection[:, 1])
        return jnp.stack([combine(inner, self.R_inverse), -self.theta * r], axis=1)

    def mix(self, weights: Array) -> Array:
        """One pass over the pairs."""
        return combine(weights.ravel(), self.pairs)

    def weighted(self, u: Array, v: Array) -> Array:
        """uᵀUv."""
        return dot(self.scale * u, self.scale * v)

    def at_slot(self, offset: int = 0) -> Array:
        """Which slot the next pair will take, or with −1 which one the last pair took."""
        return lax.iota(jnp.int32, self.D.size) == lax.rem(
            self.slot + (offset + self.D.size), jnp.int32(self.D.size)
        )

    def updated(self, s: Array, z: Array, sz: Array, projection: Array, on: Array) -> "Limited":
        """Drop the oldest pair and, if `on`, store (s, z), given the projection of z.

        Keeping the oldest when the new one is of no use would cost a pass.
        """
        at, zz = self.at_slot(), self.weighted(z, z)
        # The write depends on the projection, which read the pairs. Otherwise XLA copies them.
        on &= all_finite(projection) & (sz > 0) & (zz > 0) & jnp.isfinite(sz + zz)
        rows = jnp.where(on, jnp.stack([s, self.scale * self.scale * z]), 0)
        pairs = lax.dynamic_update_slice_in_dim(self.pairs, rows, 2 * self.slot, 0)

        # Dropping the oldest pair drops a leading row and column of R, and so of its inverse.
        cross = at[:, None] | at[None, :]
        R_inverse = jnp.where(cross, 0, self.R_inverse)
        column = jnp.where(on, jnp.where(at, 1, -times(R_inverse, projection[:, 0])) / sz, 0)
        row = jnp.where(on, jnp.where(at, zz, projection[:, 1]), 0)
        return replace(
            self,
            pairs=pairs,
            R_inverse=jnp.where(at[None, :], column[:, None], R_inverse),
            YY=jnp.where(cross, jnp.where(at[None, :], row[:, None], row[None, :]), self.YY),
            D=jnp.where(at, jnp.where(on, sz, 0), self.D),
            theta=jnp.where(on, sz / zz, self.theta),
            slot=lax.rem(self.slot + on.astype(jnp.int32), jnp.int32(at.size)),
        )

    def lift(self, v: Array) -> Array:
        return self.scale * v

    def on_face(self, r: Array, held: Array) -> Array:
        return jnp.where(held, 0, r)

    def newton(self, r: Array) -> Move:
        w = self.solve(r)
        return Move(self.scale * w, w)

    def confine(self, move: Move, room: Room) -> Move:
        s = jnp.where(room.held, 0, jnp.clip(move.s, room.down, room.up))
        return Move(s, s / self.scale)

    def taught(self, move: Move, z: Array, enabled: Array) -> "Limited":
        y = z / self.scale
        return self.updated(move.s, y, dot(move.w, z), self.project(y), enabled)

    def solve(self, v: Array) -> Array:
        """B⁻¹v in x / scale."""
        return self.theta * v + self.mix(self.weights(self.project(v / self.scale))) / self.scale

    def __matmul__(self, v: Array) -> Array:
        """By the Woodbury formula, from B⁻¹ = θI + PᵀMP in x / scale. The loop does not need it."""
        eye = jnp.eye(len(self.pairs), dtype=self.D.dtype)
        M = jax.vmap(lambda e: self.weights(e.reshape(-1, 2)).ravel())(eye)
        P = self.pairs / self.scale[None, :]
        inner = self.theta * eye + matmul(M, matmul(P, P.T))
        weights = jnp.linalg.solve(inner, self.weights(self.project(v / self.scale)).ravel())
        return (v - self.mix(weights) / self.scale) / self.theta

    def along(self, v: Array) -> Array:
        return dot(v, self @ v)

    def inverse(self) -> "InverseHessian":
        return InverseHessian(self)


@record
class InverseHessian:
    """`Result.hess_inv` for large n: `H @ v`, `H.matvec(v)`, `H.todense()` and `H.shape`."""

    _estimate: Limited

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._estimate.scale.shape, self._estimate.scale.shape[-1])

    @property
    def dtype(self) -> Any:
        return self._estimate.scale.dtype

    def matvec(self, v: ArrayLike) -> Array:
        """H·v. In a batch, v is one vector for all members or one for each."""
        v, scale = jnp.asarray(v, self.dtype), self._estimate.scale
        if v.shape[-1:] != self.shape[-1:]:
            raise ValueError(f"v must have length {self.shape[-1]}, but has shape {v.shape}.")
        if scale.ndim > 1:
            return jax.vmap(InverseHessian.matvec)(self, jnp.broadcast_to(v, scale.shape))
        return scale * self._estimate.solve(scale * v)

    def __matmul__(self, other: ArrayLike) -> Array:
        if np.ndim(other) == 2 and len(self.shape) == 2:
            return jax.vmap(self.matvec, 1, 1)(jnp.asarray(other))
        return self.matvec(other)

    def todense(self) -> Array:
        """The full matrix, which takes O(n²) memory."""
        return jax.vmap(self.matvec, 0, -1)(jnp.eye(self.shape[-1], dtype=self.dtype))
