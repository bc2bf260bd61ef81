"""The objectives of the paper's Table 1, for any valid n."""

import jax.numpy as jnp
from jax import Array


def _pairs(x: Array) -> tuple[Array, Array]:
    return x[0::2], x[1::2]


def _neighbours(x: Array, right: float = 0.0) -> tuple[Array, Array]:
    p = jnp.pad(x, 1, constant_values=(0.0, right))
    return p[:-2], p[2:]


def _index(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def cube(x: Array) -> Array:
    u, v = _pairs(x)
    return jnp.sum(100 * (v - u**3) ** 2 + (1 - u) ** 2)


def penalty_i(x: Array) -> Array:
    u, v = _pairs(x)
    return jnp.sum(1e-5 * ((u - 1) ** 2 + (v - 1) ** 2) + (u**2 + v**2 - 0.25) ** 2)


def beale(x: Array) -> Array:
    u, v = _pairs(x)
    return jnp.sum(
        (1.5 - u * (1 - v)) ** 2 + (2.25 - u * (1 - v**2)) ** 2 + (2.625 - u * (1 - v**3)) ** 2
    )


def conic(x: Array) -> Array:
    u, v = _pairs(x)
    return jnp.sum((u**2 + v**2) / (1 - u) ** 2)


def powell(x: Array) -> Array:
    a, b, c, d = x[0::4], x[1::4], x[2::4], x[3::4]
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def variably_dimensioned(x: Array) -> Array:
    t = jnp.sum(_index(x) * (x - 1))
    return jnp.sum((x - 1) ** 2) + t**2 + t**4


def rosenbrock(x: Array) -> Array:
    u, v = _pairs(x)
    return jnp.sum(100 * (v - u**2) ** 2 + (1 - u) ** 2)


def trigonometric(x: Array) -> Array:
    r = x.size - jnp.sum(jnp.cos(x)) + _index(x) * (1 - jnp.cos(x)) - jnp.sin(x)
    return jnp.sum(r**2)


def tridiagonal_exponential(x: Array) -> Array:
    lo, hi = _neighbours(x)
    return 0.5 * jnp.sum((x - jnp.exp(jnp.cos((lo + x + hi) / (x.size + 1)))) ** 2)


def brent(x: Array) -> Array:
    lo, hi = _neighbours(x, 20.0)
    return 0.5 * jnp.sum((3 * x * (hi - 2 * x + lo) + (hi - lo) ** 2 / 4) ** 2)


def troesch(x: Array) -> Array:
    lo, hi = _neighbours(x, 1.0)
    h = 1 / (x.size + 1)
    return 0.5 * jnp.sum((2 * x + 10 * h**2 * jnp.sinh(10 * x) - lo - hi) ** 2)


def cragg_levy(x: Array) -> Array:
    a, b, c, d = x[0:-2:2], x[1:-2:2], x[2::2], x[3::2]
    return jnp.sum(
        (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + jnp.tan(c - d) ** 4 + a**8 + (d - 1) ** 2
    )


def broyden_tridiagonal(x: Array) -> Array:
    lo, hi = _neighbours(x)
    return jnp.sum(jnp.abs((3 - 2 * x) * x - lo - hi + 1) ** (7 / 3))


def brown(x: Array) -> Array:
    u, v = _pairs(x)
    return jnp.sum((u - 3) ** 2 / 1000 - (u - v) + jnp.exp(20 * (u - v))) + jnp.sum(u - 3) ** 2


def discrete_boundary_value(x: Array) -> Array:
    lo, hi = _neighbours(x)
    h = 1 / (x.size + 1)
    return jnp.sum((2 * x - lo - hi + h**2 * (x + _index(x) * h + 1) ** 3 / 2) ** 2)
