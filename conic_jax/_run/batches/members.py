"""The members of a batch: picking some out, and the table of their results."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import vary
from conic_jax._core.internals import varying
from conic_jax._core.trees import by_leaf, extract, record, static

Data = TypeVar("Data")


@record
class Members(Generic[Data]):
    """The data of a batch. `mapped` marks the leaves whose first axis runs over the members."""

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
        """Type the columns as differing between shards, since each shard keeps its own pace."""
        axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
        if not axes:
            return self
        axes = frozenset().union(*map(varying, jax.tree.leaves(self.data)))
        return replace(self, data=self.with_columns([vary(v, axes) for v in self.columns()]))


R = TypeVar("R")


def of_one_lane(template: PyTree) -> PyTree:
    return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), template)


def blank_rows(template: PyTree, capacity: int, axes: frozenset[str]) -> PyTree:
    return jax.tree.map(lambda v: vary(jnp.zeros((capacity, *v.shape), v.dtype), axes), template)


def put(rows: Array, new: Array, first: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(rows, new, first, axis, allow_negative_indices=False)


def flagged_first(flags: Array) -> Array:
    """The indices, with those that are flagged in front. A sort would cost more."""
    index, so_far = lax.iota(jnp.int32, flags.size), jnp.cumsum(flags, dtype=jnp.int32)
    place = jnp.where(flags, so_far - 1, so_far[-1] + index - so_far)
    return jnp.zeros_like(place).at[place].set(index, unique_indices=True)


def one_by_one(
    function: Callable[[Array], R], size: Array, capacity: int, axes: frozenset[str]
) -> R:
    """Solve the members in turn, so that each takes only its own branches and waits for none."""
    solve = jax.jit(function)

    def body(row: Array, table: R) -> R:
        return jax.tree.map(lambda rows, v: put(rows, v[None], row), table, solve(row))

    return lax.fori_loop(0, size, body, blank_rows(solve.eval_shape(size), capacity, axes))
