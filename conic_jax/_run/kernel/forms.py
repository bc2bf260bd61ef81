"""Functions that Mosaic GPU lacks, in terms of those that it has. Each keeps its digits."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _choose(condition: Array, yes: Array | float, no: Array) -> Array:
    return lax.select(condition, lax.full_like(no, yes) if isinstance(yes, float) else yes, no)


def log1p(x: Array) -> Array:
    """Kahan's form, in which the rounding of 1 + x cancels."""
    u = 1 + x
    return _choose((u == 1) | (x == np.inf), x, lax.log(u) * (x / (u - 1)))


def expm1(x: Array) -> Array:
    u = lax.exp(x)
    near = _choose(u == 1, x, (u - 1) * (x / lax.log(u)))
    return _choose(lax.abs(x) < 1, near, u - 1)


def floor(x: Array) -> Array:
    nearest = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    return _choose(nearest > x, nearest - 1, nearest)


def power(x: Array, y: Array) -> Array:
    """Its relative error is that which rounding y would make."""
    size = lax.exp(y * lax.log(lax.abs(x)))
    whole, even = floor(y) == y, floor(y / 2) == y / 2
    signed = _choose(whole & ~even, -size, _choose(whole | (x == -np.inf), size, size * np.nan))
    trivial = (y == 0) | (x == 1) | ((x == -1) & (lax.abs(y) == np.inf))
    return _choose(trivial, 1.0, _choose(x < 0, signed, size))


def integer_power(x: Array, y: int) -> Array:
    if y < 0:
        return 1 / integer_power(x, -y)
    if y < 2:
        return x if y else lax.full_like(x, 1)
    half = integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def sinh(x: Array) -> Array:
    grown, half = expm1(lax.abs(x)), lax.exp(lax.abs(x) / 2)
    size = _choose(lax.abs(x) < 20, (grown + grown / (grown + 1)) / 2, half / 2 * half)
    return _choose(x < 0, -size, size)


def cosh(x: Array) -> Array:
    half = lax.exp(lax.abs(x) / 2)
    return half / 2 * half + 0.5 / half / half


def _cosine_of(sine: Array) -> Array:
    return lax.sqrt((1 - sine) * (1 + sine))


def _sign(x: Array) -> Array:
    one = lax.full_like(x, 1)
    return lax.select(x > 0, one, lax.select(x < 0, -one, x))


FORMS: dict[str, Callable[..., Array]] = {
    "acos": lambda x: lax.atan2(_cosine_of(x), x),
    "asin": lambda x: lax.atan2(x, _cosine_of(x)),
    "atan": lambda x: lax.atan2(x, lax.full_like(x, 1)),
    "ceil": lambda x: -floor(-x),
    "clamp": lambda lower, x, upper: lax.min(lax.max(x, lower), upper),
    "cosh": cosh,
    "expm1": expm1,
    "floor": floor,
    "is_finite": lambda x: lax.abs(x) < np.inf,
    "log1p": log1p,
    "logistic": lambda x: 1 / (1 + lax.exp(-x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "pow": lambda x, y: power(x, jnp.asarray(y, x.dtype)),
    "sign": _sign,
    "sinh": sinh,
    "square": functools.partial(integer_power, y=2),
    "tan": lambda x: lax.sin(x) / lax.cos(x),
}
