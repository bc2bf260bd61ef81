"""The probes that part the curved directions from the flat ones, before a valley is searched.

Conjugate gradients mix the two kinds, so their B is no guide to the floor of a valley. Here each
row of Z starts as one variable. A row along which f is quadratic is a pivot: the others are made
conjugate to it. So Z ends as a factor of the inverse Hessian on the pivots, and each other row
moves one flat variable while the pivots follow.
"""

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.status import first_code
from conic_jax._curvature.dense import Dense
from conic_jax._linalg.vectors import column_lengths, combine, count, dot, first_true, outer, times
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts
from conic_jax._solver.stop_state import Row, ValleySearch

from .line_search import QUADRATIC, Probe
from .noise import noise_at

# A probe aims at a curvature sᵀy of so many times the noise. That is more than the audit's, so that
# a fourth power outweighs what curvature the errors in x lend to a flat direction.
_AIMED = 1e4
# In a noisy f that would go too far. It aims at this fraction of f, down to the second multiple.
_MOST_OF_F, _LEAST_AIMED = 0.01, 100.0
# A row that shows less than this fraction of the aim at first waits for stronger pivots.
_WEAK = 0.1
# A probe is resized unless it shows between these multiples of its aim.
_TOO_LITTLE, _TOO_MUCH = 0.25, 100.0
# That is done by a factor between the first two numbers, and at most so many times.
_LEAST_FACTOR, _MOST_FACTOR, _MOST_TRIES = 1.5, 16.0, 8
# A row that shows too little at 1/eps to this power of its first length is flat. Further out, its
# own errors would pass for curvature. The first length may be far too short, so it must also have
# moved x by the second fraction.
_LONGEST, _SLIGHT = 0.25, 0.02


def variables_alone(B: Dense, root_curvature: Array) -> Dense:
    """The first rows, in the units that the audit has measured."""
    return Dense.diagonal(jnp.fmin(column_lengths(B.Z), 1 / root_curvature))


def _level(state: State) -> Array:
    return jnp.abs(state.f) + jnp.abs(parts(state)[1].start_f)


def _relative_lengths(rows: Array, x: Array) -> Array:
    return times(jnp.abs(rows), 1 / (jnp.abs(x) + 1))


def stiffened(state: State, B: Dense, rows: Array) -> Dense:
    """B for further steps. They would drift along a redundant row that was left so long."""
    excess = _relative_lengths(B.Z, state.x) * jnp.sqrt(_level(state))
    return Dense(B.Z / jnp.where(rows == Row.FLAT.value, jnp.maximum(excess, 1), 1)[:, None])


def aim(state: State) -> Array:
    """The curvature sᵀy at which a probe aims."""
    noise, level = noise_at(state, state.x), _level(state)
    most = jnp.where(level > noise, _MOST_OF_F * level, jnp.inf)
    return jnp.clip(most, _LEAST_AIMED * noise, _AIMED * noise)


def next_row(B: Dense, rows: Array, x: Array) -> Array:
    """A mask of the waiting row that is shortest beside x, and so the most nearly linear.

    The share of two merged peaks is quadratic too, but over a move that changes other curvatures.
    """
    waiting = rows == jnp.min(rows)
    lengths = jnp.where(waiting, _relative_lengths(B.Z, x), jnp.inf)
    return first_true(waiting & ~(lengths > jnp.min(lengths)))


def after_probe(
    state: State, valley: ValleySearch, B: Dense, at: Array, probe: Probe, s: Array, y: Array
) -> tuple[Dense, ValleySearch]:
    """Resize the probe along the row `at`, or settle that row."""
    shown = jnp.maximum(jnp.abs(probe.sy), probe.rise) / aim(state)
    size, relative = jnp.abs(valley.length), _relative_lengths(s[None, :], state.x)[0]
    room = jnp.maximum(state._eps**-_LONGEST / size, _SLIGHT / relative)
    resizes = ~(shown < _TOO_MUCH) | ((shown < _TOO_LITTLE) & (room > _LEAST_FACTOR))
    turns = ~probe.is_as_meant & (valley.tries == 0)
    fresh = count(at & (valley.rows == Row.PENDING.value)) > 0
    defers = fresh & (count(valley.rows <= Row.DEFERRED.value) > 1) & (shown < _WEAK) & ~turns
    again = (resizes | turns) & ~defers & (valley.tries < _MOST_TRIES)
    # The cube root lies between those that would suit a quadratic and a fourth power.
    factor = jnp.minimum(jnp.fmax(1 / jnp.cbrt(shown), 1 / _MOST_FACTOR), _MOST_FACTOR)
    length = jnp.where(turns, -1, jnp.minimum(factor, room)) * valley.length

    # In a quadratic, a conjugate row would not change the slopes along the pivots.
    leak = jnp.where(valley.rows == Row.PIVOT.value, z := B.lift(y), 0)
    quadratic = probe.is_as_meant & (probe.misfit + dot(leak, leak) / 2 < QUADRATIC * probe.sy)
    pivot = ~again & (shown >= _TOO_LITTLE) & quadratic
    unit = lax.rsqrt(probe.sy)
    follows = pivot & (valley.rows <= Row.FLAT.value)
    Z = B.Z - outer(jnp.where(follows, z / probe.sy, 0), s)
    own = combine(at.astype(s.dtype), B.Z) * jnp.where(again, 1, size)
    Z = jnp.where(at[:, None], jnp.where(pivot, s * unit, own)[None, :], Z)
    kind = first_code(Row.FLAT, (defers, Row.DEFERRED), (pivot, Row.PIVOT))
    return Dense(Z), valley._replace(
        rows=jnp.where(at & ~again, kind, valley.rows),
        root_curvature=jnp.maximum(valley.root_curvature, jnp.where(pivot, jnp.abs(y) * unit, 0)),
        length=jnp.where(again, length, 1),
        tries=jnp.where(again, valley.tries + 1, 0),
    )
