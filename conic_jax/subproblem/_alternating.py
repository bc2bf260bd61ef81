"""Algorithm 2.1: minimise the conic model along a, then across it.

The paper writes the first move as τa. Here it is t·u with u = a/‖a‖, so t = τ‖a‖ is a length
and no power of ‖a‖ can overflow.
"""

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.control import typed_like
from conic_jax._curvature.metric import Definite
from conic_jax._linalg.vectors import divide, dot, length, unit

from ._dogleg import bent_path, ray_reduction


def move_along_horizon(
    gu: Array, uBu: Array, a_norm: Array, delta: Array, eps0: float
) -> tuple[Array, Array]:
    """t* of Theorems 2.2 to 2.5, and the case: 0, 1 or 2 for P1, P2 or P3."""
    a_tau = uBu - a_norm * gu
    t_cp = -gu / jnp.where(a_tau == 0, 1, a_tau)
    t_d, t_u = divide(1 - eps0, a_norm), divide(1 + eps0, a_norm)

    def near_side(limit: Array) -> Array:
        return jnp.where(a_tau > 0, jnp.clip(t_cp, -delta, limit), -delta)

    def p1() -> Array:  # Theorem 2.2: the horizon is outside the region.
        return near_side(delta)

    def p2() -> Array:  # Theorem 2.3: the region ends in the excluded band.
        return near_side(t_d)

    def p3() -> Array:  # Theorems 2.4 and 2.5: the region reaches past the band.
        forward_wins = ray_reduction(delta, gu, uBu, a_norm) > ray_reduction(
            -delta, gu, uBu, a_norm
        )
        beyond = jnp.where(
            t_cp < delta, jnp.maximum(t_cp, t_u), jnp.where(forward_wins, delta, -delta)
        )
        return jnp.where(a_tau < 0, beyond, near_side(t_d))

    reach = delta * a_norm
    case = (reach > 1 - eps0).astype(jnp.int32) + (reach >= 1 + eps0).astype(jnp.int32)
    return lax.switch(case, [lambda p=p: typed_like(p(), case) for p in (p1, p2, p3)]), case


def alternating_direction(
    g: Array, B: Definite, a: Array, delta: Array, eps0: float
) -> tuple[Array, Array, Array]:
    """The step, its predicted reduction and its case.

    The paper's basis Q of the plane across a is replaced by the projector P = I − uuᵀ, and the
    reduced Newton point comes from B⁻¹ by a rank-one correction, so nothing is factorised.
    """
    u, a_norm = unit(a, length)
    Bu, Hu = B @ u, B.solve(u)
    gu, uBu = dot(g, u), dot(u, Bu)
    t, case = move_along_horizon(gu, uBu, a_norm, delta, eps0)
    t = jnp.where(a_norm > 0, t, 0)
    gamma = 1 - t * a_norm
    w = t / gamma

    def across(v: Array) -> Array:
        return v - dot(u, v) * u

    # The reduced model has gradient P(g + wBu)/γ and curvature PBP/γ². A second projection
    # removes what cancellation leaves along u.
    down, steepness = unit(across(g + w * Bu - (gu + w * uBu) * u) * (-1 / gamma))
    free = -B.solve(g) - w * u
    reduced_newton = gamma * across(free - Hu * divide(dot(u, free), dot(u, Hu)))
    room = delta * jnp.sqrt(jnp.maximum(1 - divide(t, delta) ** 2, 0))
    curve, flat = B.along(down) / gamma**2, jnp.zeros_like(a)
    y, pred = bent_path(down, -steepness, curve, reduced_newton, flat, room, eps0)
    return t * u + y, pred - w * (gu + w * uBu / 2), case
