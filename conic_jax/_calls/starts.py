"""Starts that fill a box."""

import functools
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from conic_jax._core.aliases import Key, Numbers, PyTree
from conic_jax._core.either import in_either
from conic_jax._core.libraries import library
from conic_jax._core.trees import constant

from . import memory

# A positive range whose ends differ by more than this factor is filled evenly in the logarithm.
_DECADES = 1e3
# In more dimensions than this, a few points of Roberts's sequence fall on lines.
_MOST_EVEN = 6


def is_count(starts: object, key: Key) -> bool:
    """Whether starts are to be drawn, and are not the user's own."""
    if not isinstance(starts, numbers.Number):
        if key is not None:
            raise ValueError("key only draws starts, and these are given. Drop key.")
        return False
    if isinstance(starts, bool) or not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(f"starts must be a whole number, 1 or more, or points, not {starts!r}.")
    return True


def check_room(count: int, n: int, results: bool) -> None:
    """Refuse more starts than there is memory to draw, or to hold the results of."""
    each = 6 * n + results * (min(n, 50) * n + 10 * n + 32)
    memory.require(8 * int(count) * each, f"starts={count:,}", "Ask for fewer.")


def finite_box(sides: PyTree) -> PyTree:
    known = [v for v in jax.tree.leaves(sides) if not isinstance(v, jax.core.Tracer)]
    if sides is None or not all(np.isfinite(v).all() for v in known):
        raise ValueError(
            "Starts cannot fill an infinite box. Give finite bounds on both sides of every "
            "parameter, or pass your own points as starts."
        )
    return sides


def unit_points(count: int, n: int, key: Key, dtype: DTypeLike) -> Array:
    """A Latin hypercube: along each axis, each of `count` cells of (0, 1) holds one point."""
    if key is None or (isinstance(key, numbers.Integral) and not isinstance(key, bool)):
        key = jax.random.key(int(key or 0))
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be a jax.random.key, an integer or None, not {key!r}.")
    return _unit_points(key, int(count), n, np.dtype(dtype))


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _unit_points(key: Array, count: int, n: int, dtype: np.dtype) -> Array:
    order, within = jax.random.uniform(key, (2, count, n), dtype)
    if n <= _MOST_EVEN:
        # The cells are paired as in Roberts's sequence, whose steps are powers of this root.
        root = 2.0
        for _ in range(50):
            root = (1 + root) ** (1 / (n + 1))
        steps = np.outer(np.arange(count), root ** -np.arange(1.0, n + 1)) % 1
        order = (order[:1] + steps.astype(dtype)) % 1
    cells = jnp.argsort(jnp.argsort(order, axis=0), axis=0).astype(dtype)
    return (cells + within) / max(count, 1)


@in_either
def place(unit: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    """Points of the unit cube, moved into the box."""
    xp = library(unit, lower, upper)
    sides = (constant(v).astype(unit.dtype) for v in (lower, upper))
    unit, lower, upper = xp.broadcast_arrays(unit, *sides)
    wide = (lower > 0) & (upper > _DECADES * lower)
    geometric = xp.exp((1 - unit) * xp.log(lower) + unit * xp.log(upper))
    return xp.where(wide, geometric, (1 - unit) * lower + unit * upper)
