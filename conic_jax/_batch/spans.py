"""Picking the members that are to be solved, and the table of their results."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.aliases import PyTree
from .._numerics.context import vary

R = TypeVar("R")


def within(place: Array, size: Array) -> Array:
    """Past the end it repeats the last member, so that fun sees nothing that it was not passed."""
    return jnp.minimum(place, jnp.maximum(size - 1, 0))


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
    """Each member runs its own loop, takes only its own branches and waits for no other."""
    solve = jax.jit(function)

    def body(row: Array, table: R) -> R:
        return jax.tree.map(lambda rows, v: put(rows, v[None], row), table, solve(row))

    return lax.fori_loop(0, size, body, blank_rows(solve.eval_shape(size), capacity, axes))
