"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel, as a product.

S and Y hold the last m pairs as rows, and B⁻¹ starts from θU, with U = diag(scale²). With D the
diagonal of SYᵀ, and R its entries for an s that is no newer than its y,

    r = R⁻¹Sv,    q = θU(v − Yᵀr),    B⁻¹v = q + SᵀR⁻ᵀ(Dr − Yq)

That is two passes over the pairs. Nothing that is stored depends on U, so it may change at any
step. A new pair overwrites the oldest in place: the formula holds in any order of the slots. A
`Metric`'s own coordinates are x / scale.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.trees import record
from conic_jax._linalg.vectors import all_finite, combine, dot, matmul, times
from conic_jax._problem.box import StepBounds

from .inverse import InverseHessian
from .metric import Move


class Image(NamedTuple):
    """B⁻¹v = q + Sᵀweights, one product short of a vector. `square` is vᵀB⁻¹v."""

    q: Array
    weights: Array
    square: Array


@record
class Limited:
    """A slot not in use has zeros in D and R⁻¹. The *projection* of v is Sv."""

    S: Array
    Y: Array
    R_inverse: Array
    D: Array
    theta: Array
    slot: Array
    scale: Array

    @classmethod
    def diagonal(cls, scale: Array, memory: int) -> "Limited":
        """B = I in x / scale."""
        rows = jnp.broadcast_to(jnp.zeros_like(scale), (memory, scale.size))
        empty = jnp.zeros((memory, memory), scale.dtype)
        return cls(rows, rows, empty, empty[0], jnp.ones((), scale.dtype), jnp.int32(0), scale)

    def restarted(self, scale: Array, enabled: Array) -> "Limited":
        """If `enabled`, `diagonal(scale)`, without a pass over the pairs."""
        R_inverse, D = (jnp.where(enabled, 0, v) for v in (self.R_inverse, self.D))
        theta = jnp.where(enabled, 1, self.theta)
        scale = jnp.where(enabled, scale, self.scale)
        return replace(self, R_inverse=R_inverse, D=D, theta=theta, scale=scale)

    def stretched(self, factors: Array) -> "Limited":
        """With these factors on the units. θ offsets their common drift, and is kept in range."""
        limits, theta = jnp.finfo(factors.dtype), self.theta
        extreme = (
            (theta > 0) & (theta < jnp.inf) & ((theta < limits.eps) | (theta > 1 / limits.eps))
        )
        scale = self.scale * factors * jnp.where(extreme, jnp.sqrt(theta), 1)
        scale = jnp.clip(scale, limits.tiny, limits.max)
        return replace(self, scale=scale, theta=jnp.where(extreme, 1, theta))

    def project(self, v: Array) -> Array:
        return jnp.where(self.D > 0, times(self.S, v), 0)

    def image(self, v: Array, projection: Array) -> Image:
        r = times(self.R_inverse, projection)
        rest = self.lift(v - combine(r, self.Y))
        q = self.theta * self.scale * rest
        inner = jnp.where(self.D > 0, self.D * r - times(self.Y, q), 0)
        square = self.theta * dot(rest, rest) + dot(r, self.D * r)
        return Image(q, combine(inner, self.R_inverse), square)

    def formed(self, image: Image) -> Array:
        """B⁻¹v in x / scale."""
        return (image.q + combine(image.weights, self.S)) / self.scale

    def at_slot(self, offset: int = 0) -> Array:
        """Which slot the next pair will take, or with −1 which one the last pair took."""
        return lax.iota(jnp.int32, self.D.size) == lax.rem(
            self.slot + (offset + self.D.size), jnp.int32(self.D.size)
        )

    def updated(self, s: Array, z: Array, sz: Array, projection: Array, on: Array) -> "Limited":
        """Drop the oldest pair and, if `on`, store (s, z), given the projection of z.

        Keeping the oldest when the new one is of no use would cost a pass.
        """
        at, zz = self.at_slot(), dot(self.lift(z), self.lift(z))
        # The write depends on the projection, which read S. Otherwise XLA copies S.
        on &= all_finite(projection) & (sz > 0) & (zz > 0) & jnp.isfinite(sz + zz)

        def written(rows: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, jnp.where(on, row, 0), self.slot, 0)

        # Dropping the oldest pair drops a leading row and column of R, and so of its inverse.
        R_inverse = jnp.where(at[:, None] | at[None, :], 0, self.R_inverse)
        column = jnp.where(on, jnp.where(at, 1, -times(R_inverse, projection)) / sz, 0)
        return replace(
            self,
            S=written(self.S, s),
            Y=written(self.Y, z),
            R_inverse=jnp.where(at[None, :], column[:, None], R_inverse),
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

    def confine(self, move: Move, room: StepBounds) -> Move:
        s = jnp.where(room.held, 0, jnp.clip(move.s, room.down, room.up))
        return Move(s, s / self.scale)

    def with_pair(self, move: Move, z: Array, enabled: Array) -> "Limited":
        # `confine` only clips, so B must not tie the others to a variable that a bound kept still.
        y = jnp.where(move.s == 0, 0, z / self.scale)
        return self.updated(move.s, y, dot(move.w, z), self.project(y), enabled)

    def solve(self, v: Array) -> Array:
        """B⁻¹v in x / scale."""
        v = v / self.scale
        return self.formed(self.image(v, self.project(v)))

    def __matmul__(self, v: Array) -> Array:
        """By the Woodbury formula, from B⁻¹ = θI + PᵀMP in x / scale. The loop does not need it."""
        theta, K, used = self.theta, self.R_inverse, self.D[:, None] > 0
        S, Y = (jnp.where(used, rows, 0) for rows in (self.S, self.Y))
        S, Y = S / self.scale[None, :], Y * self.scale[None, :]
        corner = matmul(K.T, matmul(jnp.diag(self.D) + theta * matmul(Y, Y.T), K))
        M = jnp.block([[corner, -theta * K.T], [-theta * K, jnp.zeros_like(K)]])
        P = jnp.concatenate([S, Y])
        inner = theta * jnp.eye(len(M), dtype=M.dtype) + matmul(M, matmul(P, P.T))
        return (v - combine(jnp.linalg.solve(inner, matmul(M, times(P, v))), P)) / theta

    def along(self, v: Array) -> Array:
        return dot(v, self @ v)

    def inverse(self) -> InverseHessian:
        return InverseHessian(self, self.scale)
