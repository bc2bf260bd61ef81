"""The quadratic subproblem for a Hessian that may be indefinite or singular."""

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import while_loop
from conic_jax._linalg.krylov import Iterate, Product
from conic_jax._linalg.vectors import divide, dot, matmul, norm, unit

from ._dogleg import distance_to_boundary

# Conjugate gradients shrink the residual by this factor. It is free of units, and gains three
# digits a step.
_FORCING = 1e-3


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


def krylov_step(g: Array, hvp: Product, delta: Array, escape: Array) -> tuple[Array, Array]:
    """Steihaug's truncated conjugate gradients, or the boundary along `escape` if there is one."""
    down, steepness = unit(-g)
    escaping = dot(escape, escape) > 0
    limit = min(2 * g.size, 2000)

    def body(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        it = carry[0]
        Hd = hvp(it.direction) / steepness
        d, span = unit(it.direction)
        to_boundary = divide(distance_to_boundary(it.s, d, delta), span)
        to_minimum = divide(it.squared, dot(it.direction, Hd), jnp.inf)
        it = it.advanced(jnp.minimum(to_minimum, to_boundary), Hd)
        inside = to_minimum < to_boundary
        return it, inside & (it.products < limit) & (it.squared > _FORCING**2)

    start = Iterate.start(down), (steepness > 0) & ~escaping
    end, _ = while_loop(lambda carry: carry[1], body, start)
    way_out = jnp.where(dot(g, escape) > 0, -delta, delta) * unit(escape)[0]
    return jnp.where(escaping, way_out, end.s), end.products
