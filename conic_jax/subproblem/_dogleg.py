"""Doglegs: Algorithm 1.1 for the quadratic model, and its conic form, which DCTR uses.

In w = s/(1 − aᵀs) the conic model is the quadratic gᵀw + wᵀBw/2, and the map keeps lines
straight. So one path serves both: a = 0 gives Algorithm 1.1.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._linalg import divide, dot, unit


def ray_length(slope: Array, curve: Array, ad: Array, delta: Array, eps0: float) -> Array:
    """The best length along a unit direction d, from gᵀd ≤ 0, dᵀBd and aᵀd."""
    reach = jnp.minimum(delta, divide(1 - eps0, ad, jnp.inf))
    return jnp.minimum(divide(-slope, curve - slope * ad, jnp.inf), reach)


def ray_reduction(length: Array, slope: Array, curve: Array, ad: Array) -> Array:
    """−φ(length·d)."""
    w = length / (1 - length * ad)
    return -w * (slope + w * curve / 2)


def distance_to_boundary(s: Array, d: Array, delta: Array) -> Array:
    """The t ≥ 0 with ‖s + td‖ = Δ, for s inside the region and a unit vector d."""
    s = s * divide(1.0, delta)
    along, room = dot(s, d), jnp.maximum(1 - dot(s, s), 0)
    root = jnp.sqrt(along**2 + room)
    return delta * jnp.where(along > 0, divide(room, along + root), root - along)


def bent_path(
    down: Array, slope: Array, curve: Array, newton: Array, a: Array, delta: Array, eps0: float
) -> Array:
    """Follow the unit direction `down` to the Cauchy point, then head for the model's minimiser.

    `newton` is −B⁻¹g. If 1 + aᵀnewton ≤ 0 the minimiser lies beyond infinity, and the second leg
    runs on to the boundary: this is the guard that the paper's DCTR lacks.
    """
    ad = dot(a, down)
    length = ray_length(slope, curve, ad, delta, eps0)
    cauchy = length * down
    denominator = 1 + dot(a, newton)
    onward, span = unit(newton - denominator * cauchy)
    to_minimiser = divide(span, denominator, jnp.inf)
    to_horizon = divide(jnp.maximum(1 - eps0 - length * ad, 0), dot(a, onward), jnp.inf)
    to_boundary = distance_to_boundary(cauchy, onward, delta)
    second_leg = jnp.minimum(jnp.minimum(to_minimiser, to_horizon), to_boundary)
    cut_short = length < divide(-slope, curve - slope * ad, jnp.inf)
    return jnp.where(cut_short, cauchy, cauchy + second_leg * onward)


def model_minimiser(newton: Array, a: Array, delta: Array, eps0: float) -> tuple[Array, Array]:
    """−B⁻¹g/(1 − aᵀB⁻¹g), and whether it lies in the region, on the near side of the horizon."""
    denominator = 1 + dot(a, newton)
    s = newton * divide(1.0, denominator)
    relative = s * divide(1.0, delta, jnp.inf)
    return s, (denominator > 0) & (denominator * eps0 <= 1) & (dot(relative, relative) <= 1)


def conic_dogleg(g: Array, B: Any, a: Array, delta: Array, eps0: float) -> Array:
    newton = -B.solve(g)
    down, steepness = unit(-g)
    minimiser, inside = model_minimiser(newton, a, delta, eps0)
    bent = bent_path(down, -steepness, dot(down, B @ down), newton, a, delta, eps0)
    return jnp.where(inside, minimiser, bent)
