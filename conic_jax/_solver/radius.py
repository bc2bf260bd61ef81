"""Judging a trial: the reduction ratio, acceptance and the next radius."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._linalg.vectors import divide

from .trial import Trial, Verdict


def reduction_ratio(actual: Array, trial: Trial) -> Array:
    """actual / pred, or −∞ for a trial that is not finite or predicted no fall. Never NaN."""
    ratio = divide(actual, trial.pred, -jnp.inf)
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

    def __call__(self, trial: Trial, delta: Array, eps: float) -> Verdict:
        ratio = reduction_ratio(trial.fall, trial)
        accepted, very_good = ratio > self.eta1, ratio >= self.eta2
        if not self.expand_inside:
            very_good &= trial.size >= delta * (1 - 100 * eps)
        wider = jnp.where(very_good, jnp.minimum(self.expand * delta, self.max_radius), delta)
        return Verdict(ratio, accepted, jnp.where(accepted, wider, self.shrink * delta))


def adaptive_radius(trial: Trial, delta: Array, eps: float) -> Verdict:
    """The default rule: the radius follows the length of the step, and has no cap."""
    f, fall, slope, end_slope, _, size, finite = trial

    # Where f is too coarse to rank two points, the slopes still can, by the trapezoid rule. A
    # rise is put down to rounding only if the slope has flattened, which a wrong jac fails.
    level = jnp.abs(f)
    rounding = jnp.where(-slope <= eps**0.8 * level, eps**0.5, eps**0.8) * level
    coarse = (jnp.abs(fall) <= rounding) & ((fall >= 0) | (end_slope >= 0.9 * slope))
    ratio = reduction_ratio(jnp.where(coarse, -(slope + end_slope) / 2, fall), trial)

    # If f levelled off long before the end of the step, x is on a plateau with no way back.
    on_plateau = (ratio < 0.25) & (jnp.abs(end_slope) < 1e-4 * fall)
    accepted = (ratio > 1e-4) & ~on_plateau
    # The minimiser of the parabola through f, its slope and the trial value.
    back = jnp.where(on_plateau, 2 * ratio, slope / (2 * (fall + slope)))
    back = jnp.where(finite & (back > 0.1), jnp.minimum(back, 0.5), 0.1)
    delta = jnp.where(ratio >= 0.75, lax.max(delta, 3 * size), delta)
    delta = jnp.where(ratio < 0.25, jnp.where(accepted, 0.5, back) * size, delta)
    return Verdict(ratio, accepted, delta)
