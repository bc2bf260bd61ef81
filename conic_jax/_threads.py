"""A bare batch in chunks: on every CPU core, with a progress bar, and open to Ctrl-C."""

import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Ctrl-C and the progress bar wait for a chunk, and each chunk costs a dispatch.
_LONGEST_CHUNK, _SHORTEST_CHUNK = 0.25, 0.001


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
            share = max(left / (1.5 * self.workers) if self.workers > 1 else left, rate * _SHORTEST_CHUNK)
            wanted = max(int(min(share, rate * _LONGEST_CHUNK)), self.least)
            first, taken = self._next, min(wanted, self.capacity, left)
            self._next += taken
        return first, taken

    def cancel(self) -> None:
        with self._lock:
            self._next = self.size


def solve_in_chunks(solve: Callable[[int, int], Any], queue: Queue, bar: Any) -> Any:
    """Call `solve(first, count)` until the queue is empty, and join the rows that it returns."""
    # An empty chunk compiles the program once, before the workers race to.
    leaves, treedef = jax.tree.flatten(solve(0, 0))
    outputs = [_aligned_empty((queue.size, *v.shape[1:]), v.dtype) for v in leaves]
    errors: list[BaseException] = []
    x64 = jax.config.jax_enable_x64

    def work() -> None:
        rate = 0.0
        try:
            # JAX's context managers do not reach into a new thread.
            with jax.enable_x64(x64):
                while (chunk := queue.take(rate))[1]:
                    (first, count), began = chunk, time.perf_counter()
                    rows = jax.tree.leaves(solve(first, count))
                    for output, part in zip(outputs, rows, strict=True):
                        output[first : first + count] = np.asarray(part)[:count]
                    rate = count / (time.perf_counter() - began)
                    if bar is not None:
                        bar.update(count)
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
    return treedef.unflatten(jax.device_put(outputs, may_alias=True))
