"""The members that a schedule is to solve, and the table of their results."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.aliases import PyTree
from .._numerics.context import vary


class Span(NamedTuple):
    """The first `size` members of an `order`. Their results replace their rows of a `table`.

    Without an order they are the first of the batch, and the table is new.
    """

    size: Array
    order: Array | None = None
    table: PyTree = None

    def member(self, place: Array) -> Array:
        """Past the end it repeats the last, so that fun sees nothing that it was not passed."""
        place = jnp.minimum(place, jnp.maximum(self.size - 1, 0))
        return place if self.order is None else self.order[place]

    def results(self, template: PyTree, capacity: int, axes: frozenset[str]) -> PyTree:
        return blank_rows(template, capacity, axes) if self.table is None else self.table


def of_one_lane(template: PyTree) -> PyTree:
    return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), template)


def blank_rows(template: PyTree, capacity: int, axes: frozenset[str]) -> PyTree:
    return jax.tree.map(lambda v: vary(jnp.zeros((capacity, *v.shape), v.dtype), axes), template)


def rows_from(rows: Array, first: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(rows, first, size, allow_negative_indices=False)


def put(rows: Array, new: Array, first: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(rows, new, first, axis, allow_negative_indices=False)


def flagged_first(flags: Array) -> Array:
    """The indices, with those that are flagged in front. A sort would cost more."""
    index, so_far = lax.iota(jnp.int32, flags.size), jnp.cumsum(flags, dtype=jnp.int32)
    place = jnp.where(flags, so_far - 1, so_far[-1] + index - so_far)
    return jnp.zeros_like(place).at[place].set(index, unique_indices=True)
