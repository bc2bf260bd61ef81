"""Eliminating a row's own parameters, which leaves its part in the problem of the shared ones.

With shared parameters JᵀJ is an arrow: a small block for each row, and a border. What a row adds to
the Schur complement is the part of the shared columns that its own columns cannot explain.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.factoring import column_lengths, inverse_factor, square_factor
from ..._numerics.linalg import divide, matmul

# Columns of length 1 count as dependent to within this power of eps.
DEPENDENT = 0.75


class Eliminated(NamedTuple):
    """The shared columns of a row's factor are its own ones times `explained`, plus `remainder`."""

    explained: Array
    remainder: Array


def is_shared(shared: tuple[int, ...], n: int) -> np.ndarray:
    return np.isin(np.arange(n), shared)


def eliminate(R: Array, own: Array, shared: tuple[int, ...], eps: float) -> Eliminated:
    """RᵀR is the row's JᵀJ, and `own` marks the parameters that can move."""
    units = jnp.where(own, divide(1.0, column_lengths(R)), 0)
    A, B = R * units[None, :], R[:, np.array(shared)]
    Z = jnp.where(own[None, :], inverse_factor(A, jnp.asarray(eps**DEPENDENT, R.dtype)), 0)
    coefficients = matmul(Z.T, matmul(matmul(Z, A.T), B))
    return Eliminated(units[:, None] * coefficients, B - matmul(A, coefficients))


def joint_factor(columns: Array, weights: Array) -> Array:
    """The factor of all rows' columns together. A row of weight zero may hold anything."""
    weights = weights[:, None, None]
    return square_factor(
        jnp.where(weights > 0, weights * columns, 0).reshape(-1, columns.shape[-1]).T
    )
