"""Sums over the points of a padded objective, in the shape that suits the hardware.

A *tile* is a few rows of lanes. XLA's CPU code adds a sum up term by term, but runs the lanes of a
tile side by side in vector registers. Under `vmap` the lanes are members. Otherwise they are more
points, whose sums are joined at the end. The loop over tiles ends with the last real point, so
padding costs next to nothing.

An accelerator takes all the points and all the sums in one reduction.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.aliases import PyTree
from .._numerics.control import materialised
from .._numerics.platforms import by_platform
from .._numerics.scalarising import scalarised
from .padded import PaddedTerms, cut

# LLVM unrolls so many rows, and only then does it vectorise the lanes. Padded sizes are multiples.
ROWS = 8
_MOST_LANES = 32
# One fit of so few points spends its time compiling, and one joint sum compiles fastest.
_SHORT = 256

# `(variables, arrays, real)` to what one point gives. Unless it is `real`, its terms must vanish.
AtPoint = Callable[[PyTree, list[Array], Array], PyTree]
# From that to the terms of the sums. They should be cheap, for they are not stored.
Products = Callable[[PyTree], PyTree]


def _at_one_point(
    at_point: AtPoint, axes: tuple, variables: PyTree, arrays: list[Array], real: Array
) -> PyTree:
    """`at_point`, on arrays from which `vmap` has taken the axes over the points."""
    pairs = zip(arrays, axes, strict=True)
    return at_point(variables, [v if k is None else jnp.expand_dims(v, k) for v, k in pairs], real)


def _each(
    at_point: AtPoint, axes: tuple, variables: PyTree, arrays: list[Array], count: Array, size: int
) -> PyTree:
    one = functools.partial(_at_one_point, at_point, axes, variables)
    return jax.vmap(one, (list(axes), 0))(arrays, lax.iota(jnp.int32, size) < count)


def at_each_point(at_point: AtPoint, block: PaddedTerms, variables: PyTree) -> PyTree:
    """What the points of one block give, stacked."""
    return _each(at_point, block.axes, variables, block.arrays, block.count, block.size)


def _joint_sum(terms: PyTree) -> PyTree:
    """The sums over the first axis, as one operation."""
    zeros = jax.tree.map(lambda v: np.zeros((), v.dtype), terms)
    return lax.reduce(terms, zeros, functools.partial(jax.tree.map, lax.add), (0,))


def _over_tiles(terms: Callable[[Array], PyTree], count: Array, size: int, per_tile: int) -> PyTree:
    """The sums, lane by lane, of `terms(first point)` over the tiles that hold real points."""

    @jax.jit
    def sums(index: Array) -> PyTree:
        return jax.tree.map(lambda v: jnp.sum(v, axis=0), terms(index * per_tile))

    if per_tile == size:
        return sums(jnp.int32(0))
    tiles = lax.div(jnp.clip(count, 0, size) + (per_tile - 1), jnp.int32(per_tile))
    zeros = jax.tree.map(jnp.zeros_like, sums.eval_shape(tiles))
    return lax.fori_loop(
        jnp.int32(0), tiles, lambda i, total: jax.tree.map(operator.add, total, sums(i)), zeros
    )


def sum_over_points(
    at_point: AtPoint, products: Products, block: PaddedTerms, variables: PyTree
) -> PyTree:
    """Σ products(at_point(variables, point)) over the real points of one block."""
    axes, size = block.axes, block.size

    @jax.custom_batching.custom_vmap
    def summed(variables: PyTree, arrays: list[Array], count: Array) -> PyTree:
        lanes = max(k for k in range(1, _MOST_LANES + 1) if size // ROWS % k == 0)

        def tile(first: Array) -> PyTree:
            points = cut(arrays, axes, first, ROWS * lanes)
            found = _each(at_point, axes, variables, points, count - first, ROWS * lanes)
            return products(materialised(jax.tree.map(lambda v: v.reshape(ROWS, lanes), found)))

        def in_tiles() -> PyTree:
            return _joint_sum(materialised(_over_tiles(tile, count, size, ROWS * lanes)))

        def jointly() -> PyTree:
            return _joint_sum(products(_each(at_point, axes, variables, arrays, count, size)))

        return (
            jointly() if size <= _SHORT else lax.platform_dependent(cpu=in_tiles, default=jointly)
        )

    @summed.def_vmap
    def for_members(members: int, mapped: list, *operands: PyTree) -> PyTree:
        last = jax.tree.map(lambda flag: -1 if flag else None, mapped[:2])
        variables, arrays, count = jax.tree.map(
            lambda v, flag: jnp.moveaxis(v, 0, -1) if flag else v, list(operands), list(mapped)
        )

        one = functools.partial(_at_one_point, at_point, axes)

        def everywhere(one: AtPoint) -> AtPoint:
            return jax.vmap(jax.vmap(one, (*last, None), axis_size=members), (None, list(axes), 0))

        def in_tiles(variables: PyTree, arrays: list[Array], count: Array) -> PyTree:
            each = everywhere(one)
            apart = materialised(variables)

            def tile(first: Array) -> PyTree:
                real = first + lax.iota(jnp.int32, ROWS) < count
                return products(materialised(each(apart, cut(arrays, axes, first, ROWS), real)))

            return _over_tiles(tile, count, size, ROWS)

        def jointly(variables: PyTree, arrays: list[Array], count: Array) -> PyTree:
            each = everywhere(scalarised(one, 0))  # That drops the barriers.
            return _joint_sum(products(each(variables, arrays, lax.iota(jnp.int32, size) < count)))

        sums = by_platform(in_tiles, jointly, variables, arrays, count)
        return sums, jax.tree.map(lambda _: True, sums)

    return summed(variables, block.arrays, block.count)
