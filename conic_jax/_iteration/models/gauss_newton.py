"""The model of a sum of squares: B = JᵀJ = RᵀR, in a ball in x / scale. R comes with each point.

Where the residuals stay large, JᵀJ misses much of the curvature. So a second factor follows the
steps by BFGS, and leads for as long as it predicts the curvature along them better. A step that the
region cuts short is bent to follow its valley (geodesic acceleration: Transtrum and Sethna, 2012).
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._curvature.dense import Dense
from ..._curvature.kinds import Move
from ..._numerics.control import cond
from ..._numerics.factoring import column_lengths, inverse_factor
from ..._numerics.linalg import (
    combine,
    count,
    divide,
    dot,
    length,
    matmul,
    norm,
    outer,
    pseudorandom_like,
    times,
)
from ..._numerics.trees import record, static
from ..._problem.box import face_gradients, free_gradient
from ..._problem.objective import Point
from ..._problem.squares import SumOfTerms
from ...subproblem._damped import damped_factor, least_damping, wide_damped_factor
from ...subproblem._dogleg import ray_length, ray_reduction
from ...subproblem._model import HORIZON_MARGIN, StepKind
from ..horizon import conic_secant
from ..radius import adaptive_radius
from ..trial import Context, Proposal, Trial, Verdict
from .kinds import Counts

# Old lengths of the columns fade, so that no variable is let loose at once when its column shrinks.
_FADE = 0.7
# Residuals count as large once f falls by less than this fraction, if JᵀJ is off by the second.
_SETTLING, _MISS = 0.2, 0.2
# To move a variable by its own size counts as at least this fraction of the residuals' length.
_LEAST_WEIGHT = 0.3
# A step is refused if it leaves a column this fraction of its length against the residuals, for its
# variable would be stuck on a plateau. Some minima lie there, so only so many times.
_VANISHED, _MOST_REFUSALS = 0.15, 8
# Where residuals are large, a column may vanish at the minimum itself, as that of x² + 5 does. A
# whole step whose ratio is this near to 1 shows that f is quadratic, and so has not levelled off.
_QUADRATIC = 0.02
# A bent step crawls along a valley if it predicts less than this fraction of f. The radius then
# aims at a ratio that is short of 1 by the second.
_SLOW_DESCENT, _AIMED_MISS = 1e-2, 0.5


def _valley_factor(ratio: Array) -> Array:
    """The factor on the length of a bent step, whose miss grows with about its fourth power.

    The usual rule would triple the radius until a step fails, and then cut it to a tenth.
    """
    return jnp.clip(lax.rsqrt(jnp.sqrt(jnp.maximum(1 - ratio, 0) / _AIMED_MISS)), 0.1, 3)


def _factor(point: Point) -> Array:
    assert point.factor is not None
    return point.factor


def _few_rows(context: Context) -> int | None:
    """The number of residuals if J is wide. Further rows of the factor are zero."""
    objective = context.objective
    return objective.size if isinstance(objective, SumOfTerms) and objective.is_wide else None


def _lengths(context: Context, point: Point, sizes: Array) -> Array:
    lengths = column_lengths(_factor(point))
    if _few_rows(context):
        # Many steps meet the model, and the scaling picks one. It must not favour weak columns,
        # whose variables would have to move far, out of the model's range.
        return jnp.maximum(lengths, norm(lengths) / lengths.size**0.5)
    least = _LEAST_WEIGHT * jnp.sqrt(2 * jnp.abs(point.f)) / jnp.maximum(sizes, jnp.abs(point.x))
    return jnp.maximum(lengths, least)


def _rounding(context: Context, point: Point) -> Array:
    """The gᵀB⁻¹g that rounding x explains, as far as that is small beside f."""
    rounding = context.eps * column_lengths(_factor(point)) * point.x
    return jnp.minimum(dot(rounding, rounding), 1e-4 * jnp.abs(point.f) + 1e-20)


def rises_to_both_sides(context: Context, point: Point, Z: Array) -> Array:
    """Only f itself can bear out a derivative that was given. Z is a root of the inverse of B."""
    assert context.objective is not None
    s = combine(pseudorandom_like(point.x), Z) * (context.eps**0.25 * jnp.sqrt(jnp.abs(point.f)))
    ends = point.x[None, :] + jnp.stack([s, -s])
    ends = ends if context.box is None else jax.vmap(context.box.project)(ends)
    return jnp.min(jax.vmap(context.objective.value)(ends)) > point.f


@record
class GaussNewtonModel:
    """`bfgs` is the factor of BFGS, or during an audit the audit's Z.

    `lengths` are about those of J's columns, and `sizes` those of the start, where it has any.
    `predicted_fall` is the last step's, if nothing cut that short.
    """

    bfgs: Array
    uses_bfgs: Array
    lengths: Array
    sizes: Array
    a: Array | None
    radius: Array
    predicted_fall: Array
    refusals: Array
    counts: Counts
    conic: bool = static()

    B = None
    # The step after such a prediction has been taken already.
    fall_tolerance = 1e-14

    @classmethod
    def start(cls, context: Context, point: Point, conic: bool) -> "GaussNewtonModel":
        never, none = jnp.full_like(point.f, jnp.inf), jnp.int32(0)
        sizes = jnp.where(point.x == 0, jnp.inf, jnp.abs(point.x))
        lengths, a = _lengths(context, point, sizes), jnp.zeros_like(point.x) if conic else None
        # The first step may be as long as x, or from zero as long as it takes to remove f.
        size = norm(lengths * point.x)
        radius = jnp.where(size > 0, size, jnp.sqrt(2 * jnp.abs(point.f)))
        bfgs = _factor(point), jnp.zeros((), bool)
        return cls(*bfgs, lengths, sizes, a, radius, never, none, Counts(none, none), conic)

    def restarted(self, context: Context, point: Point, keep: Array) -> "GaussNewtonModel":
        return self.start(context, point, self.conic)

    def propose(self, context: Context, point: Point) -> Proposal:
        R = jnp.where(self.uses_bfgs, self.bfgs, _factor(point))
        units = jnp.where(context.free(point), divide(1.0, self.lengths), 0)
        g = free_gradient(context.box, point.x, point.g)
        rows = _few_rows(context)
        scaled = R[:rows] * units[None, :], units * g, self.radius
        if rows:
            Z, undamped = wide_damped_factor(*scaled, jnp.sqrt(2 * jnp.abs(point.f)))
        else:
            Z, undamped = damped_factor(*scaled)
        B = Dense(Z * units[None, :])
        move = B.newton(-B.lift(g))
        kind = jnp.where(undamped, StepKind.NEWTON.value, StepKind.EXACT.value).astype(jnp.int32)
        if context.box is not None:
            whole, move = move, B.confine(move, context.box.room(point.x, point.g))
            kind = jnp.where(count(move.w != whole.w) > 0, StepKind.PROJECTED.value, kind)
        s, Rs = move.s, times(R, move.s)
        slope, curve = dot(g, s), dot(Rs, Rs)
        pred = -slope - curve / 2
        if self.a is not None:
            # The conic model with f's curvature at s = 0 sets the length, as for exact curvature.
            ad = dot(self.a, s)
            curve -= 2 * ad * slope
            longest = jnp.where(kind == StepKind.NEWTON.value, 2, jnp.ones_like(ad))
            t = ray_length(slope, curve, ad, longest, HORIZON_MARGIN)
            s, slope, pred = t * s, t * slope, ray_reduction(t, slope, curve, ad)
        size, bent = length(self.lengths * s), (kind == StepKind.EXACT.value) & ~self.uses_bfgs

        def bend() -> Array:
            c = -B.solve(cast(SumOfTerms, context.objective).bend(point.x, s)) / 2
            return jnp.where(length(self.lengths * c) <= size / 2, c, 0)

        if context.objective is None:
            c, bent = jnp.zeros_like(s), jnp.zeros_like(bent)
        else:
            c = cond(bent, bend, lambda: jnp.zeros_like(s))
        # w is the direction in which the bent step ends.
        return Proposal(Move(s + c, s + 2 * c), pred, slope, size, kind, bent.astype(jnp.int32))

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple["GaussNewtonModel", Verdict]:
        s, (g, g_new) = step.move.s, face_gradients(context.box, point, trial)
        scalars = Trial.of(point.f, trial.f, step, dot(g_new, step.move.w))
        verdict = adaptive_radius(scalars, self.radius, context.eps)
        least = _VANISHED * jnp.sqrt(trial.f / point.f) * column_lengths(_factor(point))
        refused = count(column_lengths(_factor(trial)) < least) > 0
        # With a wide J no one variable is needed, and the residuals tend to zero.
        tall = not _few_rows(context)
        refused &= verdict.accepted & (self.refusals < _MOST_REFUSALS) & tall
        quadratic = self.uses_bfgs & (jnp.abs(verdict.ratio - 1) < _QUADRATIC)
        refused &= ~(quadratic & (step.kind == StepKind.NEWTON.value))
        in_valley = (step.products > 0) & (step.pred < _SLOW_DESCENT * point.f) & scalars.finite
        in_valley &= step.pred > 1000 * context.eps * point.f  # Or the ratio would be rounding.
        radius = jnp.where(in_valley, _valley_factor(verdict.ratio) * step.size, verdict.radius)
        radius = jnp.where(refused, 0.3 * step.size, radius)
        accepted, sy = verdict.accepted & ~refused, dot(g_new - g, s)

        own, bfgs_image = times(_factor(point), s), times(self.bfgs, s)
        miss, bfgs_miss = jnp.abs(dot(own, own) - sy), jnp.abs(dot(bfgs_image, bfgs_image) - sy)
        # While f falls fast the residuals are not large, and J changes faster than BFGS learns. Far
        # up a wall there is nothing to learn.
        settling = (scalars.fall < _SETTLING * jnp.abs(point.f)) & (scalars.fall > 10 * step.slope)
        large = settling & (sy > 0) & (miss > _MISS * sy) & tall
        base, image = jnp.where(large, self.bfgs, _factor(point)), jnp.where(large, bfgs_image, own)
        v = image * lax.rsqrt(dot(image, image))
        bfgs = base + outer(v, (g_new - g) * lax.rsqrt(sy) - combine(v, base))

        a = self.a
        if a is not None:
            a = conic_secant(scalars, accepted, -step.slope, context.eps, True).horizon * g
        unhindered = (step.kind == StepKind.NEWTON.value) | ~(step.pred > 0)
        lengths = jnp.maximum(_FADE * self.lengths, _lengths(context, trial, self.sizes))
        # Two whole steps in a row within rounding would only go on to move x by its rounding.
        longer = jnp.maximum(step.pred, self.predicted_fall)
        whole = jnp.where(2 * longer <= _rounding(context, point), 0, step.pred)
        model = replace(
            self,
            bfgs=jnp.where(jnp.isfinite(jnp.sum(bfgs)), bfgs, _factor(point)),
            uses_bfgs=large & (bfgs_miss < miss),
            lengths=jnp.where(accepted, lengths, self.lengths),
            a=a,
            radius=radius,
            predicted_fall=jnp.where(unhindered, whole, longer),
            refusals=self.refusals + refused.astype(jnp.int32),
            counts=self.counts._replace(nhvp=self.counts.nhvp + step.products),
        )
        return model, Verdict(verdict.ratio, accepted, radius)

    def _inverse(self, context: Context, point: Point, damping: float) -> Array:
        """Z for JᵀJ, damped in units in which J's columns have length 1.

        A variable that a bound holds, or that J does not see, stands apart, with its old length.
        """
        R = _factor(point)
        columns = column_lengths(R)
        units, seen = divide(1.0, columns, self.scale), context.free(point) & (columns > 0)
        Z = inverse_factor(R * jnp.where(seen, units, 0)[None, :], jnp.asarray(damping, R.dtype))
        return Z * jnp.where(seen, units, damping * units)[None, :]

    def passes_second_order_test(self, context: Context, point: Point) -> Array:
        """Whether J has full rank, predicts nothing, and is close to the true Hessian."""
        objective, free, level = context.objective, context.free(point), jnp.abs(point.f)
        assert objective is not None
        if _few_rows(context):
            return jnp.zeros((), bool)
        Z = jnp.where(free[None, :], self._inverse(context, point, least_damping(point.x.dtype)), 0)
        try:
            HZ = jax.vmap(lambda v: jnp.where(free, objective.hvp(point.x, v), 0))(Z)
        except TypeError:  # It has no second derivative.
            return jnp.zeros((), bool)
        error = matmul(Z, HZ.T) - jnp.diag(free.astype(Z.dtype))
        lifted = times(Z, jnp.where(free, point.g, 0))
        sound = (dot(error, error) < 0.8) & (
            dot(lifted, lifted) <= max(1e-12, context.eps) * level + _rounding(context, point)
        )
        if objective.program.has_custom_derivatives or objective.mode == "supplied":
            sound &= rises_to_both_sides(context, point, Z)
        return sound

    def inspected(
        self, context: Context, point: Point, passed: Array | bool, stalled: Array
    ) -> tuple["GaussNewtonModel", Array]:
        return self, jnp.zeros((), bool)

    @property
    def metric(self) -> Dense:
        return Dense(self.bfgs)

    def with_metric(self, metric: Dense) -> "GaussNewtonModel":
        return replace(self, bfgs=metric.Z)

    def before_audit(self, context: Context, point: Point, suspect: Array) -> "GaussNewtonModel":
        # Along a direction that J barely sees, the audit finds the length for itself.
        return replace(self, bfgs=self._inverse(context, point, context.eps**0.5))

    def after_audit(self, context: Context, point: Point, moved: Array) -> "GaussNewtonModel":
        return replace(
            self,
            bfgs=_factor(point),
            uses_bfgs=jnp.zeros_like(self.uses_bfgs),
            lengths=_lengths(context, point, self.sizes),
            predicted_fall=jnp.full_like(self.predicted_fall, jnp.inf),
            radius=jnp.maximum(self.radius, norm(self.lengths * moved)),
        )

    @property
    def scale(self) -> Array:
        return divide(1.0, self.lengths, 1.0)

    def horizon(self, g: Array) -> Array:
        return jnp.zeros_like(g) if self.a is None else self.scale * self.a

    def delta(self, g: Array) -> Array:
        return self.radius
