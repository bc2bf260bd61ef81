"""An eager batch in chunks: on every CPU core, with a progress bar, and open to Ctrl-C."""

import dataclasses
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Hashable
from concurrent import futures
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._numerics.aliases import EitherArray, PyTree
from .._numerics.context import callers_settings, tracing_context
from .._numerics.host import aligned_empty
from .._numerics.trees import record, static
from .._problem.program import Program
from .._solve.listener import Listener

# Ctrl-C and the progress bar wait for a chunk, and each chunk costs a dispatch.
_LONGEST_CHUNK, _SHORTEST_CHUNK = 0.25, 0.008
# Members that take less than this many seconds are not worth a dispatch of their own.
_REMNANT = 0.001
# The rate of an earlier call is trusted for a first chunk of this many seconds.
_FIRST_CHUNK = 0.016
_SMALL_BYTES = 2**14

# Some members of a batch.
Chosen = slice | np.ndarray
# Gives the rows of a chunk's results, and a tuple of notes on each.
ChunkFunction = Callable[..., tuple[PyTree, tuple[Array, ...]]]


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
class Rows:
    """A pytree as arrays that NumPy can hold: a random key becomes its bits."""

    arrays: list[Any]
    treedef: PyTreeDef = static()
    key_kinds: tuple[Hashable, ...] = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Rows":
        leaves, treedef = jax.tree.flatten(tree)
        kinds = tuple(jax.random.key_impl(v) if _is_key(v) else None for v in leaves)
        return cls([jax.random.key_data(v) if _is_key(v) else v for v in leaves], treedef, kinds)

    def like(self, arrays: list[Array]) -> PyTree:
        pairs = zip(arrays, self.key_kinds, strict=True)
        return self.treedef.unflatten(
            v if kind is None else jax.random.wrap_key_data(v, impl=kind) for v, kind in pairs
        )


class Solver:
    """`function(*shared, columns, count)` as an executable, which no thread has to compile.

    The columns have a fixed number of rows, of which `count` hold members. So one executable serves
    batches of every size. The function returns rows of results, and a tuple of notes on each.
    """

    def __init__(self, function: ChunkFunction, shared: tuple, columns: Rows) -> None:
        def chunk(shared: tuple, columns: Rows, count: Array) -> tuple[Rows, tuple[Array, ...]]:
            outcome, notes = function(*shared, columns.like(columns.arrays), count)
            return Rows.of(outcome), notes

        self.run = jax.jit(chunk).lower(shared, columns, np.int32(0)).compile()
        self.columns, self.template = columns, cast(Rows, self.run.out_info[0])
        self.rate = 0.0  # Members a second on one worker, in the last call.


@functools.lru_cache(64)
def _solvers(function: ChunkFunction, program: Program) -> dict[Hashable, Solver]:
    return {}


class Job(NamedTuple):
    """A solver with its arguments: those that members share, and on the host those they do not."""

    solver: Solver
    shared: tuple
    columns: list[np.ndarray]

    @classmethod
    def of(
        cls,
        function: ChunkFunction,
        program: Program,
        shared: tuple,
        columns: list[Array],
        capacity: int,
        device: jax.Device | None,
    ) -> "Job":
        leaves, treedef = jax.tree.flatten(shared)
        # A small array travels faster with each chunk than by itself.
        leaves = [jax.device_put(v, device) if _is_large_on_host(v) else v for v in leaves]
        rows, place = Rows.of(columns), device and jax.sharding.make_single_device_sharding(device)
        kinds = [(v.shape[1:], jax.dtypes.canonicalize_dtype(v.dtype)) for v in rows.arrays]
        types = ((jax.typeof(v), getattr(v, "sharding", None)) for v in leaves)
        key = treedef, capacity, device, tracing_context(), rows.key_kinds, *kinds, *types
        solvers, shared = _solvers(function, program), jax.tree.unflatten(treedef, leaves)
        if key not in solvers:
            blank = [jax.ShapeDtypeStruct((capacity, *s), d, sharding=place) for s, d in kinds]
            solvers[key] = Solver(function, shared, dataclasses.replace(rows, arrays=blank))
        return cls(solvers[key], shared, list(map(np.asarray, rows.arrays)))

    def runner(self, lanes: int) -> Callable[[Chosen], list[np.ndarray]]:
        """A function that gives the chosen members' results, then their notes.

        Each thread needs its own, for its buffers.
        """
        solver = self.solver
        buffers = [aligned_empty(v.shape, v.dtype) for v in solver.columns.arrays]
        columns = dataclasses.replace(solver.columns, arrays=buffers)

        def run(chosen: Chosen) -> list[np.ndarray]:
            for buffer, column in zip(buffers, self.columns, strict=True):
                count = len(rows := column[chosen])
                # Idle lanes repeat a member, so that fun sees nothing that it was not passed.
                buffer[:count], buffer[count:lanes] = rows, rows[:1]
            results, notes = solver.run(self.shared, columns, np.int32(count))
            return [np.asarray(part)[:count] for part in (*results.arrays, *notes)]

        return run


def _is_large_on_host(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.nbytes > _SMALL_BYTES


class Table:
    """The results of a batch, on the host. Chunks fill its rows, less any padding."""

    def __init__(self, template: Rows, size: int, trimmed: Callable[[PyTree], PyTree]) -> None:
        # Memory that a worker allocated would stay with its thread's heap after the result is gone.
        self._template, kinds = template, template.arrays
        empty = template.treedef.unflatten(np.empty((0, *v.shape[1:]), v.dtype) for v in kinds)
        self._arrays = [
            aligned_empty((size, *v.shape[1:]), v.dtype) for v in jax.tree.leaves(trimmed(empty))
        ]

    def store(self, chosen: Chosen, parts: list[np.ndarray]) -> None:
        for array, part in zip(self._arrays, parts, strict=True):
            array[chosen] = part[:, *map(slice, array.shape[1:])]

    def joined(self, device: jax.Device | None) -> PyTree:
        return self._template.like(jax.device_put(self._arrays, device, may_alias=True))


def work_through(
    queue: Queue,
    worker: Callable[[], Callable[[slice], None]],
    paced: Solver,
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
