"""The Levenberg-Marquardt step: the trust-region step of B = RᵀR in a ball."""

import jax.numpy as jnp
from jax import Array

from .._numerics.control import short_loop
from .._numerics.factoring import inverse_factor
from .._numerics.linalg import combine, divide, dot, matmul, times

_MOST_TRIES = 12
# Rounding in g may move a wide step by about one part in so many of the radius.
_ROUNDING_MARGIN = 1e3


def least_damping(dtype: jnp.dtype) -> float:
    """For columns of length 1 at most: a direction that is flatter than this is rounding."""
    return 32 * float(jnp.finfo(dtype).eps)


def damped_factor(
    R: Array, g: Array, delta: Array, floor: Array | float = 0
) -> tuple[Array, Array]:
    """Z with ZᵀZ = (B + μI)⁻¹, for the least μ that keeps ‖ZᵀZg‖ near Δ, and if that is `floor`.

    Newton's method on 1/‖s(μ)‖, which is nearly linear, rises to μ from below (Moré, 1978).
    """

    def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, mu, _, tries = carry
        Z = inverse_factor(R, jnp.sqrt(mu))
        s = combine(times(Z, g), Z)
        size = jnp.sqrt(dot(s, s))
        turn = times(Z, s * (1 / size))
        return Z, mu + (size / delta - 1) / dot(turn, turn), size > 1.1 * delta, tries + 1

    least = jnp.full_like(delta, least_damping(R.dtype) ** 2) + floor
    start = jnp.zeros_like(R), least, jnp.ones((), bool), jnp.int32(0)
    Z, _, _, tries = short_loop(
        lambda carry: carry[2] & (carry[3] < _MOST_TRIES), refine, start, _MOST_TRIES
    )
    return Z, tries == 1


def wide_damped_factor(R: Array, g: Array, delta: Array, residual: Array) -> tuple[Array, Array]:
    """The same for an R with few rows, on the span of those and g, where the step lies.

    Rounding leaves g off the rows' span, by eps times the length of the `residual`. Nothing but the
    damping holds a step back there, so without a floor it would always go to the region's edge.
    """
    Q, T = jnp.linalg.qr(jnp.concatenate([R, g[None, :]]).T)
    floor = divide(_ROUNDING_MARGIN * float(jnp.finfo(R.dtype).eps) * residual, delta)
    Z, undamped = damped_factor(T.T.at[-1].set(0), T[:, -1], delta, floor)
    return matmul(Z, Q.T), undamped
