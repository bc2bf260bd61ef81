"""Conjugate gradients on a symmetric matrix H that is known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import Numbers
from conic_jax._core.control import while_loop
from conic_jax._core.either import loop

from .vectors import divide, dot, norm, pseudorandom_like, unit

Product = Callable[[Numbers], Numbers]
# The search for negative curvature takes at most so many products.
_MOST_SEARCHED = 500


class Iterate(NamedTuple):
    """The estimate s of H⁻¹b so far. `squared` is the residual's length in the preconditioner."""

    s: Numbers
    residual: Numbers
    direction: Numbers
    squared: Numbers
    products: Numbers

    @classmethod
    def start(cls, b: Numbers, diagonal: Numbers = 1) -> "Iterate":
        """The `diagonal` of H, or an estimate of it, is the preconditioner."""
        return cls(0 * b, b, b / diagonal, dot(b, b / diagonal), np.int32(0))

    def advanced(self, length: Numbers, image: Numbers, diagonal: Numbers = 1) -> "Iterate":
        """Go so far along the direction, whose product with H is `image`."""
        residual = self.residual - length * image
        squared = dot(residual, residual / diagonal)
        direction = residual / diagonal + divide(squared, self.squared) * self.direction
        s = self.s + length * self.direction
        return Iterate(s, residual, direction, squared, self.products + 1)


def conjugate_gradients(
    product: Product, b: Numbers, going: Callable[[Iterate], Numbers], diagonal: Numbers = 1
) -> Iterate:
    """Iterate on Hs = b for as long as `going` says."""

    def advance(it: Iterate) -> Iterate:
        image = product(it.direction)
        return it.advanced(it.squared / dot(it.direction, image), image, diagonal)

    return loop(going, advance, Iterate.start(b, diagonal))


def negative_curvature(
    hvp: Product, x: Array, free: Array, enabled: Array, eps: float
) -> tuple[Array, Array]:
    """A direction of negative curvature, or zero, and the products spent on the search.

    Conjugate gradients cannot converge on a generic right-hand side without meeting such a
    direction, if there is one.
    """
    b, _ = unit(jnp.where(free, pseudorandom_like(x), 0))
    limit = min(2 * x.size, _MOST_SEARCHED)
    # A direction escapes only if its part of b is below a hundredth of the usual.
    converged = 0.01**2 / x.size

    def body(carry: tuple[Iterate, Array, Array, Array]) -> tuple[Iterate, Array, Array, Array]:
        it, _, found, largest = carry
        d, span = unit(it.direction)
        Hd = hvp(d)
        curve, largest = dot(d, Hd), jnp.maximum(largest, norm(Hd))
        negative = curve < -(eps**0.5) * largest
        it = it.advanced(divide(it.squared, curve * span**2), Hd * span)
        going = (curve > 0) & (it.products < limit) & (it.squared > converged)
        return it, going, jnp.where(negative, d, found), largest

    start = Iterate.start(b), enabled, jnp.zeros_like(x), jnp.zeros((), x.dtype)
    end, _, found, _ = while_loop(lambda carry: carry[1], body, start)
    return found, end.products
