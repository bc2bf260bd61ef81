"""The subproblem part of each method: (g, B, a, Δ) to a step and its predicted reduction."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._iteration.horizon import predicted_reduction
from .._iteration.state import Step
from .._iteration.status import StepKind
from .._numerics.control import cond, select
from .._numerics.linalg import dot, length, unit
from ._alternating import alternating_direction
from ._dogleg import bent_path, conic_dogleg, model_minimiser, ray_length, ray_reduction

# The default keeps 1 − aᵀs above this: near its horizon the model says nothing about f.
HORIZON_MARGIN = 0.1


def make_step(s: Array, pred: Array, kind: StepKind | Array, products: Array | int = 0) -> Step:
    code = kind.value if isinstance(kind, StepKind) else kind
    return Step(s, pred, jnp.asarray(code, jnp.int32), jnp.asarray(products, jnp.int32))


def better(best: Step, rival: Step) -> Step:
    """The step with the lower model value. A rival with a NaN loses."""
    return select(rival.pred > best.pred, rival, best)


@dataclasses.dataclass(frozen=True)
class AlternatingStep:
    """ADCTR: Algorithm 2.1, which falls back on Algorithm 1.1 when aᵀg vanishes."""

    eps0: float
    orthogonal_threshold: float

    def __call__(self, g: Array, B: Any, a: Array, delta: Array) -> Step:
        conic = jnp.abs(dot(a, g)) > self.orthogonal_threshold
        a = jnp.where(conic, a, 0)
        s, _, case = alternating_direction(g, B, a, delta, self.eps0, -B.solve(g))
        kind = jnp.where(conic, StepKind.ALTERNATING_P1.value + case, StepKind.DOGLEG.value)
        return make_step(s, predicted_reduction(g, B, a, s), kind)


@dataclasses.dataclass(frozen=True)
class ConicDoglegStep:
    """DCTR."""

    eps0: float

    def __call__(self, g: Array, B: Any, a: Array, delta: Array) -> Step:
        s = conic_dogleg(g, B, a, delta, self.eps0)
        return make_step(s, predicted_reduction(g, B, a, s), StepKind.CONIC_DOGLEG)


def best_step(g: Array, B: Any, a: Array, delta: Array) -> Step:
    """The model's minimiser if it is in the region, else the best of three steps."""
    newton = -B.solve(g)
    minimiser, inside = model_minimiser(newton, a, delta, HORIZON_MARGIN)

    def contest() -> Step:
        d, span = unit(newton, length)
        slope, ad = dot(g, d), dot(a, d)
        curve = -slope / span  # B·newton = −g, so this needs no product.
        t = ray_length(slope, curve, ad, delta, HORIZON_MARGIN)
        ray = make_step(t * d, ray_reduction(t, slope, curve, ad), StepKind.RAY)

        down, steepness = unit(-g)
        bent = bent_path(down, -steepness, B.along(down), newton, a, delta, HORIZON_MARGIN)
        s, pred, case = alternating_direction(g, B, a, delta, HORIZON_MARGIN, newton, False)
        best = better(ray, make_step(*bent, StepKind.CONIC_DOGLEG))
        return better(best, make_step(s, pred, StepKind.ALTERNATING_P1.value + case))

    return cond(inside, lambda: make_step(minimiser, -dot(g, newton) / 2, StepKind.NEWTON), contest)


def exact_step(g: Array, B: Any, a: Array, delta: Array) -> Step:
    """The trust-region step of the true Hessian, at the length that the conic model prefers."""
    s, products = B.trust_region_step(g, delta)
    d, span = unit(s)
    slope, curve, ad = dot(g, d), B.along(d), dot(a, d)
    t = ray_length(slope, curve, ad, jnp.minimum(delta, 2 * span), HORIZON_MARGIN)
    pred = ray_reduction(t, slope, curve, ad)
    return make_step(t * d, pred, StepKind.EXACT, products + B.product_cost)
