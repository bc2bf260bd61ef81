"""An eager batch in chunks: on every CPU core, with a progress bar, and open to Ctrl-C."""

import dataclasses
import math
import os
import threading
import time
from collections.abc import Callable, Hashable
from concurrent import futures
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from conic_jax._core.aliases import EitherArray, PyTree
from conic_jax._core.context import callers_settings, tracing_context
from conic_jax._core.libraries import aligned_empty
from conic_jax._core.platforms import Path, path_on
from conic_jax._core.trees import record, static
from conic_jax._run.listener import Listener
from conic_jax._trace.cache import kept
from conic_jax._trace.program import Program

from .members import Members

# Ctrl-C and the progress bar wait for a chunk, and each chunk costs a dispatch.
_LONGEST_CHUNK, _SHORTEST_CHUNK = 0.25, 0.008
# Members that take less than this many seconds are not worth a dispatch of their own.
_REMNANT = 0.001
# The rate of an earlier call is trusted for a first chunk of this many seconds.
_FIRST_CHUNK = 0.016
_SMALL_BYTES = 2**14
# The slowest members of so many blocks are waited for together.
_WIDE_BLOCKS = 4
# What the data and results of a chunk may take.
CHUNK_BYTES = 2**21

# XLA's CPU code keeps to 256 bits unless it is told that the processor's widest vectors pay.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

# From shared arguments, the members of a chunk and how many of them are real, to their results.
ChunkFunction = Callable[..., PyTree]


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Queue:
    """Hands out ranges of members. They shrink towards the end, so that workers end together."""

    def __init__(self, size: int, capacity: int, least: int, workers: int) -> None:
        self.size, self.capacity, self.least, self.workers = size, capacity, least, workers
        self._next = 0
        self._busy_until = [-math.inf] * workers  # As each one's rate predicts.
        self._lock = threading.Lock()

    def take(self, worker: int, now: float, rate: float, seconds: float) -> tuple[int, int]:
        """The first member and the count, for a worker that solves `rate` members a second."""
        with self._lock:
            left, self._busy_until[worker] = self.size - self._next, now
            under_way = rate * sum(max(end - now, 0) for end in self._busy_until)
            share = max(left / (1.5 * self.workers - 0.5), rate * _SHORTEST_CHUNK)
            share = min(share, (left + under_way) / self.workers)
            wanted = max(math.ceil(min(share, rate * seconds)), self.least)
            wanted = left if left - wanted < max(rate * _REMNANT, self.least / 4) else wanted
            first, taken = self._next, min(wanted, self.capacity, left)
            self._busy_until[worker] += taken / rate if rate else 0
            self._next += taken
        return first, taken

    def cancel(self) -> None:
        with self._lock:
            self._next = self.size


def _is_key(v: EitherArray) -> bool:
    return bool(jnp.issubdtype(v.dtype, jax.dtypes.prng_key))


@record
class HostArrays:
    """A pytree as arrays that NumPy can hold: a random key becomes its bits."""

    arrays: list[Any]
    treedef: PyTreeDef = static()
    key_kinds: tuple[Hashable, ...] = static()

    @classmethod
    def of(cls, tree: PyTree) -> "HostArrays":
        leaves, treedef = jax.tree.flatten(tree)
        kinds = tuple(jax.random.key_impl(v) if _is_key(v) else None for v in leaves)
        return cls([jax.random.key_data(v) if _is_key(v) else v for v in leaves], treedef, kinds)

    def like(self, arrays: list[Any]) -> PyTree:
        pairs = zip(arrays, self.key_kinds, strict=True)
        return self.treedef.unflatten(
            v if kind is None else jax.random.wrap_key_data(v, impl=kind) for v, kind in pairs
        )


class ChunkProgram:
    """`function(*shared, members, count)` as an executable, which no thread has to compile.

    The members have a fixed number of rows, of which `count` are real. So one executable serves
    batches of every size.
    """

    def __init__(
        self, function: ChunkFunction, shared: tuple, columns: HostArrays, wide: bool
    ) -> None:
        def chunk(shared: tuple, columns: HostArrays, count: Array) -> HostArrays:
            *others, common = shared
            data = common.with_columns(columns.like(columns.arrays))
            members = Members(data, common.mapped, len(columns.arrays[0]))
            return HostArrays.of(function(*others, members, count))

        lowered = jax.jit(chunk).lower(shared, columns, np.int32(0))
        self.run = lowered.compile(dict(_WIDE_VECTORS) if wide else None)
        self.columns = columns
        self.template: Any = self.run.out_info
        self.rate = 0.0  # Members a second on one worker, in the last call.


