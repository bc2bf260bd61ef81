"""The steps of ADCTR and DCTR: (g, B, a, Δ) to a step in the paper's ball."""

import dataclasses
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from conic_jax._curvature.metric import Definite
from conic_jax._linalg.vectors import dot

from ._alternating import alternating_direction
from ._dogleg import conic_dogleg
from ._model import Step, StepKind, make_step, predicted_reduction


class BallStep(Protocol):
    def __call__(self, g: Array, B: Definite, a: Array, delta: Array) -> Step: ...


@dataclasses.dataclass(frozen=True)
class AlternatingStep:
    """ADCTR: Algorithm 2.1, which falls back on Algorithm 1.1 when aᵀg vanishes."""

    eps0: float
    orthogonal_threshold: float

    def __call__(self, g: Array, B: Definite, a: Array, delta: Array) -> Step:
        conic = jnp.abs(dot(a, g)) > self.orthogonal_threshold
        a = jnp.where(conic, a, 0)
        s, _, case = alternating_direction(g, B, a, delta, self.eps0)
        kind = jnp.where(conic, StepKind.ALTERNATING_P1.value + case, StepKind.DOGLEG.value)
        return make_step(s, predicted_reduction(g, B, a, s), kind)


@dataclasses.dataclass(frozen=True)
class ConicDoglegStep:
    """DCTR."""

    eps0: float

    def __call__(self, g: Array, B: Definite, a: Array, delta: Array) -> Step:
        s = conic_dogleg(g, B, a, delta, self.eps0)
        return make_step(s, predicted_reduction(g, B, a, s), StepKind.CONIC_DOGLEG)
