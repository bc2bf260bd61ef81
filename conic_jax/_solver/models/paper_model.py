"""The model of ADCTR and DCTR: Section 3 of the paper, in its ball."""

import dataclasses
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._core.trees import record, static
from conic_jax._curvature.factored import Factored
from conic_jax._curvature.metric import Move
from conic_jax._linalg.vectors import divide, dot, length
from conic_jax._problem.objective import Point
from conic_jax._solver.horizon import KEPT_CURVATURE
from conic_jax._solver.radius import PaperRadius
from conic_jax._solver.trial import Context, Proposal, Trial, Verdict
from conic_jax.subproblem._paper import BallStep


@dataclasses.dataclass(frozen=True)
class PaperRules:
    step: BallStep
    radius: PaperRadius
    initial_radius: float
    beta_threshold: float


def _damp(s: Array, y: Array, Bs: Array) -> Array:
    """Powell's z = θy + (1 − θ)Bs, which keeps B positive definite."""
    sy, sBs = dot(s, y), dot(s, Bs)
    theta = divide((1 - KEPT_CURVATURE) * sBs, sBs - sy)
    return jnp.where(sy >= KEPT_CURVATURE * sBs, y, theta * y + (1 - theta) * Bs)


@record
class PaperModel:
    B: Factored
    a: Array
    radius: Array
    rules: PaperRules = static()

    counts = None

    @classmethod
    def start(cls, point: Point, rules: PaperRules) -> "PaperModel":
        one = jnp.ones((), point.x.dtype)
        B, a = Factored.identity(point.x, one), jnp.zeros_like(point.x)
        return cls(B, a, rules.initial_radius * one, rules)

    def restarted(self, context: Context, point: Point, keep: Array) -> "PaperModel":
        fresh = self.start(point, self.rules)
        return replace(fresh, B=choose(keep, self.B, fresh.B))

    def propose(self, context: Context, point: Point) -> Proposal:
        s, pred, kind, products = self.rules.step(point.g, self.B, self.a, self.radius)
        s = jnp.where(jnp.isfinite(s), s, 0)
        return Proposal(Move(s, s), pred, dot(point.g, s), length(s), kind, products)

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple["PaperModel", Verdict]:
        """After an accepted step, a along the old g, and damped BFGS."""
        s = trial.x - point.x
        slope, end_slope, fall = dot(point.g, s), dot(trial.g, s), point.f - trial.f
        scalars = Trial.of(point.f, trial.f, step, end_slope)
        verdict = self.rules.radius(scalars, self.radius, context.eps)

        beta = fall**2 - slope * end_slope
        conic = (beta > self.rules.beta_threshold) & (slope != 0)
        slope = jnp.where(conic, slope, 1)
        beta_k = (fall + jnp.sqrt(jnp.where(conic, beta, 0))) / -slope
        weight = (1 - beta_k) / slope
        a = jnp.where(conic & jnp.isfinite(weight), weight, 0) * point.g
        B = self.B.update(s, _damp(s, trial.g - point.g, self.B @ s), verdict.accepted)
        a = jnp.where(verdict.accepted, a, self.a)
        return replace(self, B=B, a=a, radius=verdict.radius), verdict

    @property
    def scale(self) -> Array:
        return jnp.ones_like(self.a)

    def horizon(self, g: Array) -> Array:
        return self.a

    def delta(self, g: Array) -> Array:
        return self.radius
