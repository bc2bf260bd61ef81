"""The two corrections that turn a straight trial from a KKT point into a curved one.

Where the Lagrangian rises along every straight line, f may still fall along curved rows, or along
the floor of a curved valley.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.lanes import inner, whitened
from conic_jax._linalg.vectors import combine, times
from conic_jax._problem.constraint_rows import Local
from conic_jax.subproblem._linearised import positive, row_lengths


class Bends(NamedTuple):
    """Both matrices are in the variables x / `scale`.

    Attributes:
        of_hessian: Its inverse on the free directions that are curved, times `size`.
        of_normals: The inverse of NᵀN + P, for the unit normals N that hold and their projector P.
    """

    of_hessian: Array
    of_normals: Array
    scale: Array
    size: Array

    @classmethod
    def blank(cls, at: Local) -> "Bends":
        zeros = jnp.zeros_like(at.x, shape=2 * at.x.shape)
        return cls(zeros, zeros, jnp.zeros_like(at.x), jnp.ones_like(at.f))

    @classmethod
    def of(cls, R: Array, P: Array, N: Array, weak: Array, scale: Array, size: Array) -> "Bends":
        """An eigenvalue λ of R = PHP becomes λ³ / (λ² + weak²)², which leaves out the flat ones."""
        eye = jnp.eye(len(P), dtype=P.dtype) + 0 * P

        def inverse(M: Array) -> Array:
            return inner(root := whitened(M, eye).T, root)

        damped, of_normals = jax.vmap(inverse)(
            jnp.stack([inner(R, R) + weak**2 * eye, inner(N, N) + P])
        )
        damped = inner(damped, R)
        return cls(inner(damped, inner(R, damped)), of_normals, scale, size)

    def to_floor(self, y: Array) -> Array:
        """Newton's step against this change in the Lagrangian's gradient."""
        return -self.scale * times(self.of_hessian, self.scale * y / self.size)

    def to_rows(self, at: Local, new: Local, held: Array) -> Array:
        """The move that undoes what the rows' curvature has added to them on the way to `new`.

        It is the shortest in these units. By B, it could run far along a flat direction.
        """
        bend = new.rows.values - at.rows.values - times(at.jacobian, new.x - at.x)
        excess = jnp.where(held, bend, at.rows.excess(at.rows.values + bend))
        lengths = positive(row_lengths(normals := at.jacobian * self.scale[None, :]))
        pull = combine(excess / lengths, normals / lengths[:, None])
        return -self.scale * times(self.of_normals, pull)
