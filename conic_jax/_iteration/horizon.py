"""The conic model φ(s) = gᵀs/(1 − aᵀs) + sᵀBs/(2(1 − aᵀs)²), and its update after a trial."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._numerics.control import cond
from .._numerics.linalg import divide, dot
from .state import State, Trial

# Powell's damping keeps this share of the old curvature along s.
_KEPT_CURVATURE = 0.2
# Beyond this factor the horizon says more about the far end of a step than about the near one.
_GAMMA_CLIP = 4.0


def predicted_reduction(g: Array, B: Any, a: Array, s: Array) -> Array:
    """pred = −φ(s)."""
    w = s / (1 - dot(a, s))
    return -dot(w, g) - B.along(w) / 2


def _damp(s: Array, y: Array, Bs: Array) -> Array:
    """Powell's z = θy + (1 − θ)Bs, which keeps B positive definite."""
    sy, sBs = dot(s, y), dot(s, Bs)
    theta = divide((1 - _KEPT_CURVATURE) * sBs, sBs - sy)
    return jnp.where(sy >= _KEPT_CURVATURE * sBs, y, theta * y + (1 - theta) * Bs)


@dataclasses.dataclass(frozen=True)
class PaperUpdate:
    """Section 3 of the paper: after an accepted step, a along the old g, and damped BFGS."""

    beta_threshold: float

    def __call__(self, state: State, trial: Trial, accepted: Array) -> tuple[Array, Any]:
        s, new = trial.s, trial.point
        slope, fall = dot(state.g, s), state.f - new.f
        beta = fall**2 - slope * dot(new.g, s)
        conic = (beta > self.beta_threshold) & (slope != 0)
        slope = jnp.where(conic, slope, 1)
        beta_k = (fall + jnp.sqrt(jnp.where(conic, beta, 0))) / -slope
        weight = (1 - beta_k) / slope
        a = jnp.where(conic & jnp.isfinite(weight), weight, 0) * state.g
        B = state.B.update(s, _damp(s, new.g - state.g, state.B @ s), accepted)
        return jnp.where(accepted, a, state.a), B


@dataclasses.dataclass(frozen=True)
class InterpolatingUpdate:
    """Choose a and B so that the model matches f and g at the other end of the trial step.

    For an accepted step the conditions are aᵀs = γ − 1, where γ is the paper's β_k, and
    Bs = γg₊ − γ²(g + a·gᵀs). With a along g, as in the paper, that is Bs = γ(g₊ − γ²g). After a
    rejection the model stays at x, so the ends swap roles and γ becomes 1/γ.
    """

    horizon: bool

    def __call__(self, state: State, trial: Trial, accepted: Array) -> tuple[Array, Any]:
        s, new = trial.s, trial.point
        g, y = state.scale * state.g, state.scale * (new.g - state.g)
        if state._box is not None:
            # Variables that stay on a bound say nothing about the face on which x moves.
            held = (s == 0) & state._box.touching(state.x)
            g, y = jnp.where(held, 0, g), jnp.where(held, 0, y)
        slope, sy, fall = trial.slope, trial.end_slope - trial.slope, state.f - new.f
        # A trial far up a wall would teach curvature that does not hold near x.
        useful = trial.finite & (slope < 0) & (fall >= 10 * slope) & (trial.step.pred > 0)

        a, z = jnp.zeros_like(s), y
        if self.horizon:
            per_slope = 1 / slope
            mean, end = -fall * per_slope, trial.end_slope * per_slope
            resolved = jnp.abs(fall) > 1000 * state._eps * jnp.abs(state.f)
            conic = useful & resolved & (mean**2 > end) & (sy > 0)
            gamma = jnp.clip(mean + jnp.sqrt(mean**2 - end), 1 / _GAMMA_CLIP, _GAMMA_CLIP)
            gamma = jnp.where(conic, gamma, 1)
            r = 1 / gamma
            a = jnp.where(conic, jnp.where(accepted, gamma - 1, 1 - r) * per_slope * g, 0)
            of_y = jnp.where(accepted, gamma, r * r)
            of_g = jnp.where(accepted, gamma * (1 - gamma**2), r * (r - 1) * (1 + r * end))
            z = jnp.where(conic, of_y * y + of_g * g, y)
        z = cond(useful & ~(sy > 0), lambda: _damp(s, z, state.B @ s), lambda: z)
        return a, state.B.update(s, z, useful)
