"""Running a function of one fit on every row of a batch."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from ..._batch import sharding
from ..._batch.members import Members
from ..._numerics.aliases import EitherArray, PyTree
from ..._numerics.host import concatenated, unless_placed
from ..._numerics.trees import extract, is_data
from ..errors.estimate import Estimate
from ..reading.model import Points

R = TypeVar("R")


def over_rows(function: Callable[[Estimate, Points], R], fits: Estimate, points: Points) -> R:
    def one(arrays: list[Array]) -> PyTree:
        return function(*with_arrays(arrays))

    arrays, with_arrays = extract((fits, points), is_data)
    for _ in range(fits.status.ndim):
        one = jax.vmap(one)
    if fits.status.ndim:
        rows = Members(arrays, (True,) * len(arrays), len(fits.status))  # type: ignore[arg-type]
        if placement := sharding.placement(rows):
            shards = functools.partial(sharding.shard_by_shard, lambda own: one(own.data))
            return jax.jit(shards)(placement, rows)
    return one(arrays)


def joined(
    found: list[PyTree], groups: Sequence[tuple[np.ndarray, Points, np.ndarray]], by_point: bool
) -> PyTree:
    """From what was found for each of `by_group`, the same for all rows in their order."""
    places, _, lengths = zip(*groups, strict=True)
    order = np.argsort(np.concatenate(places))

    def listed(*parts: EitherArray) -> list[EitherArray]:
        rows = [row for part in parts for row in unless_placed(part)]
        trimmed = [
            row[:m] if row.ndim else row
            for row, m in zip(rows, np.concatenate(lengths), strict=True)
        ]
        return [trimmed[i] for i in order]

    return jax.tree.map(listed, *found) if by_point else concatenated(found, order)
