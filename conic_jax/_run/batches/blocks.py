"""A batch on an accelerator: a quick search of wide blocks, and narrow ones for what it leaves.

The search runs in one kernel if it can, and otherwise in XLA. Plain JAX confirms its answers, so a
kernel that went wrong would cost time, and never give a wrong success.
"""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import vary
from conic_jax._core.either import choose
from conic_jax._core.platforms import Path
from conic_jax._linalg.vectors import count
from conic_jax._run.kernel.launch import BLOCK, Launch, Search, in_kernel, in_xla

from .members import Members, blank_rows, of_one_lane

R = TypeVar("R")
_log = logging.getLogger("conic_jax")
# What a wide block may take. Its work then outweighs its launches several times over.
_BLOCK_BYTES = 2**28
# With this fraction of a wide block's lanes, a pass is nearly all launches.
_NARROWING = 16


def wide_lanes(each: int) -> int:
    """The lanes of a wide block, for members that take so many bytes each."""
    return 1 << max((_BLOCK_BYTES // each).bit_length() - 1, 0)


class Stages(NamedTuple):
    """How to solve a block. The search takes `(shared, data)` for one member's data.

    Attributes:
        search: None if the members must not be solved twice, as when they are watched.
        confirmed: From a block and what its search gave, to results and whether each one stands.
        solved: From a block and how many of its members count, to their results.
    """

    shared: PyTree
    search: Search | None
    confirmed: Callable[[Members, PyTree], tuple[PyTree, Array]]
    solved: Callable[[Members, Array], PyTree]


class _Queue(NamedTuple):
    """The members that are left to solve are the first `size` of the `rows`."""

    rows: Array
    size: Array


class _Sweep(NamedTuple):
    """A `turn` through the queue has come to its place `first`, and has `kept` so many members."""

    table: PyTree
    queue: _Queue
    turn: Array
    first: Array
    kept: Array


def _through(
    solve: Callable[[Members, Array, Array], tuple[R, Array | None]],
    members: Members,
    width: int,
    turns: int,
    table: R,
    queue: _Queue,
) -> tuple[R, _Queue]:
    """Put the queue through `solve` so many times, a block at a time, and keep what does not stand.

    `solve` gives the results, and which of them stand, or None if all do. One loop serves all
    turns, since XLA keeps even the unused parts of a table in a nested loop.
    """

    def block(sweep: _Sweep) -> _Sweep:
        table, (order, size), turn, first, kept = sweep
        places = first + lax.iota(jnp.int32, width)
        # An idle lane repeats a member, so that the function sees nothing that it was not passed.
        rows, live = order[jnp.minimum(places, size - 1)], places < size
        results, stands = solve(members.taken(rows), live, turn)
        solved = jnp.where(live if stands is None else live & stands, rows, members.size)
        table = jax.tree.map(lambda v, u: v.at[solved].set(u, mode="drop"), table, results)
        if stands is not None:
            # What is kept moves to the front of the queue, which this turn has read already.
            so_far = kept + jnp.cumsum(left := live & ~stands, dtype=jnp.int32)
            order = order.at[jnp.where(left, so_far - 1, members.size)].set(rows, mode="drop")
            kept = so_far[-1]
        first, zero = first + width, jnp.zeros_like(first)
        cursor = choose(first < size, (size, turn, first, kept), (kept, turn + 1, zero, zero))
        return _Sweep(table, _Queue(order, cursor[0]), *cursor[1:])

    zero = jnp.zeros_like(queue.size)
    start = _Sweep(table, queue, zero, zero, zero)
    return lax.while_loop(lambda v: (v.turn < turns) & (v.queue.size > 0), block, start)[:2]


def _launch(stages: Stages, members: Members, width: int, path: Path) -> tuple[Launch, bool]:
    """The way to launch the search, and whether that is a kernel."""
    assert stages.search is not None
    mapped = (False,) * len(jax.tree.leaves(stages.shared)) + members.mapped
    if path is not Path.PLAIN:
        try:
            data = stages.shared, members.data
            return in_kernel(stages.search, mapped, data, width, path is Path.INTERPRETED), True
        except Exception as error:  # Mosaic raises errors of many kinds for what it lacks.
            _log.info("A batch takes the plain path, and not the kernel: %r", error)
    return in_xla(stages.search, mapped), False


def solve(
    stages: Stages, members: Members, size: Array, wide: int, path: Path, axes: frozenset[str]
) -> PyTree:
    """The results of the first `size` members. `axes` are those of a `shard_map` around it."""
    members = jax.tree.map(jnp.asarray, members)
    narrow = min(wide if stages.search is None else math.ceil(wide / _NARROWING), members.size)
    width = math.ceil(members.size / math.ceil(members.size / wide) / BLOCK) * BLOCK
    queue = _Queue(vary(lax.iota(jnp.int32, members.size), axes), vary(jnp.int32(size), axes))

    @jax.jit
    def solved(block: Members, live: Array, _: Array) -> tuple[PyTree, None]:
        return stages.solved(block, count(live)), None

    example = members.taken(np.arange(narrow)), queue.rows[:narrow] >= 0, queue.size
    table = blank_rows(of_one_lane(solved.eval_shape(*example)[0]), members.size, axes)
    if stages.search is not None:
        launch, is_kernel = _launch(stages, members, width, path)

        def searched(block: Members, live: Array, turn: Array) -> tuple[PyTree, Array]:
            return stages.confirmed(block, launch((stages.shared, block.data), live, turn > 0))

        # The kernel gives up on the slowest of each block. Gathered, they are then waited for.
        if is_kernel or members.size > narrow:
            table, queue = _through(searched, members, width, 1 + is_kernel, table, queue)
    return _through(solved, members, narrow, 1, table, queue)[0]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Widths:
    """The lanes on a CPU, where None solves one member at a time, and those of a wide block.

    A `path` that is given holds on any platform.
    """

    cpu: int | None
    wide: int
    path: Path | None

    def on(self, path: Path) -> int | None:
        return self.cpu if path is Path.CPU else self.wide


ONE_AT_A_TIME = Widths(None, 1, Path.CPU)
