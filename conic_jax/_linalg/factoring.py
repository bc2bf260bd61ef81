"""Small triangular factors in plain arithmetic. A library call would break up a compiled loop."""

from jax import Array, lax

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import scan
from conic_jax._core.libraries import library

from .vectors import divide, outer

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


def definite_factor(H: Numbers) -> Numbers:
    """R with RᵀR = H if H is semidefinite, and otherwise H with a larger diagonal.

    This is Gill and Murray's modified Cholesky factor. No diagonal entry of H may exceed 1.
    """
    xp = library(H)

    def eliminate(rest: Numbers, at: Numbers) -> tuple[Numbers, Numbers]:
        row = (at[:, None] * rest).sum(0)
        others = row * (1 - at)
        root = xp.maximum(xp.sqrt(abs((at * row).sum())), abs(others).max())
        new = at * root + others * divide(1.0, root)
        return (rest - outer(new, new)) * outer(1 - at, 1 - at), new

    return scan(eliminate, H, xp.eye(len(H), dtype=H.dtype))[1]
