"""Doglegs: Algorithm 1.1 for the quadratic model, and its conic form, which DCTR uses.

In w = s/(1 − aᵀs) the conic model is the quadratic gᵀw + wᵀBw/2, and the map keeps lines
straight. So one path serves both: a = 0 gives Algorithm 1.1.
"""

import jax.numpy as jnp
from jax import Array

from conic_jax._curvature.metric import Definite
from conic_jax._linalg.vectors import divide, dot, length, unit


def ray_length(slope: Array, curve: Array, ad: Array, delta: Array, eps0: float) -> Array:
    """The best length along a unit direction d, from gᵀd ≤ 0, dᵀBd and aᵀd."""
    reach = jnp.minimum(delta, divide(1 - eps0, ad, jnp.inf))
    return jnp.minimum(divide(-slope, curve - slope * ad, jnp.inf), reach)


def ray_reduction(t: Array, slope: Array, curve: Array, ad: Array) -> Array:
    """−φ(t·d)."""
    w = t / (1 - t * ad)
    return -w * (slope + w * curve / 2)


def _to_boundary(inside: Array, sd: Array, delta: Array) -> Array:
    per_delta = divide(1.0, delta)
    along, room = sd * per_delta, jnp.maximum(1 - (inside * per_delta) ** 2, 0)
    root = jnp.sqrt(along**2 + room)
    return delta * jnp.where(along > 0, room / (along + root), root - along)


def distance_to_boundary(s: Array, d: Array, delta: Array) -> Array:
    """The t ≥ 0 with ‖s + td‖ = Δ, for s inside the region and a unit vector d."""
    return _to_boundary(length(s), dot(s, d), delta)


def bent_path(
    down: Array, slope: Array, curve: Array, newton: Array, a: Array, delta: Array, eps0: float
) -> tuple[Array, Array]:
    """Follow the unit direction `down` to the Cauchy point, then head for the model's minimiser.

    Returns the step and its predicted reduction. `newton` is −B⁻¹g. If 1 + aᵀnewton ≤ 0 the
    minimiser lies beyond infinity, and the second leg runs on to the boundary: this is the guard
    that the paper's DCTR lacks.
    """
    ad, aN = dot(a, down), dot(a, newton)
    first_leg = ray_length(slope, curve, ad, delta, eps0)
    onward = newton - (1 + aN) * first_leg * down
    span = length(onward)
    per_span = divide(1.0, span)
    along = (dot(down, newton) - (1 + aN) * first_leg) * per_span
    to_boundary = _to_boundary(first_leg, first_leg * along, delta)
    to_minimiser = divide(span, 1 + aN, jnp.inf)
    gap = 1 - first_leg * ad
    to_horizon = divide(jnp.maximum(gap - eps0, 0), (aN - (1 + aN) * (1 - gap)) * per_span, jnp.inf)
    second_leg = jnp.minimum(jnp.minimum(to_minimiser, to_horizon), to_boundary)
    cut_short = first_leg * (curve - slope * ad) < -slope * (1 - 4 * float(jnp.finfo(ad.dtype).eps))
    beta = jnp.where(cut_short, 0, second_leg * per_span)
    alpha = first_leg * (1 - beta * (1 + aN))

    # In w = α·down + β·newton the model needs no product, since B·newton = −g.
    stretch = 1 / (1 - alpha * ad - beta * aN)
    p, q, gN = alpha * stretch, beta * stretch, -slope * dot(down, newton)
    pred = q * (1 - q / 2) * gN - p * (slope * (1 - q) + p * curve / 2)
    return alpha * down + beta * newton, pred


def model_minimiser(newton: Array, a: Array, delta: Array, eps0: float) -> tuple[Array, Array]:
    """−B⁻¹g/(1 − aᵀB⁻¹g), and whether it lies in the region, on the near side of the horizon."""
    denominator = 1 + dot(a, newton)
    inside = (denominator > 0) & (denominator * eps0 <= 1) & (length(newton) <= denominator * delta)
    return newton * (1 / denominator), inside


def conic_dogleg(g: Array, B: Definite, a: Array, delta: Array, eps0: float) -> Array:
    newton = -B.solve(g)
    down, steepness = unit(-g)
    minimiser, inside = model_minimiser(newton, a, delta, eps0)
    bent, _ = bent_path(down, -steepness, B.along(down), newton, a, delta, eps0)
    return jnp.where(inside, minimiser, bent)
