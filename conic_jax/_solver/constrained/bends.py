"""The two corrections that turn a straight trial from a KKT point into a curved one.

Where the Lagrangian rises along every straight line, f may still fall along curved rows, or along
the floor of a curved valley.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._linalg.lanes import inner, whitened
from conic_jax._linalg.vectors import combine, divide, dot, first_true, outer, times, unit
from conic_jax._problem.constraint_rows import Local
from conic_jax.subproblem._linearised import positive, row_lengths

from .cone import FREE_SHARE
from .units import relative_moves

# A pivot has the first fraction of the curvature that counts as weak, since the floor must be found
# along those just below it too. For stability it has the second fraction of the greatest.
_OF_WEAK, _OF_GREATEST = 0.3, 0.1


def _inverse_on_pivots(R: Array, P: Array, weak: Array, units: Array) -> Array:
    """The inverse of R on the curved variables, by Cholesky's method with threshold pivoting.

    Of those that would do, the pivot has the shortest of these `units`. The share of two merged
    peaks is curved too, but a step that moved it would change the other curvatures.
    """

    def eliminated(_: Array, matrices: tuple[Array, Array]) -> tuple[Array, Array]:
        Z, inverse = matrices
        ZR = inner(Z.T, R)
        curvatures, squares = jnp.sum(ZR * Z, axis=1), jnp.sum(Z * Z, axis=1)
        curved = curvatures > _OF_WEAK * weak * jnp.maximum(squares, FREE_SHARE)
        curved &= curvatures >= _OF_GREATEST * jnp.where(curved, curvatures, 0).max()
        pivot = first_true(curved & (units == jnp.where(curved, units, jnp.inf).min()))
        z = combine(jnp.where(pivot, lax.rsqrt(curvatures), 0), Z)
        return Z - outer(times(ZR, z), z), inverse + outer(z, z)

    return lax.fori_loop(0, len(P), eliminated, (P, 0 * P))[1]


class Bends(NamedTuple):
    """Both matrices are in the variables x / `scale`.

    Attributes:
        of_hessian: Its inverse on the free variables that are curved, times `size`.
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
    def of(
        cls, R: Array, P: Array, N: Array, weak: Array, x: Array, scale: Array, size: Array
    ) -> "Bends":
        """R is PHP, in which a curvature below `weak` may be none."""
        root = whitened(inner(N, N) + P, jnp.eye(len(P), dtype=P.dtype) + 0 * P).T
        of_hessian = _inverse_on_pivots(R, P, weak, relative_moves(scale, x))
        return cls(of_hessian, inner(root, root), scale, size)

    def to_floor(self, y: Array, move: Array) -> Array:
        """Newton's step against this change in the Lagrangian's gradient, across this move.

        The pivots may make up most of the move, and their step alone would then undo it.
        """
        along = unit(divide(move, self.scale))[0]

        def across(v: Array) -> Array:
            return v - dot(v, along) * along

        return -self.scale * across(times(self.of_hessian, across(self.scale * y / self.size)))

    def to_rows(self, at: Local, new: Local, held: Array) -> Array:
        """The move that undoes what the rows' curvature has added to them on the way to `new`.

        It is the shortest in these units. By B, it could run far along a flat direction.
        """
        bend = new.rows.values - at.rows.values - times(at.jacobian, new.x - at.x)
        excess = jnp.where(held, bend, at.rows.excess(at.rows.values + bend))
        lengths = positive(row_lengths(normals := at.jacobian * self.scale[None, :]))
        pull = combine(excess / lengths, normals / lengths[:, None])
        return -self.scale * times(self.of_normals, pull)
