"""The quadratic subproblem for a Hessian that may be indefinite or singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.control import while_loop
from .._numerics.linalg import divide, dot, matmul, norm, scatter_like, unit
from ._dogleg import distance_to_boundary

Product = Callable[[Array], Array]


def eigen_step(g: Array, hessian: Array, delta: Array) -> Array:
    """The global solution, −(H + λI)⁻¹g, hard case included."""
    eps = float(jnp.finfo(g.dtype).eps)
    values, vectors = jnp.linalg.eigh(hessian)
    # In units where Δ = 1 and no coefficient exceeds 1.
    c, values = matmul(g, vectors), values * delta
    size = divide(1.0, jnp.maximum(norm(c), jnp.max(jnp.abs(values))))
    c, values = c * size, values * size
    # Negative values within rounding belong to a singular matrix, and are no way down.
    indefinite = values[0] < -10 * eps * jnp.abs(values[-1])
    gaps = jnp.where(indefinite, values - values[0], jnp.abs(values))

    def outside(carry: tuple[Array, Array]) -> Array:
        shift, tries = carry
        return (norm(divide(c, gaps + shift)) > 1.001) & (tries < 50)

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Newton's method on 1/‖s(λ)‖ = 1 rises to the root from below.
        shift, tries = carry
        direction, length = unit(divide(c, gaps + shift))
        return shift + (length - 1) / dot(direction, divide(direction, gaps + shift)), tries + 1

    shift, _ = while_loop(outside, newton, (jnp.max(jnp.abs(c) - gaps, initial=0), jnp.int32(0)))
    s = -divide(c, gaps + shift)
    s = s / jnp.maximum(norm(s), 1)
    lowest = jnp.sqrt(jnp.maximum(1 - dot(s[1:], s[1:]), 0)) * jnp.where(c[0] > 0, -1, 1)
    s = jnp.where(indefinite & (jnp.arange(s.size) == 0), lowest, s)
    return delta * matmul(vectors, s)


class _Iterate(NamedTuple):
    s: Array
    residual: Array
    direction: Array
    products: Array
    going: Array


def _advance(it: _Iterate, length: Array, Hd: Array, going: Array, tolerance: float) -> _Iterate:
    """One step of conjugate gradients."""
    residual = it.residual - length * Hd
    squared = dot(residual, residual)
    direction = residual + divide(squared, dot(it.residual, it.residual)) * it.direction
    going &= squared > tolerance**2
    return _Iterate(it.s + length * it.direction, residual, direction, it.products + 1, going)


def krylov_step(g: Array, hvp: Product, delta: Array, escape: Array) -> tuple[Array, Array]:
    """Steihaug's truncated conjugate gradients, or the boundary along `escape` if there is one."""
    down, steepness = unit(-g)
    escaping = dot(escape, escape) > 0
    limit = min(2 * g.size, 2000)

    def body(it: _Iterate) -> _Iterate:
        Hd = hvp(it.direction) / steepness
        d, span = unit(it.direction)
        to_boundary = divide(distance_to_boundary(it.s, d, delta), span)
        to_minimum = divide(dot(it.residual, it.residual), dot(it.direction, Hd), jnp.inf)
        going = (to_minimum < to_boundary) & (it.products + 1 < limit)
        # A fixed forcing term is free of units, and gains three digits a step.
        return _advance(it, jnp.minimum(to_minimum, to_boundary), Hd, going, 1e-3)

    start = _Iterate(jnp.zeros_like(g), down, down, jnp.int32(0), (steepness > 0) & ~escaping)
    end = while_loop(lambda it: it.going, body, start)
    way_out = jnp.where(dot(g, escape) > 0, -delta, delta) * unit(escape)[0]
    return jnp.where(escaping, way_out, end.s), end.products


def negative_curvature(
    hvp: Product, x: Array, free: Array, enabled: Array, eps: float
) -> tuple[Array, Array]:
    """A direction of negative curvature, or zero, and the products spent on the search.

    Conjugate gradients cannot converge on a generic right-hand side without meeting such a
    direction, if there is one.
    """
    b, _ = unit(jnp.where(free, scatter_like(x), 0))
    limit = min(2 * x.size, 500)

    def body(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        it, found, largest = carry
        d, span = unit(it.direction)
        Hd = hvp(d)
        curve, largest = dot(d, Hd), jnp.maximum(largest, norm(Hd))
        negative = curve < -(eps**0.5) * largest
        length = divide(dot(it.residual, it.residual), curve * span**2)
        going = (curve > 0) & (it.products + 1 < limit)
        it = _advance(it, length, Hd * span, going, 0.01 / x.size**0.5)
        return it, jnp.where(negative, d, found), largest

    zero = jnp.zeros_like(x)
    start = (_Iterate(zero, b, b, jnp.int32(0), enabled), zero, jnp.zeros((), x.dtype))
    end, found, _ = while_loop(lambda carry: carry[0].going, body, start)
    return found, end.products
