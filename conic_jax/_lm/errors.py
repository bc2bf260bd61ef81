"""The inverse of JᵀJ at the end of a fit, and which parameters it leaves undetermined."""

import functools
from typing import NamedTuple

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import only_where
from conic_jax._core.libraries import library
from conic_jax._core.status import Status
from conic_jax._linalg.lanes import identity, inner, some, squared_rows, total

from .cholesky import inverse_root
from .records import End, SummedPoint, Sums
from .rounding import holding_damping, least_damping

# A parameter is undetermined if flat directions bring this fraction of its variance.
LOOSE = 0.1


class ScaledInverse(NamedTuple):
    """ZZᵀ is the inverse, in the variables x / size. `rank` counts the directions that J sees."""

    Z: Numbers
    undetermined: Numbers
    rank: Numbers


def _loose(Z: Numbers, damped: Numbers) -> Numbers:
    shares = inner(damped.swapaxes(0, 1), Z.swapaxes(0, 1))
    return total(shares**2) > LOOSE * squared_rows(Z)


def inverse(point: SummedPoint, free: Numbers, lost: Numbers, eps: float) -> ScaledInverse:
    """Invert JᵀJ on the parameters that are `free`, and not `lost` on a plateau.

    It is damped at the level of rounding. A variance that rests on the damping is no variance.
    """
    xp, sums, seen = library(point.x), point.sums, free & ~lost
    lengths = xp.sqrt(sums.columns)
    damping = xp.where(lengths > 0, lengths, 1) * xp.where(
        seen, least_damping(sums, eps), holding_damping(eps)
    )
    gram = sums.gram if sums.error_gram is None else sums.error_gram
    Z = xp.where(seen[:, None] & seen[None], inverse_root(gram, point.Z, damping)[0], 0)
    damped = damping[:, None] * Z
    flat = total(total(damped**2))
    loose = only_where(flat > 1e-3, _loose, (Z, damped), seen & False) | ~(flat < np.inf)
    # A lost parameter may matter away from the data, and then it widens the band.
    floor = float(xp.finfo(Z.dtype).tiny) ** 0.25
    Z = Z + identity(lengths) * xp.where(free & lost, 1 / xp.maximum(lengths, floor), 0)[None]
    rank = total(seen.astype(Z.dtype)) - xp.where(flat < np.inf, xp.round(flat), 0)
    return ScaledInverse(Z, free & (lost | loose), rank)


def inverse_at(end: End, free: Numbers, lost: Numbers, eps: float) -> ScaledInverse:
    """The inverse at the end of a descent. In lanes, the last basis mostly is one already."""
    if end.nit.ndim == 0 or end.best.sums.error_gram is not None:
        return inverse(end.best, free, lost, eps)
    known = (end.damped < eps**0.5) & (end.status == Status.SUCCESS.value)
    plain = ScaledInverse(end.Z, free & False, 0 * end.nit + len(free))
    return only_where(
        ~known | some(lost), functools.partial(inverse, eps=eps), (end.best, free, lost), plain
    )


def point_of(x: Numbers, J: Numbers, eps: float) -> SummedPoint:
    """The curvature of a Jacobian that is held whole, with its digits."""
    xp, columns = library(J), total(J * J)
    Z, lengths = identity(x) + 0 * x[None], xp.sqrt(xp.where(columns > 0, columns, 1))
    # Each round resolves about half the digits of the dtype.
    for power in 0.4, 0.75:
        JZ = inner(J.swapaxes(0, 1), Z)
        Z = inverse_root(inner(JZ, JZ), Z, eps**power * lengths)[0]
    JZ = inner(J.swapaxes(0, 1), Z)
    return SummedPoint(x, Z, Sums(columns[0], columns, columns, inner(JZ, JZ)))