class ChunkShape(NamedTuple):
    """A chunk holds up to `capacity` members, and is worth running for `least`.

    Its function steps `lanes` of them side by side. If those are `vectors`, they fill the
    processor's widest registers.
    """

    capacity: int
    least: int
    lanes: int
    vectors: bool = False

    @classmethod
    def of_blocks(cls, wide: int, members: int) -> "ChunkShape":
        """The chunks for an accelerator, which come in at most three sizes."""
        capacity = next((k for k in (wide // 64, wide // 4) if k >= members), _WIDE_BLOCKS * wide)
        return cls(capacity, capacity, 1)


class ChunkJob(NamedTuple):
    """A solver, with the arguments that members share."""

    solver: ChunkProgram
    shared: tuple
    shape: ChunkShape
    workers: int

    @classmethod
    def of(
        cls,
        function: ChunkFunction,
        program: Program,
        shared: tuple,
        members: Members,
        shape: ChunkShape,
        device: jax.Device | None,
    ) -> "ChunkJob":
        """Find or compile the job, which serves all members that differ only in their rows."""
        columns = members.columns()
        stand_ins: list[Any] = [False] * len(columns)
        common = Members(members.with_columns(stand_ins), members.mapped, 0)
        leaves, treedef = jax.tree.flatten((*shared, common))
        # A small array travels faster with each chunk than by itself.
        leaves = [jax.device_put(v, device) if _is_large_on_host(v) else v for v in leaves]
        rows = HostArrays.of(columns)
        place = device and jax.sharding.make_single_device_sharding(device)
        kinds = [(v.shape[1:], jax.dtypes.canonicalize_dtype(v.dtype)) for v in rows.arrays]
        types = ((jax.typeof(v), getattr(v, "sharding", None)) for v in leaves)
        key = treedef, shape, device, tracing_context(), rows.key_kinds, *kinds, *types
        solvers, shared = kept(function, program), jax.tree.unflatten(treedef, leaves)
        if key not in solvers:
            blank = [
                jax.ShapeDtypeStruct((shape.capacity, *s), d, sharding=place) for s, d in kinds
            ]
            rows = dataclasses.replace(rows, arrays=blank)
            solvers[key] = ChunkProgram(function, shared, rows, shape.vectors)
        on_cpu = path_on(device) is Path.CPU
        return cls(solvers[key], shared, shape, cpu_cores() if on_cpu else 1)

    def run(
        self,
        members: Members,
        listener: Listener | None = None,
        solved: Callable[[int], object] = lambda count: None,
        by_lane: bool = False,
    ) -> PyTree:
        """The members' results as NumPy's arrays, with the members last if `by_lane`."""
        (solver, shared, shape, _), size = self, members.size
        columns = list(map(np.asarray, HostArrays.of(members.columns()).arrays))
        # Memory that a worker allocated would stay with its thread's heap after the result is gone.
        shapes = [
            (*v.shape[1:], size) if by_lane else (size, *v.shape[1:])
            for v in solver.template.arrays
        ]
        table = [
            aligned_empty(own, v.dtype)
            for own, v in zip(shapes, solver.template.arrays, strict=True)
        ]
        rows = [np.moveaxis(v, -1, 0) for v in table] if by_lane else table

        def worker() -> Callable[[slice], None]:
            buffers = [aligned_empty(v.shape, v.dtype) for v in solver.columns.arrays]
            own = dataclasses.replace(solver.columns, arrays=buffers)

            def solve(chosen: slice) -> None:
                count = chosen.stop - chosen.start
                for buffer, column in zip(buffers, columns, strict=True):
                    # Idle lanes repeat a member, so that fun sees nothing that it was not passed.
                    buffer[:count] = column[chosen]
                    buffer[count : shape.lanes] = column[chosen.start]
                for whole, part in zip(
                    rows, solver.run(shared, own, np.int32(count)).arrays, strict=True
                ):
                    whole[chosen] = np.asarray(part)[:count]
                solved(count)

            return solve

        workers = min(self.workers, math.ceil(size / shape.lanes))
        _work_through(Queue(size, shape.capacity, shape.least, workers), worker, solver, listener)
        return solver.template.like(table)


def _is_large_on_host(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.nbytes > _SMALL_BYTES


def _work_through(
    queue: Queue,
    worker: Callable[[], Callable[[slice], None]],
    paced: ChunkProgram,
    listener: Listener | None,
) -> None:
    """Each thread makes a `worker`, and calls it on ranges of members until the queue is empty."""
    settings = callers_settings()

    def work(index: int) -> None:
        rate, seconds, solve = paced.rate, _FIRST_CHUNK, worker()
        with settings():
            while (chunk := queue.take(index, began := time.perf_counter(), rate, seconds))[1]:
                first, count = chunk
                solve(slice(first, first + count))
                rate, seconds = count / (time.perf_counter() - began), _LONGEST_CHUNK
        if queue.size > queue.least:  # The time of a few members is that of their dispatch.
            paced.rate = rate

    # Leaving the executor waits for the workers: one left inside XLA would crash Python's exit.
    with futures.ThreadPoolExecutor(queue.workers) as executor:
        try:
            # A listener's callbacks may be slow, and then this thread stays free to hear Ctrl-C.
            helps = listener is None
            jobs = [executor.submit(work, index) for index in range(helps, queue.workers)]
            if helps:
                work(0)
            for done in futures.as_completed(jobs):
                done.result()
        except BaseException:
            queue.cancel()
            if listener is not None:
                listener.cancel()
            raise
