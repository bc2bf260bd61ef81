"""A bare batch in chunks: on every CPU core, with a progress bar, and open to Ctrl-C."""

import dataclasses
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Ctrl-C and the progress bar wait for a chunk, and each chunk costs a dispatch.
_LONGEST_CHUNK, _SHORTEST_CHUNK = 0.25, 0.002


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX takes over an array aligned to 64 bytes without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


class Queue:
    """Hands out ranges of members. They shrink towards the end, so that workers end together."""

    def __init__(self, size: int, capacity: int, least: int, workers: int) -> None:
        self.size, self.capacity, self.least, self.workers = size, capacity, least, workers
        self._next = 0
        self._lock = threading.Lock()

    def take(self, rate: float) -> tuple[int, int]:
        """The first member and the count, for a worker that solves `rate` members a second."""
        with self._lock:
            left = self.size - self._next
            share = max(left / (2 * self.workers - 1), rate * _SHORTEST_CHUNK)
            wanted = max(int(min(share, rate * _LONGEST_CHUNK)), self.least)
            first, taken = self._next, min(wanted, self.capacity, left)
            self._next += taken
        return first, taken

    def cancel(self) -> None:
        with self._lock:
            self._next = self.size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree as one flat buffer for each dtype, since each array costs Python time to fetch."""

    buffers: dict[str, Array]
    treedef: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    def leaves(self) -> Iterator[np.ndarray]:
        rest = {name: np.asarray(buffer) for name, buffer in self.buffers.items()}
        for name, shape in self.shapes:
            size = math.prod(shape)
            yield rest[name][:size].reshape(shape)
            rest[name] = rest[name][size:]


def pack(tree: Any) -> Packed:
    leaves, treedef = jax.tree.flatten(tree)
    buffers = {
        name: jnp.concatenate([v.ravel() for v in leaves if v.dtype.name == name])
        for name in {v.dtype.name for v in leaves}
    }
    return Packed(buffers, treedef, tuple((v.dtype.name, v.shape) for v in leaves))


def solve_in_chunks(solve: Callable[[np.ndarray], Packed], queue: Queue, bar: Any) -> Any:
    """Call `solve([first, count])` until the queue is empty, and join the rows that it returns."""
    outputs: list[np.ndarray] = []
    treedefs, errors, lock = [], [], threading.Lock()

    def store(packed: Packed, first: int, count: int) -> None:
        parts = list(packed.leaves())
        with lock:
            if not outputs:
                outputs.extend(_aligned_empty((queue.size, *v.shape[1:]), v.dtype) for v in parts)
                treedefs.append(packed.treedef)
        for output, part in zip(outputs, parts, strict=True):
            output[first : first + count] = part[:count]

    def work() -> None:
        rate = 0.0
        try:
            while (chunk := queue.take(rate))[1]:
                began = time.perf_counter()
                store(solve(np.array(chunk, np.int32)), *chunk)
                rate = chunk[1] / (time.perf_counter() - began)
                if bar is not None:
                    bar.update(chunk[1])
        except BaseException as error:
            errors.append(error)
            queue.cancel()

    workers = [threading.Thread(target=work) for _ in range(queue.workers)]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
    finally:
        queue.cancel()
    if errors:
        raise errors[0]
    return treedefs[0].unflatten(jax.device_put(outputs, may_alias=True))
