"""The default step, in a region that B itself measures: sᵀBs ≤ Δ².

With B⁻¹ = ZᵀZ, s = Zᵀw, ĝ = Zg and â = Za, the model is the paper's with B = I:

    φ(w) = ĝᵀw / (1 − âᵀw) + wᵀw / (2 (1 − âᵀw)²),    ‖w‖ ≤ Δ

Steepest descent is then Newton's direction and the dogleg is a ray. Every candidate is a mix of ĝ
and â, so the step is chosen on three scalars: gg = ĝᵀĝ, ga = ĝᵀâ and aa = âᵀâ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.control import cond
from conic_jax._core.either import choose

from ._model import HORIZON_MARGIN, StepKind


class Mix(NamedTuple):
    """The step w = of_g·ĝ + of_a·â."""

    of_g: Array
    of_a: Array
    pred: Array
    kind: Array


def reduction(gw: Array, aw: Array, ww: Array) -> Array:
    """−φ(w), from the products of w with ĝ, â and itself."""
    stretch = 1 / (1 - aw)
    return -stretch * (gw + stretch * ww / 2)


def _ray(gg: Array, ga: Array, delta: Array) -> Mix:
    """Along −ĝ, to the edge of the region or the margin of the horizon."""
    t = lax.min(delta * lax.rsqrt(gg), (1 - HORIZON_MARGIN) / lax.max(-ga, 0 * gg))
    pred = reduction(-t * gg, -t * ga, t * t * gg)
    return Mix(-t, jnp.zeros_like(t), pred, jnp.int32(StepKind.RAY.value))


def _alternating(gg: Array, ga: Array, aa: Array, delta: Array) -> Mix:
    """Algorithm 2.1 on the near side of the horizon: τ along â, then steepest descent across it."""
    per_aa = 1 / aa
    reach = delta * jnp.sqrt(per_aa)
    wall = (1 - HORIZON_MARGIN) * per_aa
    shadow = ga * per_aa
    tau = lax.clamp(-reach, jnp.where(ga < 1, shadow / (ga - 1), -reach), lax.min(reach, wall))
    across, along = jnp.abs(gg - ga * shadow), tau * tau * aa
    t = lax.min(1 - tau * aa, jnp.sqrt(jnp.abs(delta * delta - along) / across))
    pred = reduction(tau * ga - t * across, tau * aa, along + t * t * across)
    kind = StepKind.ALTERNATING_P1.value + (reach > wall).astype(jnp.int32)
    return Mix(-t, tau + t * shadow, pred, kind)


def metric_step(gg: Array, ga: Array, aa: Array, delta: Array) -> Mix:
    """The model's minimiser if it is in the region, else the better of two steps."""
    gap = 1 - ga
    inside = (gap > 0) & (gap * HORIZON_MARGIN <= 1) & (gg <= jnp.square(gap * delta))

    def minimiser() -> Mix:
        return Mix(-1 / gap, jnp.zeros_like(gap), gg / 2, jnp.int32(StepKind.NEWTON.value))

    def contest() -> Mix:
        ray, rival = _ray(gg, ga, delta), _alternating(gg, ga, aa, delta)
        # If â is zero or along ĝ the rival is NaN or the ray itself, and must not win by rounding.
        return choose(rival.pred > 1.001 * ray.pred, rival, ray)

    return cond(inside, minimiser, contest)
