"""The probes that part the curved directions from the flat ones, before a valley is searched.

Conjugate gradients mix the two kinds, so their B is no guide to the floor of a valley. Here each
row of Z starts as one variable. A row along which f is quadratic is a pivot: the others are made
conjugate to it. So Z ends as a factor of the inverse Hessian on the pivots, and each other row
moves one flat variable while the pivots follow.
"""

import jax.numpy as jnp
from jax import Array

from conic_jax._curvature.dense import Dense
from conic_jax._linalg.vectors import column_lengths, combine, first_true, outer
from conic_jax._solver.stop_state import Row, ValleySearch

from .line_search import Probe

# A probe aims at a curvature sᵀy of so many times the noise. That is more than the audit's, so that
# a fourth power outweighs what curvature the errors in x lend to a flat direction.
AIMED = 1e4
# It is resized unless it shows between these multiples of that.
_TOO_LITTLE, _TOO_MUCH = 0.25, 100.0
# That is done by at most this factor, and at most so many times.
_MOST_FACTOR, _MOST_TRIES = 16.0, 8
# A row that shows too little at 1/eps to this power of its first length is flat. Further out, its
# own errors would pass for curvature.
_LONGEST = 0.25
# A row is flat if f is further than this fraction of sᵀy from a quadratic. A fourth power is at 1/4.
_QUADRATIC = 0.05


def variables_alone(B: Dense, root_curvature: Array) -> Dense:
    """The first rows, in the units that the audit has measured."""
    return Dense.diagonal(jnp.fmin(column_lengths(B.Z), 1 / root_curvature))


def next_row(B: Dense, rows: Array, root_curvature: Array) -> Array:
    """A mask of the pending row that the pivots have changed least, which is the best pivot."""
    pending = rows == Row.PENDING.value
    others = jnp.where(jnp.eye(rows.size, dtype=bool), 0, B.Z) * root_curvature[None, :]
    change = jnp.where(pending, jnp.sum(others**2, axis=1), jnp.inf)
    return first_true(pending & ~(change > jnp.min(change)))


def after_probe(
    valley: ValleySearch, B: Dense, at: Array, probe: Probe, s: Array, y: Array, eps: float
) -> tuple[Dense, ValleySearch]:
    """Resize the probe along the row `at`, or settle that row."""
    shown = jnp.maximum(jnp.abs(probe.sy), probe.rise) / (AIMED * probe.noise)
    size, longest = jnp.abs(valley.length), eps**-_LONGEST
    resizes = ~(shown < _TOO_MUCH) | ((shown < _TOO_LITTLE) & (size < longest))
    turns = ~probe.is_as_meant & (valley.tries == 0)
    again = (resizes | turns) & (valley.tries < _MOST_TRIES)
    # The cube root lies between those that would suit a quadratic and a fourth power.
    factor = jnp.minimum(jnp.fmax(1 / jnp.cbrt(shown), 1 / _MOST_FACTOR), _MOST_FACTOR)
    length = jnp.clip(jnp.where(turns, -1, factor) * valley.length, -longest, longest)

    quadratic = probe.is_as_meant & (probe.misfit < _QUADRATIC * probe.sy)
    pivot = ~again & (shown >= _TOO_LITTLE) & quadratic
    follows = pivot & ((valley.rows == Row.PENDING.value) | (valley.rows == Row.FLAT.value))
    Z = B.Z - outer(jnp.where(follows, B.lift(y) / probe.sy, 0), s)
    own = combine(at.astype(s.dtype), B.Z) * jnp.where(again, 1, size)
    Z = jnp.where(at[:, None], jnp.where(pivot, s / jnp.sqrt(probe.sy), own)[None, :], Z)
    kind = jnp.where(pivot, Row.PIVOT.value, Row.FLAT.value)
    return Dense(Z), valley._replace(
        rows=jnp.where(at & ~again, kind, valley.rows),
        length=jnp.where(again, length, 1),
        tries=jnp.where(again, valley.tries + 1, 0),
    )
