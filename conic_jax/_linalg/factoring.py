"""Small triangular factors by Gram-Schmidt. A library call would break a compiled loop apart."""

from jax import Array, lax

from conic_jax._core.libraries import library

from .vectors import divide

# Above this many rows the library is faster, also with the loop in pieces.
_MOST_SWEPT = 12


def sweep(rows: Array) -> tuple[Array, list[Array]]:
    """Make the rows orthogonal in turn. Gives them, unscaled, and their overlaps on the way.

    Any axes between the first and the last hold separate problems.
    """
    xp, done, overlaps = library(rows), [], []
    for _ in range(len(rows)):
        overlap = xp.sum(rows * rows[:1], axis=-1)
        done.append(rows[0])
        overlaps.append(overlap)
        rows = rows[1:] - (overlap[1:] * divide(1.0, overlap[:1]))[..., None] * rows[:1]
    return xp.stack(done), overlaps


def square_factor(rows: Array) -> Array:
    """A square R with RᵀR = rows·rowsᵀ. That product is never formed, as it would cost digits."""
    xp, (n, m) = library(rows), rows.shape
    if n > max(m, _MOST_SWEPT):
        return xp.pad(rows.T, ((0, n - m), (0, 0)))
    # In units in which no square overflows or underflows.
    size = xp.sum(xp.abs(rows), axis=1)
    rows = rows * divide(1.0, size)[:, None]
    if n > _MOST_SWEPT:
        return xp.linalg.qr(rows.T, "r") * size[None, :]
    overlaps = xp.stack([xp.pad(v, (j, 0)) for j, v in enumerate(sweep(rows)[1])])
    pivots = xp.sum(xp.where(xp.eye(n, dtype=bool), overlaps, 0), axis=1)
    return divide(1.0, xp.sqrt(pivots))[:, None] * overlaps * size[None, :]


def inverse_factor(R: Array, damping: Array) -> Array:
    """Z with ZᵀZ = (RᵀR + damping²·I)⁻¹, for a positive `damping`."""
    xp, n = library(R), len(R)
    rows = xp.concatenate([R.T, damping * xp.eye(n, dtype=R.dtype)], axis=1)
    if n > _MOST_SWEPT:
        upper = xp.linalg.qr(rows.T, "r")
        return lax.linalg.triangular_solve(upper, xp.eye(n, dtype=R.dtype), left_side=True).T
    rows = sweep(rows)[0]
    return rows[:, n:] * (xp.sum(rows * rows, axis=1) ** -0.5 / damping)[:, None]
