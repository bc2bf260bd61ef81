"""The default model on limited memory: two passes over the pairs a step.

The passes give B⁻¹g, and all other products come from stored projections. The horizon needs no
vector of its own: it is a mix of g and the last secant z, whose image B⁻¹z is the last step. Each
step also corrects the units of the variables, which a few pairs could not remember.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._core.trees import record, static
from conic_jax._curvature.limited import Image, Limited
from conic_jax._curvature.metric import Move
from conic_jax._linalg.vectors import combine, count, divide, dot, norm
from conic_jax._problem.box import Box, face_gradients, free_gradient
from conic_jax._problem.objective import Point
from conic_jax._solver.horizon import conic_secant
from conic_jax._solver.radius import adaptive_radius
from conic_jax._solver.scaling import diagonal_update, guessed_scaling
from conic_jax._solver.trial import Context, Proposal, Trial, Verdict
from conic_jax.subproblem._metric import metric_step
from conic_jax.subproblem._model import StepKind


def _near_bounds(B: Limited, box: Box, point: Point) -> tuple[Array, Array]:
    """Bertsekas's set: the variables that the step −θUg takes to a bound, and their distances.

    They take that step, and B⁻¹ serves only the others. So no bound that is almost reached turns
    the step uphill.
    """
    gap = jnp.where(point.g > 0, point.x - box.lower, box.upper - point.x)
    return (gap <= B.theta * B.scale * B.lift(jnp.abs(point.g))) & (point.g != 0), gap


def _served(B: Limited, box: Box | None, point: Point) -> tuple[Array, Array | float]:
    """The gradient that B⁻¹ serves, and the fall in f that the rest predict."""
    if box is None:
        return point.g, 0.0
    near, gap = _near_bounds(B, box, point)
    drift = jnp.sum(jnp.where(near & (gap > 0), gap * jnp.abs(point.g), 0))
    return jnp.where(near | (box.lower == box.upper), 0, point.g), drift


@record
class LimitedModel:
    """a = a_of_g·g + a_of_z·z, and `radius` bounds √(sᵀBs).

    `projection` and `image` are those of g. With bounds, the image's `square` also holds the fall
    that the variables near them predict.
    """

    B: Limited
    projection: Array
    image: Image
    a_of_g: Array
    a_of_z: Array
    radius: Array
    conic: bool = static()

    counts = None
    # The prediction of a few pairs is far too low if f is badly conditioned.
    fall_tolerance = 1e-22

    @classmethod
    def start(cls, context: Context, point: Point, memory: int, conic: bool) -> "LimitedModel":
        g = free_gradient(context.box, point.x, point.g)
        scale, radius = guessed_scaling(point.x, g)
        B, zero = Limited.diagonal(scale, memory), jnp.zeros_like(radius)
        g, drift = _served(B, context.box, point)
        image = Image(scale * B.lift(g), B.D, dot(B.lift(g), B.lift(g)) + drift)
        return cls(B, B.D, image, zero, zero, radius, conic)

    def restarted(self, context: Context, point: Point, keep: Array) -> "LimitedModel":
        g = free_gradient(context.box, point.x, point.g)
        scale, radius = guessed_scaling(point.x, g)
        model = self._afresh(context.box, point, self.B.restarted(scale, ~keep))
        # An old B may be far too flat for a new objective, so go no further than a new one would.
        reach = radius * norm(scale * scale * g / model.scale) / norm(scale * g)
        return replace(model, radius=model.radius * jnp.fmin(reach / model.delta(g), 1))

    def _afresh(self, box: Box | None, point: Point, B: Limited) -> "LimitedModel":
        """The quadratic model of B, with its minimiser just inside the region."""
        zero = jnp.zeros_like(self.radius)
        model = replace(self, B=B, a_of_g=zero, a_of_z=zero)._about(box, point)
        return replace(model, radius=1.01 * jnp.sqrt(model.image.square))

    def _about(self, box: Box | None, point: Point) -> "LimitedModel":
        g, drift = _served(self.B, box, point)
        projection = self.B.project(g)
        image = self.B.image(g, projection)
        image = image._replace(square=image.square + drift)
        return replace(self, projection=projection, image=image)

    def propose(self, context: Context, point: Point) -> Proposal:
        B, box, gg, last = self.B, context.box, self.image.square, self.B.at_slot(-1)
        sg, sz = (jnp.sum(jnp.where(last, v, 0)) for v in (self.projection, B.D))
        ga, az = self.a_of_g * gg + self.a_of_z * sg, self.a_of_g * sg + self.a_of_z * sz
        aa = self.a_of_g * ga + self.a_of_z * az
        of_g, of_a, pred, kind = metric_step(gg, ga, aa, self.radius)
        slope = of_g * gg + of_a * ga
        size = jnp.sqrt(of_g * slope + of_a * (of_g * ga + of_a * aa))

        of_g += of_a * self.a_of_g
        weights = of_g * self.image.weights + jnp.where(last, of_a * self.a_of_z, 0)
        s = of_g * self.image.q + combine(weights, B.S)
        move = Move(s, s / B.scale)
        if box is not None:
            near, room = _near_bounds(B, box, point)[0], box.room(point.x, point.g)
            whole = jnp.where(near, -jnp.abs(of_g) * B.theta * B.scale * B.lift(point.g), s)
            move = B.confine(Move(whole, move.w), room)
            # B is not known along the bent step, so take it to be a fraction of the straight one.
            fraction = dot(jnp.where(room.held, 0, point.g), move.s) / slope
            pred, slope = fraction * pred, fraction * slope
            size *= jnp.sqrt(jnp.where(fraction > 0, jnp.minimum(fraction, 1), 1))
            kind = jnp.where(
                count(~room.held & (move.s != whole)) > 0, StepKind.PROJECTED.value, kind
            )
        return Proposal(move, pred, slope, size, kind, jnp.int32(0))

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple["LimitedModel", Verdict]:
        B, box, s = self.B, context.box, step.move.s
        g, g_new = face_gradients(box, point, trial)
        scalars = Trial.of(point.f, trial.f, step, dot(s, g_new))
        verdict = adaptive_radius(scalars, self.radius, context.eps)
        accepted = verdict.accepted
        useful, new, old, sz, horizon, _ = conic_secant(
            scalars, accepted, step.size**2, context.eps, self.conic
        )

        z, at = new * g_new + old * g, B.at_slot()
        if box is None:
            projection = B.project(g_new)
            B = B.updated(s, z, sz, new * projection + old * self.projection, useful)
        else:
            B = B.updated(s, z, sz, B.project(z), useful)
        stored = jnp.sum(jnp.where(at, B.D, 0)) > 0
        B = B.stretched(jnp.where(stored, diagonal_update(s / B.scale, B.lift(z), sz), 1))
        # The horizon lies along the old g, which after an accepted step is (z − new·g₊) / old.
        horizon = jnp.where(stored, horizon, 0)
        a_of_z = jnp.where(stored & accepted, horizon / old, 0)
        model = replace(
            self,
            B=B,
            a_of_g=jnp.where(stored & accepted, -new * a_of_z, horizon),
            a_of_z=a_of_z,
            # The update changes the length of s to √(sᵀz).
            radius=verdict.radius * jnp.where(stored, jnp.sqrt(sz) / step.size, 1),
        )
        if box is not None:
            return model._about(box, choose(accepted, trial, point)), verdict

        projection = jnp.where(accepted, projection, self.projection)
        newest = jnp.where(accepted, scalars.end_slope, scalars.slope)
        projection = jnp.where(at, jnp.where(stored, newest, 0), projection)
        # The same select gives the state its gradient, so it costs no pass.
        image = B.image(jnp.where(accepted, g_new, g), projection)
        return replace(model, projection=projection, image=image), verdict

    @property
    def predicted_fall(self) -> Array:
        return self.image.square / 2

    def inspected(
        self, context: Context, point: Point, passed: Array | bool, stalled: Array
    ) -> tuple["LimitedModel", Array]:
        return self, jnp.zeros((), bool)

    @property
    def metric(self) -> Limited:
        return self.B

    def with_metric(self, metric: Limited) -> "LimitedModel":
        return replace(self, B=metric)

    def before_audit(
        self, context: Context, point: Point, suspect: Array, level: Array
    ) -> "LimitedModel":
        zero = jnp.zeros_like(self.radius)
        return replace(self, a_of_g=zero, a_of_z=zero)

    def after_audit(self, context: Context, point: Point, moved: Array) -> "LimitedModel":
        return self._afresh(context.box, point, self.B)

    @property
    def scale(self) -> Array:
        return self.B.scale

    def horizon(self, g: Array) -> Array:
        z = combine(self.B.at_slot(-1).astype(g.dtype), self.B.Y)
        return self.B.lift(self.a_of_g * g + self.a_of_z * z)

    def delta(self, g: Array) -> Array:
        newton, gg = self.B.formed(self.image), self.image.square
        return self.radius * divide(norm(newton), jnp.sqrt(gg), jnp.sqrt(self.B.theta))
