"""The model of a constrained solve: sequential quadratic programming, with an l1 merit function.

B is BFGS on the Lagrangian. The subproblem is solved as soon as a point is evaluated, so the stop
has its multipliers, and the radius cuts the step along its ray. Where the linearised constraints
cannot be met at any price, the same steps minimise the violation instead. That is *restoration*.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.control import cond, materialised
from conic_jax._core.either import choose
from conic_jax._core.trees import record
from conic_jax._curvature.dense import Dense
from conic_jax._curvature.metric import Move
from conic_jax._linalg.vectors import (
    combine,
    count,
    dot,
    is_double,
    length,
    norm,
    pseudorandom_like,
    times,
)
from conic_jax._problem.constraint_rows import Local, Rows
from conic_jax._problem.objective import Point
from conic_jax._solver.models.protocols import Counts
from conic_jax._solver.trial import Context, Proposal, Verdict
from conic_jax.subproblem._linearised import (
    NOISE,
    Subproblem,
    positive,
    row_lengths,
    row_rounding,
    solve_subproblem,
)
from conic_jax.subproblem._model import StepKind

from . import optimality
from .escape import Escape
from .lagrangian import change_of_lagrangian, damped_bfgs, gauss_newton
from .merit import Merit, judge, violations
from .optimality import Tolerances, Yardsticks

# A multiplier's cap is the price times the steepness of f over that of its row. The price rises
# tenfold while the step removes less than the third fraction of the violation.
_FIRST_PRICE, _LEAST_REMOVED = 1e3, 1e-3
_MOST_PRICE_IN_FLOAT64, _MOST_PRICE_IN_FLOAT32 = 1e8, 1e5
# The first step would be so many units long if nothing held it. Constraints cut it short, and a B
# that is too small finds the active ones sooner and is mended faster than one that is too large.
_FIRST_STEP = 4.0
# The merit function weighs a row by at least this multiple of its multiplier.
_WEIGHT_MARGIN = 1.5
# Far from the constraints the merit may have no lower bound, so no row may be violated by more than
# this multiple of its size at the start.
_FENCE = 1e4
# The scales of a far start cap the multipliers too low. They are taken anew, in place of a
# restoration, where a row has shrunk by this factor.
_OUTGROWN = 1e3
# Steps have stalled after so many in a row that predict only noise.
_MOST_IDLE = 5
# Restoration weighs the rows equally, unless their steepness differs by more than this factor.
_MOST_SPREAD = 100.0
# It opens with a move of this fraction of a unit, for the violation may be at a maximum.
_NUDGE = 1e-2
# A fit takes JᵀJ for B while f falls by this fraction (Fletcher and Xu, 1987).
_FALLING = 0.2


def _steepness(at: Local, units: Array, eps: float) -> Array:
    """The change in f over one unit. At a free minimiser g is rounding, and no guide."""
    return positive(jnp.maximum(length(units * at.g), eps**0.5 * jnp.abs(at.f)))


def _row_sizes(at: Local, units: Array) -> Array:
    """The terms of each row, and its distance from the nearer limit."""
    return times(jnp.abs(at.jacobian), units) + jnp.abs(at.rows.values) + at.rows.distance


def local(point: Point) -> Local:
    assert point.constraints is not None
    return Local(point.x, point.f, point.g, *point.constraints[:2])


@record
class SQPModel:
    """The radius bounds the step in the variables x / `scale`.

    Attributes:
        apart: The variables that have stayed on their bounds, which B does not couple to others.
        step: The subproblem's, cut to the radius.
        idle: The steps in a row that predicted only noise.
        stalled: Whether the steps on this B can do no more. It is then begun again.
        restarts: How often that has happened since a restoration began or ended.
        restoring: During restoration the weights of the violations, and otherwise zeros.
        restorations: How many have begun.
        nudging: Whether the next trial is the move that opens a restoration.
        escape: The trials that lead away from a saddle.
    """

    B: Dense
    apart: Array
    scale: Array
    radius: Array
    subproblem: Subproblem
    step: Proposal
    merit: Merit
    yardsticks: Yardsticks
    idle: Array
    stalled: Array
    restarts: Array
    restoring: Array
    restorations: Array
    nudging: Array
    escape: Escape

    @classmethod
    def start(cls, context: Context, point: Point) -> "SQPModel":
        units = optimality.first_units(local(point), context.box)
        return cls._in_units(context, point, units)._afresh(context, point)._about(context, point)

    @classmethod
    def _in_units(cls, context: Context, point: Point, units: Array) -> "SQPModel":
        at, none, no = local(point), jnp.int32(0), jnp.zeros((), bool)
        zeros = jnp.zeros_like(at.rows.values)
        sizes = _row_sizes(at, units)
        price = jnp.full_like(at.f, _FIRST_PRICE)
        merit = Merit(
            zeros,
            price,
            _steepness(at, units, context.eps),
            zeros,
            _FENCE * jnp.where(sizes > 0, sizes, jnp.inf),
        )
        blank = Subproblem(Move(at.x, at.x), zeros, at.x, at.jacobian, zeros > 0, no)
        yardsticks, B = Yardsticks.start(at, units), Dense.diagonal(units)
        step = Proposal(blank.move, at.f, at.f, at.f, none, none)
        # A constant f asks only for a feasible point. On the host a start that is none shows that.
        constant = context.objective is not None and context.objective.program.is_constant
        sloped = count(at.g != 0) > 0
        if context.objective is None:
            sloped |= count(at.rows.excess() != 0) > 0
        return cls(
            B,
            jnp.zeros_like(at.x, bool),
            units,
            at.f,
            blank,
            step,
            merit,
            yardsticks,
            none,
            no,
            none,
            zeros,
            none,
            no,
            Escape.start(at, not constant, sloped),
        )

    def restarted(self, context: Context, point: Point, keep: Array) -> "SQPModel":
        return self.start(context, point)

    @property
    def counts(self) -> Counts:
        return Counts(nhev=self.escape.hessians, nhvp=jnp.zeros_like(self.escape.hessians))

    @property
    def is_restoring(self) -> Array:
        return jnp.max(self.restoring) > 0

    def view(self, point: Point) -> Local:
        """The problem that the steps solve. During restoration that has no constraints."""
        at = local(point)

        def violation() -> tuple[Array, ...]:
            excess = self.restoring * at.rows.excess()
            far = jnp.full_like(self.restoring, jnp.inf)
            return dot(excess, excess) / 2, combine(self.restoring * excess, at.jacobian), -far, far

        f, g, *limits = cond(self.is_restoring, violation, lambda: (at.f, at.g, *at.rows[1:]))
        return Local(at.x, f, g, Rows(at.rows.values, *limits), at.jacobian)

    def _afresh(self, context: Context, point: Point) -> "SQPModel":
        """With a diagonal B."""
        at = self.view(point)
        units = self.yardsticks.scale(at.x)
        B = Dense.diagonal(units * lax.rsqrt(_steepness(at, units, context.eps) / _FIRST_STEP))
        radius = jnp.full_like(at.f, jnp.inf)
        if point.factor is not None:
            B = choose(self.is_restoring, B, gauss_newton(point, units))
            radius = jnp.full_like(at.f, at.x.size**0.5)
        merit = self.merit._replace(weights=jnp.zeros_like(self.restoring))
        return replace(
            self,
            B=B,
            apart=jnp.zeros_like(self.apart),
            radius=radius,
            merit=merit,
            idle=jnp.zeros_like(self.idle),
        )

    def _about(self, context: Context, point: Point) -> "SQPModel":
        """Solve the subproblem at this point, and weigh the merit function to suit its step."""
        at, merit, units = self.view(point), self.merit, self.yardsticks.units
        steepest = jnp.maximum(merit.steepest, length(units * point.g))
        merit = merit._replace(
            steepest=steepest,
            longest=jnp.maximum(merit.longest, row_lengths(at.jacobian * units[None, :])),
        )
        found = solve_subproblem(
            at, context.box, self.B, merit.caps, context.eps, self.subproblem, self.apart
        )
        # Powell's weight for each row suits any units.
        needed = _WEIGHT_MARGIN * jnp.abs(found.multipliers)
        weights = jnp.minimum(jnp.maximum(needed, (merit.weights + needed) / 2), merit.caps)
        terms = optimality.gradient_terms(at, jnp.where(found.elastic, 0, found.multipliers))
        yardsticks = self.yardsticks._replace(terms=jnp.maximum(self.yardsticks.terms, terms))
        scale = yardsticks.scale(at.x)
        model = replace(
            self,
            subproblem=found,
            merit=merit._replace(weights=weights),
            yardsticks=yardsticks,
            scale=scale,
        )
        # Damping against negative curvature can ruin B, and the model then predicts a rise.
        step, noise = model._step(context, at), model._noise(context, at)
        idle = jnp.where(step.pred > noise, 0, self.idle + 1)
        lost = ~(step.pred >= -NOISE * noise) | (count(at.x + step.move.s != at.x) == 0)
        # Where f and the multipliers are zero there is no noise to end a run of ever shorter steps.
        lost |= self.radius < context.eps
        stalled = (lost | (idle > _MOST_IDLE)) & ~self.nudging
        return replace(model, step=step, idle=idle, stalled=stalled)

    def _noise(self, context: Context, at: Local) -> Array:
        """In the merit function."""
        of_f = NOISE * context.eps * (jnp.abs(at.f) + dot(jnp.abs(at.g), jnp.abs(at.x)))
        return of_f + dot(self.merit.weights, row_rounding(at, context.eps))

    def _step(self, context: Context, at: Local) -> Proposal:
        (s, w), box, sides = self.subproblem.move, context.box, self.subproblem.on_bounds
        whole = length(s / self.scale)
        t = jnp.where(whole > self.radius, self.radius / whole, 1)
        if box is not None:
            s = jnp.where(sides == 0, s, jnp.where(sides > 0, box.lower, box.upper) - at.x)
        s, w = t * s, t * w
        left = violations(at.rows, at.rows.values + times(at.jacobian, s)) - violations(at.rows)
        slope = dot(at.g, s) + dot(self.merit.weights, left)
        kind = jnp.where(t < 1, StepKind.RAY.value, StepKind.NEWTON.value).astype(jnp.int32)
        return Proposal(Move(s, w), -slope - dot(w, w) / 2, slope, t * whole, kind, jnp.int32(0))

    def propose(self, context: Context, point: Point) -> Proposal:
        step, nudge = self.step, _NUDGE * self.scale * pseudorandom_like(point.x)
        s, escaping = jnp.where(self.nudging, nudge, step.move.s), self.escape.is_under_way
        return step._replace(
            move=step.move._replace(s=jnp.where(escaping, self.escape.move, s)),
            kind=jnp.where(escaping, StepKind.PROBE.value, step.kind),
        )

    def _cannot_reach(self, at: Local, eps: float) -> Array:
        """Whether the elastic step leaves the violation as it is."""
        weights, now = self.merit.caps, violations(at.rows)
        then = violations(at.rows, at.rows.values + times(at.jacobian, self.subproblem.move.s))
        feasible = optimality.is_feasible(at, self.yardsticks, Tolerances.of(eps, True).feasible)
        return (
            ~feasible
            & self.subproblem.elastic
            & (dot(weights, now - then) <= _LEAST_REMOVED * dot(weights, now))
        )

    def _has_outgrown(self, rescaled: "SQPModel", at: Local) -> Array:
        """Whether a row that is still violated was far larger where its scale was taken."""
        shrunk = _OUTGROWN * rescaled.merit.fence < self.merit.fence
        tolerance = Tolerances.of(float(jnp.finfo(at.x.dtype).eps), True).feasible
        violated = violations(at.rows) > tolerance * self.yardsticks.row_sizes(at)
        return count(shrunk & violated & (self.merit.fence < jnp.inf)) > 0

    def _switched(self, context: Context, before: Local, point: Point) -> tuple["SQPModel", Array]:
        """Raise the price if need be. Also says whether a restoration has begun or ended."""
        at, eps, merit = local(point), context.eps, self.merit
        feasible = optimality.is_feasible(at, self.yardsticks, Tolerances.of(eps, True).feasible)
        most = _MOST_PRICE_IN_FLOAT64 if is_double(eps) else _MOST_PRICE_IN_FLOAT32
        stuck = self._cannot_reach(before, eps)
        hopeless = (stuck & (merit.price >= most)) | (self.stalled & (self.restarts > 0))
        begins = hopeless & ~feasible & ~self.is_restoring
        ends = feasible & self.is_restoring
        merit = merit._replace(
            price=jnp.where(stuck, jnp.minimum(10 * merit.price, most), merit.price)
        )
        lengths = positive(merit.longest)
        weights = jnp.minimum(1, _MOST_SPREAD * jnp.min(lengths) / lengths)
        weights /= positive(jnp.max(weights * violations(at.rows)))
        model = replace(
            self,
            merit=merit,
            restoring=jnp.where(begins, weights, jnp.where(ends, 0, self.restoring)),
            restorations=self.restorations + begins.astype(jnp.int32),
            restarts=jnp.where(begins | ends, 0, self.restarts + self.stalled.astype(jnp.int32)),
            nudging=begins,
        )
        anew = Yardsticks.start(model.view(point), self.yardsticks.units)
        # The way that x has come is no offset, or restoration could not lead back.
        anew, switched = anew._replace(offsets=self.yardsticks.offsets), begins | ends
        return replace(model, yardsticks=choose(switched, anew, self.yardsticks)), switched

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple["SQPModel", Verdict]:
        at, new = self.view(point), self.view(trial)
        cancelled = self.yardsticks.cancelled(at, self.yardsticks.curvature, context.eps)
        noise, escaping = self._noise(context, at) + cancelled, self.escape.is_under_way
        slope, bend = change_of_lagrangian(at, new, self.subproblem.multipliers)
        y = new.g - at.g - combine(self.subproblem.multipliers, new.jacobian - at.jacobian)
        fall = self.escape.fall(slope, bend, y, new.rows.values - at.rows.values)
        forced = self.nudging | escaping
        verdict = judge(self.merit, self.subproblem, at, step, new, noise, self.radius, forced)
        lower = verdict.accepted & (fall > 0)
        escaped = Verdict(verdict.ratio, lower, self.radius)
        verdict = materialised(choose(escaping, escaped, verdict))
        best = choose(verdict.accepted, trial, point)
        B, apart, learns = self.B, self.apart, verdict.accepted & ~forced
        if context.box is not None:
            apart = jnp.where(learns, (self.subproblem.on_bounds != 0) & (step.move.s == 0), apart)
            B, _ = B.decoupled(apart & ~self.apart, step.move.w)
        B = damped_bfgs(B, step.move, jnp.where(apart, 0, y), learns)
        if best.factor is not None:
            falling = (
                verdict.accepted & ~self.is_restoring & (jnp.abs(new.f - at.f) > _FALLING * at.f)
            )
            B, apart = choose(falling, gauss_newton(best, self.scale), B), apart & ~falling
        yardsticks = self.yardsticks.after(at, new.x - at.x, y, bend, verdict.accepted)

        def advanced() -> Escape:
            escape = self.escape
            correction = escape.bends.to_rows(at, new, self.subproblem.held)
            probed = escape.after_probe(at, new, y, context.eps)
            tried = escape.after_trial(at.f, y, bend, fall, correction, verdict.accepted)
            return choose(escape.probes.are_under_way, probed, tried)

        escape = cond(escaping, advanced, lambda: self.escape)
        escape = escape.after_any(trial.f - point.f, verdict.accepted)
        model = replace(
            self, B=B, apart=apart, radius=verdict.radius, yardsticks=yardsticks, escape=escape
        )

        def changed() -> "SQPModel":
            new, switched = model._switched(context, at, best)
            # Beyond a saddle the solve begins again, in the units that were measured there.
            units = optimality.first_units(local(best), context.box)
            units = jnp.where(escaping, self.escape.units_beyond(self.scale, context.eps), units)
            rescaled = replace(self._in_units(context, best, units), escape=escape)
            outgrown = new.is_restoring & self._has_outgrown(rescaled, local(best))
            # The probes' units say nothing of how far the steps may need to stray.
            fence = jnp.maximum(rescaled.merit.fence, jnp.where(escaping, self.merit.fence, 0))
            rescaled = replace(rescaled, merit=rescaled.merit._replace(fence=fence))
            new = choose(outgrown | escaping, rescaled, new)
            anew = switched | outgrown | self.stalled | forced
            return choose(anew, new._afresh(context, best), new)

        unusual = self.subproblem.elastic | self.stalled | self.is_restoring
        model = replace(model, stalled=self.stalled & ~escaping)
        model = cond(jnp.where(escaping, verdict.accepted, unusual), changed, lambda: model)
        return model._about(context, best), verdict

    def horizon(self, g: Array) -> Array:
        return jnp.zeros_like(g)

    def delta(self, g: Array) -> Array:
        return jnp.minimum(self.radius, norm(self.subproblem.move.s / self.scale))
