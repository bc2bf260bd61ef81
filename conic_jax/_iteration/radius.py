"""Judging a trial: the reduction ratio, acceptance and the next radius."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import divide, length
from .state import State, Trial


class Verdict(NamedTuple):
    ratio: Array
    accepted: Array
    delta: Array


def reduction_ratio(actual: Array, trial: Trial) -> Array:
    """actual / pred, or −∞ for a trial that is not finite or promised nothing. Never NaN."""
    ratio = divide(actual, trial.step.pred, -jnp.inf)
    return jnp.where(trial.finite & ~jnp.isnan(ratio), ratio, -jnp.inf)


@dataclasses.dataclass(frozen=True)
class PaperRadius:
    """The radius rule of Algorithm 3.1."""

    eta1: float
    eta2: float
    shrink: float
    expand: float
    max_radius: float
    expand_inside: bool

    def __call__(self, state: State, trial: Trial) -> Verdict:
        ratio = reduction_ratio(state.f - trial.point.f, trial)
        accepted, very_good = ratio > self.eta1, ratio >= self.eta2
        if not self.expand_inside:
            on_boundary = length(trial.step.s) >= state.delta * (1 - 100 * state._eps)
            very_good &= on_boundary
        wider = jnp.minimum(self.expand * state.delta, self.max_radius)
        delta = jnp.where(very_good, wider, state.delta)
        return Verdict(ratio, accepted, jnp.where(accepted, delta, self.shrink * state.delta))


def adaptive_radius(state: State, trial: Trial) -> Verdict:
    """The default rule: the radius follows the length of the step, and has no cap."""
    slope, end_slope, fall = trial.slope, trial.end_slope, state.f - trial.point.f

    # Where f is too coarse to rank two points, the slopes still can, by the trapezoid rule. A
    # rise is put down to rounding only if the slope has flattened, which a wrong jac fails.
    eps, noise = state._eps, state._eps**0.8
    trapezoid = -(slope + end_slope) / 2
    level = jnp.abs(state.f)
    unresolved = (jnp.abs(fall) <= noise * level) | (
        (jnp.abs(fall) <= eps**0.5 * level) & (jnp.abs(slope) <= noise * level)
    )
    believable = (fall >= 0) | (end_slope >= 0.9 * slope)
    ratio = reduction_ratio(jnp.where(unresolved & believable, trapezoid, fall), trial)

    accepted, size = ratio > 1e-4, length(trial.step.s)
    # The minimiser of the parabola through f, its slope and the trial value.
    back = jnp.clip(divide(-slope / 2, -fall - slope), 0.1, 0.5)
    back = jnp.where(trial.finite & (back > 0), back, 0.1)
    delta = jnp.where(ratio >= 0.75, jnp.maximum(state.delta, 3 * size), state.delta)
    delta = jnp.where(ratio < 0.25, jnp.where(accepted, 0.5, back) * size, delta)
    return Verdict(ratio, accepted, delta)
