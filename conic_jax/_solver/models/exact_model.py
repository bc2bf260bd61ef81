"""The default model on exact curvature, in a ball in x / scale."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from conic_jax._core.trees import record, static
from conic_jax._curvature.exact import FullHessian, HessianProducts
from conic_jax._curvature.metric import Metric, Move
from conic_jax._linalg.vectors import dot, length, norm
from conic_jax._problem.box import face_gradients, free_gradient
from conic_jax._problem.objective import Objective, Point
from conic_jax._solver.horizon import conic_secant
from conic_jax._solver.radius import adaptive_radius
from conic_jax._solver.scaling import guessed_scaling
from conic_jax._solver.trial import Context, Proposal, Trial, Verdict
from conic_jax.subproblem._bounded import box_step
from conic_jax.subproblem._exact import ConicHessian, exact_step

from .protocols import Counts


def _objective(context: Context) -> Objective:
    assert context.objective is not None
    return context.objective


@record
class ExactModel:
    """`predicted_fall` is that of the last step, and `inspected_f` the value at the last stall."""

    B: FullHessian | HessianProducts
    a: Array
    radius: Array
    scale: Array
    predicted_fall: Array
    inspected_f: Array
    counts: Counts
    conic: bool = static()

    # The step after such a prediction has been taken already.
    fall_tolerance = 1e-14

    @classmethod
    def start(cls, context: Context, point: Point, memory: int | None, conic: bool) -> "ExactModel":
        """With a `memory`, B is known only by its products."""
        scale, zero = jnp.ones_like(point.x), jnp.zeros_like(point.f)
        B = FullHessian.blank(scale) if memory is None else HessianProducts.blank(scale, memory)
        blank = cls(B, scale, zero, scale, zero, zero, Counts(jnp.int32(0), jnp.int32(0)), conic)
        return blank.restarted(context, point, jnp.zeros((), bool))

    def restarted(self, context: Context, point: Point, keep: Array) -> "ExactModel":
        scale, radius = guessed_scaling(point.x, free_gradient(context.box, point.x, point.g))
        model = replace(self, inspected_f=jnp.full_like(point.f, jnp.inf))
        return model._afresh(context, point, scale, radius)

    def _afresh(self, context: Context, point: Point, scale: Array, radius: Array) -> "ExactModel":
        a, predicted_fall = jnp.zeros_like(scale), jnp.full_like(point.f, jnp.inf)
        model = replace(self, a=a, radius=radius, scale=scale, predicted_fall=predicted_fall)
        return model._moved_to(context, point.x, jnp.ones((), bool))

    def _moved_to(self, context: Context, x: Array, moved: Array) -> "ExactModel":
        B, stretch = self.B.moved_to(_objective(context), x, self.scale, moved)
        evaluated = (moved & isinstance(B, FullHessian)).astype(jnp.int32)
        counts = self.counts._replace(nhev=self.counts.nhev + evaluated)
        return replace(self, B=B, a=stretch * self.a, scale=stretch * self.scale, counts=counts)

    def _with_products(self, products: Array) -> "ExactModel":
        return replace(self, counts=self.counts._replace(nhvp=self.counts.nhvp + products))

    def propose(self, context: Context, point: Point) -> Proposal:
        # A slope may be infinite where a bound holds its variable.
        g, box = self.scale * jnp.where(jnp.isinf(point.g), 0, point.g), context.box
        hessian = self.B.scaled(_objective(context), point.x, self.scale)
        B = ConicHessian(hessian, g, self.a, jnp.ones_like(g, bool))
        if box is None:
            w, pred, kind, products = exact_step(g, B, self.a, self.radius)
        else:
            room = box.room(point.x, point.g)
            sides = (jnp.where(jnp.isinf(point.g), 0, v / self.scale) for v in room[:2])
            w, pred, kind, products = box_step(g, B, self.a, self.radius, *sides)
        w = jnp.where(jnp.isfinite(w), w, 0)
        return Proposal(Move(self.scale * w, w), pred, dot(g, w), length(w), kind, products)

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple["ExactModel", Verdict]:
        g, g_new = face_gradients(context.box, point, trial)
        scalars = Trial.of(point.f, trial.f, step, dot(g_new, step.move.s))
        verdict = adaptive_radius(scalars, self.radius, context.eps)
        secant = conic_secant(scalars, verdict.accepted, -step.slope, context.eps, self.conic)
        model = replace(
            self,
            B=self.B.followed(step.move, secant.new * g_new + secant.old * g, secant.useful),
            a=secant.horizon * self.scale * g,
            radius=verdict.radius,
            predicted_fall=step.pred,
        )
        x = jnp.where(verdict.accepted, trial.x, point.x)
        return model._with_products(step.products)._moved_to(context, x, verdict.accepted), verdict

    def inspected(
        self, context: Context, point: Point, passed: Array | bool, stalled: Array
    ) -> tuple["ExactModel", Array]:
        # Negative curvature that no step could use is rounding, and does not count twice.
        lower = point.f + 4 * context.eps * jnp.abs(point.f) < self.inspected_f
        enabled = jnp.where(stalled, lower, passed)
        free = context.free(point)
        B, saddle, products = self.B.inspected(
            _objective(context), point.x, self.scale, free, enabled
        )
        wide = context.eps**0.25 * norm(point.x / self.scale)
        model = replace(
            self,
            B=B,
            radius=jnp.where(saddle, jnp.maximum(self.radius, wide), self.radius),
            inspected_f=jnp.where(stalled, point.f, self.inspected_f),
        )
        return model._with_products(products), saddle

    @property
    def metric(self) -> Metric:
        return self.B.estimate

    def with_metric(self, metric: Any) -> "ExactModel":
        return replace(self, B=replace(self.B, estimate=metric))

    def before_audit(
        self, context: Context, point: Point, suspect: Array, level: Array
    ) -> "ExactModel":
        return replace(self, B=self.B.for_audit(self.scale, context.free(point)))

    def after_audit(self, context: Context, point: Point, moved: Array) -> "ExactModel":
        scale, g = self.scale, free_gradient(context.box, point.x, point.g)
        radius = 1.01 * jnp.maximum(
            norm(moved / scale), norm(self.metric.newton(self.metric.lift(g)).s / scale)
        )
        return self._afresh(context, point, scale, radius)

    def horizon(self, g: Array) -> Array:
        return self.a

    def delta(self, g: Array) -> Array:
        return self.radius
