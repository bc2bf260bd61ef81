"""The default model's next horizon, and its secant condition for B, from one trial.

Both are chosen so that the model matches f and g at the other end of the step. For an accepted
step the conditions are aᵀs = γ − 1, where γ is the paper's β_k, and Bs = γg₊ − γ²(g + a·gᵀs). With
a along g, as in the paper, that is Bs = γ(g₊ − γ²g). After a rejection the model stays at x, so
the ends swap roles and γ becomes 1/γ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .trial import Trial

# Where f shows no curvature along s, B keeps this fraction of its own, as in Powell's damping.
KEPT_CURVATURE = 0.2
# Beyond this factor the horizon says more about the far end of a step than about the near one.
_GAMMA_CLIP = 4.0
# A γ between this and its inverse is too near 1 to show a trend.
_STEADY = 0.8


class ConicSecant(NamedTuple):
    """If `useful`, Bs = z = new·g₊ + old·g. The next a is horizon·g.

    `gamma` is that of an accepted step, and otherwise 1.
    """

    useful: Array
    new: Array
    old: Array
    sz: Array
    horizon: Array
    gamma: Array


def conic_secant(trial: Trial, accepted: Array, sBs: Array, eps: float, conic: bool) -> ConicSecant:
    f, fall, slope, end_slope, pred, _, finite = trial
    # A trial far up a wall would measure curvature that does not hold near x.
    useful = finite & (slope < 0) & (fall >= 10 * slope) & (pred > 0)
    convex, per_slope = end_slope > slope, 1 / slope
    new, old, horizon = jnp.ones_like(f), -jnp.ones_like(f), jnp.zeros_like(f)
    gamma = jnp.ones_like(f)
    if conic:
        mean, end = -fall * per_slope, end_slope * per_slope
        fits = useful & convex & (jnp.abs(fall) > 1000 * eps * jnp.abs(f)) & (mean * mean > end)
        gamma = jnp.clip(mean + jnp.sqrt(mean * mean - end), 1 / _GAMMA_CLIP, _GAMMA_CLIP)
        gamma = jnp.where(fits, gamma, 1)
        r = 1 / gamma
        new = jnp.where(accepted, gamma, r * r)
        old = jnp.where(accepted, -gamma * gamma * gamma, r * (r - 1) * (1 + r * end) - new)
        horizon = jnp.where(fits, jnp.where(accepted, gamma - 1, 1 - r) * per_slope, 0)
    # On a ray, Bs lies along g.
    new = jnp.where(convex, new, 0)
    old = jnp.where(convex, old, KEPT_CURVATURE * sBs * per_slope)
    sz = new * end_slope + old * slope
    useful &= (sz > 0) & (sz < jnp.inf)
    return ConicSecant(useful, new, old, sz, horizon, jnp.where(useful & accepted, gamma, 1))


def conic_stretch(gamma: Array, last_gamma: Array) -> Array:
    """The factor on the root of B⁻¹ that a steady approach to a horizon, or retreat, calls for.

    Along a step, a conic function's curvature changes by γ² in every direction. One step cannot
    tell that from a change along s alone, so two in a row must agree.
    """
    steady = (jnp.maximum(gamma, last_gamma) < _STEADY) | (
        jnp.minimum(gamma, last_gamma) > 1 / _STEADY
    )
    return jnp.where(steady, 1 / gamma, 1)
