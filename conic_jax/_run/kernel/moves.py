"""The operations that only move entries about, on NumPy's arrays of objects."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np


def filled(shape: Sequence[int], entries: Iterable[object]) -> np.ndarray:
    return np.fromiter(entries, object, math.prod(shape)).reshape(shape)


def _broadcast(v: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: object) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(v, new), shape)


def _slice(
    v: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: tuple | None
) -> np.ndarray:
    index: Any = ..., *map(slice, start_indices, limit_indices, strides or [1] * v.ndim)
    return v[index]


def _pad(v: np.ndarray, fill: np.ndarray, padding_config: tuple) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        size = v.shape[axis]
        places = np.arange(-before, size + (size - 1) * between + after)
        index, rest = np.divmod(places, between + 1)
        index = np.where((rest == 0) & (index >= 0) & (index < size), index, size)
        border = np.broadcast_to(fill, (*v.shape[:axis], 1, *v.shape[axis + 1 :]))
        v = np.take(np.concatenate([v, border], axis), index, axis)
    return v


def _iota(dtype: np.dtype, shape: tuple, dimension: int, **_: object) -> np.ndarray:
    return filled(shape, np.indices(shape)[dimension].astype(dtype).flat)


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "iota": _iota,
    "pad": _pad,
    "reshape": lambda v, new_sizes, dimensions, **_: np.transpose(
        v, dimensions or range(v.ndim)
    ).reshape(new_sizes),
    "rev": lambda v, dimensions: np.flip(v, dimensions),
    "slice": _slice,
    "split": lambda v, sizes, axis: np.split(v, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda v, dimensions: np.squeeze(v, dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda v, reps: np.tile(v, reps),
    "transpose": lambda v, permutation: np.transpose(v, permutation),
    "unstack": lambda v, axis: [np.moveaxis(v, axis, 0)[i, ...] for i in range(v.shape[axis])],
}
