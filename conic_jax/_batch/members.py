"""The members of a batch, and picking one out."""

import math
from dataclasses import replace
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._numerics.trees import by_leaf

from .._numerics.aliases import PyTree
from .._numerics.context import vary
from .._numerics.internals import varying
from .._numerics.trees import extract, record, static

Data = TypeVar("Data")


@record
class Members(Generic[Data]):
    """`mapped` says, for each leaf of `data`, whether its first axis runs over the members."""

    data: Data
    mapped: tuple[bool, ...] = static()
    size: int = static()

    @classmethod
    def of(cls, data: Data, axes: PyTree, size: int) -> "Members[Data]":
        """`axes` is a prefix of the data, with 0 for what differs by member and None otherwise."""
        return cls(data, tuple(axis == 0 for axis in by_leaf(axes, data)), size)

    @property
    def flags(self) -> PyTree:
        """`mapped`, in the structure of the data."""
        return jax.tree.unflatten(jax.tree.structure(self.data), self.mapped)

    def columns(self) -> list[Array]:
        """The mapped leaves."""
        return extract(self.data, self.mapped)[0]

    @property
    def own_bytes(self) -> int:
        """The size of one member's rows of the columns."""
        return sum(math.prod(v.shape[1:]) * v.dtype.itemsize for v in self.columns())

    def with_columns(self, columns: list[Array]) -> Data:
        return extract(self.data, self.mapped)[1](columns)

    def taken(self, chosen: slice | np.ndarray | Array) -> "Members[Data]":
        columns = [v[chosen] for v in self.columns()]
        return Members(self.with_columns(columns), self.mapped, len(columns[0]))

    def pick(self, index: Array | int) -> Data:
        return self.with_columns(
            [lax.dynamic_index_in_dim(v, index, keepdims=False) for v in self.columns()]
        )

    def blank(self) -> Data:
        """A member of zeros, which has the types of any."""
        return self.with_columns(
            [vary(jnp.zeros(v.shape[1:], v.dtype), varying(v)) for v in self.columns()]
        )

    def varying_alike(self) -> "Members":
        """Inside `shard_map` each shard keeps its own pace, so what it picks differs by shard."""
        axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
        if not axes:
            return self
        axes = frozenset().union(*map(varying, jax.tree.leaves(self.data)))
        return replace(self, data=self.with_columns([vary(v, axes) for v in self.columns()]))
