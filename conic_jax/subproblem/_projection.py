"""The subproblem of SQP. In the metric of B it is a projection on the linearised constraints.

It is solved by the dual method of Goldfarb and Idnani (1983), with a cap on each multiplier. That
makes it the elastic problem with an l1 penalty, which always has a solution and needs no slacks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.control import cond, while_loop
from conic_jax._linalg.vectors import combine, dot, outer, times

# A normal depends on the held ones if what they leave of it is shorter than this power of eps.
_DEPENDENT = 0.64
# Gram-Schmidt is repeated if it leaves less than this of a normal.
_CANCELLED = 0.1
# So many roundings explain a gap, or a multiplier's rate of change.
_GAP_ROUNDING, _RATE_ROUNDING = 10, 50


class Polyhedron(NamedTuple):
    """low ≤ normals·w ≤ high, for unit normals. A gap within `slack` is only rounding."""

    normals: Array
    columns: Array  # The normals again, transposed: XLA vectorises only a sum down the columns.
    low: Array
    high: Array
    caps: Array
    slack: Array


class Projection(NamedTuple):
    """`inverse` is the pseudoinverse of the `held` normals, with zeros elsewhere."""

    w: Array
    multipliers: Array
    inverse: Array
    held: Array


class _ActiveSet(NamedTuple):
    """`side` is +1 for a row that is held at `low`. The `new` row is to close its signed `gap`."""

    at: Projection
    side: Array
    new: Array
    gap: Array
    pivots: Array


def _first_largest(values: Array) -> Array:
    """As a mask, which needs no gather."""
    index = lax.iota(jnp.int32, values.size)
    return index == jnp.min(jnp.where(values == jnp.max(values), index, values.size))


def _entry(mask: Array, values: Array) -> Array:
    return jnp.sum(jnp.where(mask.reshape(-1, *(1,) * (values.ndim - 1)), values, 0), axis=0)


def _most_violated(rows: Polyhedron, at: Projection, pending: Array) -> tuple[Array, Array]:
    """The row whose multiplier most wants to move, and its gap. A `pending` one comes first."""
    values, multipliers = combine(at.w, rows.columns), at.multipliers
    up = jnp.where(
        multipliers < rows.caps, jnp.where(multipliers >= 0, rows.low, rows.high) - values, 0
    )
    down = jnp.where(
        multipliers > -rows.caps, values - jnp.where(multipliers <= 0, rows.high, rows.low), 0
    )
    rounding = _GAP_ROUNDING * float(jnp.finfo(values.dtype).eps) * jnp.sqrt(dot(at.w, at.w))
    excess = jnp.where(at.held, 0, jnp.maximum(up, down) - rows.slack - rounding)
    new = _first_largest(jnp.where(pending & (excess > 0), jnp.inf, excess))
    return new, _entry(new & (excess > 0), jnp.where(up > down, up, -down))


def _pivot(rows: Polyhedron, search: _ActiveSet) -> _ActiveSet:
    """Move until the new row is met, or some multiplier reaches zero or its cap."""
    (w, multipliers, inverse, held), side, new, gap, pivots = search
    eps, sign, normals = float(jnp.finfo(w.dtype).eps), jnp.sign(gap), rows.normals
    side = jnp.where(new, jnp.where(multipliers == 0, sign, jnp.sign(multipliers)), side)
    # Gram-Schmidt leaves the part z of the new normal that the held ones do not span.
    normal = normals[jnp.argmax(new)]
    parts = combine(normal, inverse)
    z = normal - combine(parts, normals)

    def repeated() -> tuple[Array, Array]:
        again = combine(z, inverse)
        return z - combine(again, normals), parts + again

    z, parts = cond(dot(z, z) < _CANCELLED**2, repeated, lambda: (z, parts))
    parts = jnp.where(new, -1, parts)
    z = jnp.where(dot(z, z) > eps ** (2 * _DEPENDENT), z, 0)

    rates = -sign * parts
    ends = jnp.where((rows.low == rows.high) | (side * rates > 0), jnp.sign(rates) * rows.caps, 0)
    room = jnp.where(
        jnp.abs(rates) > _RATE_ROUNDING * eps, jnp.maximum((ends - multipliers) / rates, 0), jnp.inf
    )
    blocking, whole = _first_largest(-room), jnp.abs(gap) / dot(z, z)
    t, adds = jnp.minimum(whole, jnp.min(room)), whole <= jnp.min(room)
    stopped = ~adds & blocking
    drops = jnp.any(stopped & ~new)

    # To add a row or drop one changes the pseudoinverse by rank one.
    def dropped() -> tuple[Array, Array]:
        column = inverse[:, jnp.argmax(blocking)]
        return column, combine(column, inverse)

    v, overlaps = cond(adds, lambda: (z, parts), dropped)
    change = outer(jnp.where(adds | drops, v / dot(v, v), 0), overlaps)
    held = (held | (adds & new)) & ~stopped
    multipliers = jnp.where(stopped, ends, multipliers + t * rates)
    at = Projection(
        w + t * sign * z, multipliers, jnp.where(held[None, :], inverse - change, 0), held
    )
    return _ActiveSet(at, side, *_most_violated(rows, at, new & drops), pivots + 1)


def _warm_start(w: Array, rows: Polyhedron, guess: Array, orthogonal: Array) -> Projection:
    """Any multipliers within the caps will do. Orthogonal rows can then be held all at once."""
    guess = jnp.clip(guess, -rows.caps, rows.caps)
    guess = jnp.where(jnp.isfinite(guess + jnp.where(guess > 0, rows.low, rows.high)), guess, 0)
    w += combine(guess, rows.normals)
    values = combine(w, rows.columns)
    gaps = jnp.where(orthogonal, jnp.clip(values, rows.low, rows.high) - values, 0)
    held = gaps != 0
    inverse = jnp.where(held[None, :], rows.columns, 0)
    return Projection(w + combine(gaps, rows.normals), guess + gaps, inverse, held)


def project(w: Array, rows: Polyhedron, guess: Array, orthogonal: Array) -> Projection:
    """The point of the polyhedron that is nearest to w, as far as the caps let it be reached.

    `guess` is for the multipliers. The rows that are marked `orthogonal` to each other have no
    guess and no cap.
    """
    eps = float(jnp.finfo(w.dtype).eps)
    # If rounding counted as a gap, a redundant row would drive its multiplier to the cap.
    rows = rows._replace(slack=rows.slack + _GAP_ROUNDING * eps * jnp.sqrt(dot(w, w)))
    at = _warm_start(w, rows, guess, orthogonal)
    first = _most_violated(rows, at, jnp.zeros_like(at.held))
    start = _ActiveSet(at, jnp.sign(at.multipliers), *first, jnp.int32(0))

    def going(search: _ActiveSet) -> Array:
        return (jnp.abs(search.gap) > 0) & (search.pivots < 4 * guess.size + 10)

    at, side, *_ = while_loop(going, lambda search: _pivot(rows, search), start)
    # Where B is nearly flat, w is a small difference of long vectors. Put it back on the rows.
    gaps = jnp.where(side > 0, rows.low, rows.high) - combine(at.w, rows.columns)
    # Rounding can take a multiplier just past zero, and it would then name the row's other limit.
    crossed = (side * at.multipliers < 0) & (rows.low < rows.high)
    return at._replace(
        w=at.w + times(at.inverse, jnp.where(at.held, gaps, 0)),
        multipliers=jnp.where(crossed, 0, at.multipliers),
    )
