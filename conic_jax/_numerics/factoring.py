"""Small triangular factors by Gram-Schmidt. A library call would break a compiled loop apart."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg import divide, norm

# Above this many rows the library is faster, also with the loop in pieces.
_MOST_SWEPT = 12


def _sweep(rows: Array) -> tuple[Array, Array]:
    """Make the rows orthogonal in turn. Gives them, unscaled, and their overlaps on the way."""
    done, overlaps = [], []
    for j in range(len(rows)):
        overlap = jnp.sum(rows * rows[:1], axis=1)
        done.append(rows[0])
        overlaps.append(jnp.pad(overlap, (j, 0)))
        rows = rows[1:] - (overlap[1:] * divide(1.0, overlap[0]))[:, None] * rows[:1]
    return jnp.stack(done), jnp.stack(overlaps)


def column_lengths(R: Array) -> Array:
    return jax.vmap(norm, 1)(R)


def square_factor(rows: Array) -> Array:
    """A square R with RᵀR = rows·rowsᵀ. That product is never formed, as it would cost digits."""
    n, m = rows.shape
    if n > max(m, _MOST_SWEPT):
        return jnp.pad(rows.T, ((0, n - m), (0, 0)))
    # In units in which no square overflows or underflows.
    size = jnp.sum(jnp.abs(rows), axis=1)
    rows = rows * divide(1.0, size)[:, None]
    if n > _MOST_SWEPT:
        return jnp.linalg.qr(rows.T, "r") * size[None, :]
    overlaps = _sweep(rows)[1]
    pivots = jnp.sum(jnp.where(jnp.eye(n, dtype=bool), overlaps, 0), axis=1)
    return divide(1.0, jnp.sqrt(pivots))[:, None] * overlaps * size[None, :]


def joined_factor(first: Array, second: Array) -> Array:
    """The factor of the rows of two factors together."""
    return square_factor(jnp.concatenate([first, second]).T)


def inverse_factor(R: Array, damping: Array) -> Array:
    """Z with ZᵀZ = (RᵀR + damping²·I)⁻¹, for a positive `damping`."""
    n = len(R)
    rows = jnp.concatenate([R.T, damping * jnp.eye(n, dtype=R.dtype)], axis=1)
    if n > _MOST_SWEPT:
        upper = jnp.linalg.qr(rows.T, "r")
        return lax.linalg.triangular_solve(upper, jnp.eye(n, dtype=R.dtype), left_side=True).T
    rows = _sweep(rows)[0]
    return rows[:, n:] * (lax.rsqrt(jnp.sum(rows * rows, axis=1)) / damping)[:, None]
