"""Many small arrays as one row for each dtype, since each array that a call returns costs time."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from .trees import record, static

T = TypeVar("T")
# Beside copying a larger array, the cost of handling one more is small.
_LARGEST_PACKED = 256
_ROWS = {"float64": "float64", "float32": "float32", "int32": "int32", "bool": "int32"}
_FLAGS_IN_A_WORD = 31


class _Place(NamedTuple):
    row: str
    start: int
    shape: tuple[int, ...]
    mask: int | None  # For a boolean, the bits that hold it.


@record
class Packed(Generic[T]):
    """A pytree. Axes that are put in front of these arrays come out in front of its leaves."""

    rows: dict[str, Array]
    loose: list[Array]
    places: tuple[_Place | None, ...] = static()
    treedef: PyTreeDef = static()

    @classmethod
    def of(cls, tree: T) -> "Packed[T]":
        leaves, treedef = jax.tree.flatten(tree)
        pieces: dict[str, list[Array]] = {}
        loose, places, flags, word = [], list[_Place | None](), 0, 0
        for leaf in leaves:
            row = _ROWS.get(leaf.dtype.name)
            if row is None or leaf.size > _LARGEST_PACKED or any(jax.typeof(leaf).sharding.spec):
                loose.append(leaf)
                places.append(None)
                continue
            parts, boolean = pieces.setdefault(row, []), leaf.dtype == jnp.bool_
            piece = lax.reshape(lax.convert_element_type(leaf, row), (leaf.size,))
            index, bit = len(parts), 0
            if boolean and leaf.size == 1:
                bit, flags = flags % _FLAGS_IN_A_WORD, flags + 1
                word = index = word if bit else index
            if bit:
                parts[index] |= piece << bit
            else:
                parts.append(piece)
            start = sum(part.size for part in parts[:index])
            places.append(_Place(row, start, leaf.shape, 1 << bit if boolean else None))
        rows = {row: lax.concatenate(parts, 0) for row, parts in pieces.items()}
        return cls(rows, loose, tuple(places), treedef)

    def unpack(self) -> T:
        """The pytree. NumPy rows give NumPy views."""
        loose = iter(self.loose)

        def leaf(place: _Place | None) -> Array:
            if place is None:
                return next(loose)
            row = self.rows[place.row]
            piece = row[..., place.start : place.start + math.prod(place.shape)]
            piece = piece.reshape(row.shape[:-1] + place.shape)
            return piece if place.mask is None else (piece & place.mask) != 0

        return self.treedef.unflatten(map(leaf, self.places))

    def outline(self) -> T:
        """The pytree's structure, with a number for each leaf."""
        return self.treedef.unflatten(range(len(self.places)))

    def on_host(self) -> T:
        """The pytree, with its small leaves as NumPy arrays."""
        rows = {name: np.asarray(row) for name, row in self.rows.items()}
        return Packed[T](rows, self.loose, self.places, self.treedef).unpack()  # type: ignore[arg-type]

    def opened(self) -> T:
        """`unpack`, but without compiling a program for it where the host holds the rows."""
        row = next(iter(self.rows.values()))
        if not isinstance(row, Array) or isinstance(row, jax.core.Tracer):
            return self.unpack()
        devices: list[Any] = list(row.sharding.device_set)
        device, *others = devices
        if others or device.platform != "cpu":
            return jax.jit(Packed.unpack)(self)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return jax.device_put(self.on_host(), device if row.committed else None)
