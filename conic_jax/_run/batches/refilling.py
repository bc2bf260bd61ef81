"""A pool of lanes that step in lockstep, and are refilled from a queue as their members end.

The pool decides which member is in which lane, and either solver's `Turn` steps them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import vary
from conic_jax._core.control import materialised, while_loop
from conic_jax._linalg.vectors import matmul

R = TypeVar("R")
# A refill evaluates every lane, so it waits until one in so many has ended.
_REFILLED_AT = 4
# Up to so many lanes, a running count compiles sooner as a product than as a `cumsum`.
_FEW_LANES = 256


class Lanes(NamedTuple):
    """Who is in the lanes for one turn.

    Attributes:
        members: An idle lane repeats a member, so the function sees nothing that it was not passed.
        fresh: The lanes whose member has yet to start.
        occupied: Those lanes, and the ones whose member goes on.
        enough: The turn may end once no more than so many lanes are running.
    """

    members: Array
    fresh: Array
    occupied: Array
    enough: Array


# From the solver's state in all lanes to the next, the lanes that have ended, and a row of results
# for each lane.
Turn: TypeAlias = Callable[[PyTree, Lanes], tuple[PyTree, Array, PyTree]]


class _Pool(NamedTuple):
    """Each lane has a `member`, or else one past the last. `taken` counts those from the queue."""

    state: PyTree
    member: Array
    taken: Array
    table: PyTree


def _counted_so_far(flags: Array) -> Array:
    if len(flags) > _FEW_LANES:
        return jnp.cumsum(flags, dtype=jnp.int32)
    return matmul(jnp.asarray(np.tri(len(flags), dtype="f")), flags.astype("f")).astype(jnp.int32)


def solve(
    turn: Turn,
    idle: PyTree,
    table: R,
    width: int,
    order: Array | None,
    size: Array,
    axes: frozenset[str],
) -> R:
    """Fill in the `table` for the first `size` members of the `order`, or else of all.

    `idle` is a state of `width` lanes with no member, and `axes` are those of any `shard_map`.
    """
    nobody = len(jax.tree.leaves(table)[0])

    def queued(places: Array | int) -> Array:
        return jnp.int32(places) if order is None else order.at[places].get(mode="clip")

    def refilled(pool: _Pool) -> _Pool:
        empty = pool.member == nobody
        places = pool.taken + materialised(_counted_so_far(empty)) - 1
        fresh = materialised(empty & (places < size))
        taken = jnp.minimum(places[-1] + 1, size)
        member = materialised(jnp.where(fresh, queued(places), pool.member))
        occupied = member < nobody
        enough = jnp.where(taken < size, width - -(-width // _REFILLED_AT), 0)
        lanes = Lanes(jnp.where(occupied, member, queued(0)), fresh, occupied, enough)
        state, ended, results = turn(pool.state, lanes)
        rows = jnp.where(ended, member, nobody)

        def written(old: Array, new: Array) -> Array:
            return old.at[rows].set(new, mode="drop", wrap_negative_indices=False)

        table = jax.tree.map(written, pool.table, results)
        return _Pool(state, jnp.where(ended, nobody, member), taken, table)

    def unfinished(pool: _Pool) -> Array:
        return (pool.taken < size) | (pool.member.min() < nobody)

    start = _Pool(idle, jnp.full(width, nobody, jnp.int32), jnp.int32(0), table)
    return while_loop(unfinished, refilled, jax.tree.map(lambda v: vary(v, axes), start)).table
