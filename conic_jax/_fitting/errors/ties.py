"""The errors of a fit whose parameters are tied by equalities. They lie in the tangent space.

For any M = (JᵀJ + AᵀA)⁻¹, where A has the equalities' slopes, the covariance is
M − MAᵀ(AMAᵀ)⁺AM. The term AᵀA makes M exist where only a tie determines a parameter.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.factoring import column_lengths, square_factor
from ..._numerics.linalg import divide, matmul
from ..._problem.objective import Objective

# Ties of unit length count as independent to within this power of eps.
_INDEPENDENT = 0.5


def slopes_of_ties(objective: Objective, x: Array, free: Array) -> Array:
    """An inequality has a row of zeros: like a bound, it does not narrow the errors."""
    rows, jacobian, _ = objective.linearised(x)
    return jnp.where(rows.is_equality[:, None] & free[None, :], jacobian, 0)


def _of_unit_length(rows: Array) -> Array:
    return rows * divide(1.0, column_lengths(lax.stop_gradient(rows).T))[:, None]


def augmented(R: Array, ties: Array, x: Array, eps: float) -> tuple[Array, Array]:
    """The factor of JᵀJ + AᵀA, with ties as heavy as the data, and how many are independent."""
    lengths, unseen = column_lengths(R), divide(1.0, jnp.abs(x), 1.0)
    heights = jnp.max(lengths / unseen)
    lengths = jnp.where(lengths > 0, lengths, unseen * jnp.where(heights > 0, heights, 1))
    balanced = _of_unit_length(ties / lengths[None, :])
    rank = jnp.sum(jnp.linalg.svdvals(balanced) > eps**_INDEPENDENT, dtype=jnp.int32)
    return square_factor(jnp.concatenate([R, balanced * lengths[None, :]]).T), rank


def tangential(root: Array, ties: Array, eps: float) -> Array:
    """From a root of M to one of the covariance."""
    normals = _of_unit_length(matmul(ties, root.T))
    projected = root - matmul(
        jnp.linalg.pinv(normals, rtol=eps**_INDEPENDENT), matmul(normals, root)
    )
    # What is left of a parameter that the ties fix is rounding.
    left, whole = (column_lengths(lax.stop_gradient(v)) for v in (projected, root))
    return jnp.where((left > 100 * eps * whole)[None, :], projected, 0)
