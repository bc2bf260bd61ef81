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
from conic_jax._core.control import fusing_freely
from conic_jax._core.platforms import Path
from conic_jax._linalg.vectors import count
from conic_jax._run.kernel.launch import BLOCK, Launch, Search, in_kernel, in_xla

from .members import Members, blank_rows, flagged_first, of_one_lane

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


def _through(
    solve: Callable[[Members, Array], tuple[R, Array]],
    members: Members,
    width: int,
    table: R,
    left: Array,
) -> tuple[R, Array]:
    """Put the members that are `left` through `solve`, a block at a time."""
    order, size = flagged_first(left), count(left)

    def block(k: Array, carry: tuple[R, Array]) -> tuple[R, Array]:
        places = k * width + lax.iota(jnp.int32, width)
        # An idle lane repeats a member, so that the function sees nothing that it was not passed.
        rows = order[jnp.minimum(places, size - 1)]
        results, stands = solve(members.taken(rows), places < size)
        rows = jnp.where(stands & (places < size), rows, members.size)
        new = results, jnp.zeros(width, bool)
        return jax.tree.map(lambda v, u: v.at[rows].set(u, mode="drop"), carry, new)

    return lax.fori_loop(np.int32(0), (size + width - 1) // width, block, (table, left))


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


@fusing_freely()
def solve(
    stages: Stages, members: Members, size: Array, wide: int, path: Path, axes: frozenset[str]
) -> PyTree:
    """The results of the first `size` members. `axes` are those of a `shard_map` around it."""
    members, left = jax.tree.map(jnp.asarray, members), lax.iota(jnp.int32, members.size) < size
    narrow = min(wide if stages.search is None else math.ceil(wide / _NARROWING), members.size)
    width = math.ceil(members.size / math.ceil(members.size / wide) / BLOCK) * BLOCK

    @jax.jit
    def solved(block: Members, live: Array) -> tuple[PyTree, Array]:
        return stages.solved(block, count(live)), live

    one = of_one_lane(solved.eval_shape(members.taken(np.arange(narrow)), left[:narrow])[0])
    carry = blank_rows(one, members.size, axes), vary(left, axes)
    if stages.search is not None:
        launch, is_kernel = _launch(stages, members, width, path)

        def searched(turn: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            def of_block(block: Members, live: Array) -> tuple[PyTree, Array]:
                return stages.confirmed(block, launch((stages.shared, block.data), live, turn > 0))

            return _through(of_block, members, width, *carry)

        # The kernel gives up on the slowest of each block. Gathered, they are then waited for.
        if is_kernel or members.size > narrow:
            carry = lax.fori_loop(np.int32(0), np.int32(1 + is_kernel), searched, carry)
    return _through(solved, members, narrow, *carry)[0]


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
