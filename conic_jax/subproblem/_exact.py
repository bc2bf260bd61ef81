"""The step of exact curvature, in a ball."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._curvature.exact import ScaledHessian
from conic_jax._linalg.vectors import dot, outer, unit

from ._dogleg import ray_length, ray_reduction
from ._indefinite import eigen_step, krylov_step
from ._model import HORIZON_MARGIN, Step, StepKind, make_step


class ConicHessian(NamedTuple):
    """B = ∇²f − agᵀ − gaᵀ on the free variables, which gives the model f's Hessian at s = 0."""

    hessian: ScaledHessian
    g: Array
    a: Array
    free: Array

    def __matmul__(self, v: Array) -> Array:
        Bv = self.hessian.times(v) - self.a * dot(self.g, v) - self.g * dot(self.a, v)
        return jnp.where(self.free, Bv, 0)

    def along(self, v: Array) -> Array:
        return dot(v, self @ v)


def _quadratic_step(g: Array, B: ConicHessian, delta: Array) -> tuple[Array, Array]:
    """The trust-region step of ∇²f, and the products that it took."""
    hessian, free = B.hessian, B.free
    if hessian.matrix is not None:
        s = eigen_step(g, jnp.where(outer(free, free), hessian.matrix, 0), delta)
        return jnp.where(free, s, 0), jnp.int32(0)
    escape = jnp.where(free, hessian.escape, 0)
    return krylov_step(g, lambda v: jnp.where(free, hessian.times(v), 0), delta, escape)


def exact_step(g: Array, B: ConicHessian, a: Array, delta: Array) -> Step:
    """The trust-region step of the true Hessian, at the length that the conic model prefers."""
    s, products = _quadratic_step(g, B, delta)
    d, span = unit(s)
    slope, curve, ad = dot(g, d), B.along(d), dot(a, d)
    t = ray_length(slope, curve, ad, jnp.minimum(delta, 2 * span), HORIZON_MARGIN)
    pred = ray_reduction(t, slope, curve, ad)
    return make_step(t * d, pred, StepKind.EXACT, products + B.hessian.cost)
