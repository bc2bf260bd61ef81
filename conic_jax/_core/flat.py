"""Several arrays as one real vector, and back. A complex array gives its real parts first."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.typing import DTypeLike

from .aliases import Numbers
from .libraries import complex_from, library


class Slot(NamedTuple):
    """The shape and dtype of one array in a flat vector."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def size(self) -> int:
        """The number of real entries that it takes up."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)


def flatten(arrays: Sequence[Numbers], dtype: DTypeLike, lead: int = 0) -> Numbers:
    """Join the arrays along one last axis. Their first `lead` axes are kept."""
    parts = [part for v in arrays for part in ((v.real, v.imag) if v.dtype.kind == "c" else (v,))]
    rows = [v.reshape(*v.shape[:lead], math.prod(v.shape[lead:])).astype(dtype) for v in parts]
    return rows[0] if len(rows) == 1 else library(*rows).concatenate(rows, axis=-1)


def cut(flat: Numbers, sizes: Sequence[int]) -> list[Numbers]:
    """Cut the last axis into pieces of these sizes."""
    if len(sizes) == 1:
        return [flat]
    if library(flat) is not np:
        return list(lax.split(flat, sizes, axis=flat.ndim - 1))
    ends = itertools.accumulate(sizes, initial=0)
    return [flat[..., first:last] for first, last in itertools.pairwise(ends)]


def unflatten(flat: Numbers, slots: Sequence[Slot], cast: bool = True) -> list[Numbers]:
    """The inverse of `flatten`. Unless they are `cast`, the arrays keep the vector's precision."""
    arrays = []
    for piece, slot in zip(cut(flat, [slot.size for slot in slots]), slots, strict=True):
        if slot.is_complex:
            piece = complex_from(*cut(piece, [slot.size // 2] * 2))
        piece = piece.reshape(flat.shape[:-1] + slot.shape)
        arrays.append(piece.astype(slot.dtype) if cast else piece)
    return arrays
