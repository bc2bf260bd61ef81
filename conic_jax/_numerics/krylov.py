"""Conjugate gradients on a matrix that is known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .control import while_loop
from .linalg import divide, dot, norm, pseudorandom_like, unit

Product = Callable[[Array], Array]


class Iterate(NamedTuple):
    s: Array
    residual: Array
    direction: Array
    products: Array
    going: Array


def advance(it: Iterate, length: Array, Hd: Array, going: Array, tolerance: float) -> Iterate:
    """One step of conjugate gradients."""
    residual = it.residual - length * Hd
    squared = dot(residual, residual)
    direction = residual + divide(squared, dot(it.residual, it.residual)) * it.direction
    going &= squared > tolerance**2
    return Iterate(it.s + length * it.direction, residual, direction, it.products + 1, going)


def negative_curvature(
    hvp: Product, x: Array, free: Array, enabled: Array, eps: float
) -> tuple[Array, Array]:
    """A direction of negative curvature, or zero, and the products spent on the search.

    Conjugate gradients cannot converge on a generic right-hand side without meeting such a
    direction, if there is one.
    """
    b, _ = unit(jnp.where(free, pseudorandom_like(x), 0))
    limit = min(2 * x.size, 500)

    def body(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        it, found, largest = carry
        d, span = unit(it.direction)
        Hd = hvp(d)
        curve, largest = dot(d, Hd), jnp.maximum(largest, norm(Hd))
        negative = curve < -(eps**0.5) * largest
        length = divide(dot(it.residual, it.residual), curve * span**2)
        going = (curve > 0) & (it.products + 1 < limit)
        it = advance(it, length, Hd * span, going, 0.01 / x.size**0.5)
        return it, jnp.where(negative, d, found), largest

    zero = jnp.zeros_like(x)
    start = (Iterate(zero, b, b, jnp.int32(0), enabled), zero, jnp.zeros((), x.dtype))
    end, found, _ = while_loop(lambda carry: carry[0].going, body, start)
    return found, end.products
