"""The model of a constrained solve: sequential quadratic programming, with an l1 merit function.

B is BFGS on the Lagrangian. The subproblem is solved as soon as a point is evaluated, so the stop
has its multipliers, and the radius cuts the step along its ray. Where the linearised constraints
cannot be met at any price, the same steps minimise the violation instead. That is *restoration*.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._curvature.dense import Dense
from ..._curvature.kinds import Move
from ..._numerics.control import cond, materialised, select
from ..._numerics.factoring import column_lengths, inverse_factor
from ..._numerics.linalg import (
    combine,
    count,
    divide,
    dot,
    is_double,
    length,
    norm,
    pseudorandom_like,
    times,
)
from ..._numerics.trees import record
from ..._problem.box import Box
from ..._problem.constraints import Rows
from ..._problem.objective import Point
from ...subproblem._model import StepKind
from ...subproblem._projection import Polyhedron, project
from .. import optimality
from ..horizon import KEPT_CURVATURE
from ..optimality import Local, Tolerances, Yardsticks
from ..trial import Context, Proposal, Verdict

# A multiplier's cap is the price times the steepness of f over that of its row. The price rises
# tenfold while the step removes less than the third fraction of the violation.
_FIRST_PRICE, _LEAST_REMOVED = 1e3, 1e-3
_MOST_PRICE_IN_FLOAT64, _MOST_PRICE_IN_FLOAT32 = 1e8, 1e5
# The merit function weighs a row by at least this multiple of its multiplier.
_WEIGHT_MARGIN = 1.5
# Far from the constraints the merit may have no lower bound, so no row may be violated by more than
# this multiple of its size at the start.
_FENCE = 1e4
# So many roundings of its terms make the noise in a function.
_NOISE = 10
# Steps have stalled after so many in a row that predict only noise.
_MOST_IDLE = 5
# Restoration weighs the rows equally, unless their steepness differs by more than this factor.
_MOST_SPREAD = 100.0
# It opens with a move of this fraction of a unit, for the violation may be at a maximum.
_NUDGE = 1e-2
# One update shrinks the root of B by at most this factor.
_MOST_SHRINKING = 0.7
# A fit takes JᵀJ for B while f falls by this fraction (Fletcher and Xu, 1987), with this damping.
_FALLING, _DAMPING = 0.2, 1e-3


class Subproblem(NamedTuple):
    """The whole step. It is `elastic` if a multiplier is at its cap.

    `inverse` and `held` are those of the `Projection`, for the rows in their own units. `on_bounds`
    is +1 where the step ends on a lower bound.
    """

    move: Move
    multipliers: Array
    on_bounds: Array
    inverse: Array
    held: Array
    elastic: Array


class Merit(NamedTuple):
    """f plus `weights` times the violations. The caps follow running maxima, and so they settle."""

    weights: Array
    price: Array
    steepest: Array
    longest: Array
    fence: Array

    @property
    def caps(self) -> Array:
        return self.price * _positive(self.steepest) / _positive(self.longest)


def _positive(v: Array) -> Array:
    return jnp.where(v > 0, v, 1)


def _row_lengths(matrix: Array) -> Array:
    if is_double(float(jnp.finfo(matrix.dtype).eps)):
        return jnp.sqrt(jnp.sum(matrix**2, axis=1))
    return column_lengths(matrix.T)


def _violation(rows: Rows, values: Array | None = None) -> Array:
    return jnp.abs(rows.excess(values))


def _rounding(at: Local, eps: float) -> Array:
    """Of each row."""
    return _NOISE * eps * (times(jnp.abs(at.jacobian), jnp.abs(at.x)) + jnp.abs(at.rows.values))


def _steepness(at: Local, units: Array, eps: float) -> Array:
    """The change in f over one unit. At a free minimiser g is rounding, and no guide."""
    return _positive(jnp.maximum(length(units * at.g), eps**0.5 * jnp.abs(at.f)))


def local(point: Point) -> Local:
    assert point.constraints is not None
    return Local(point.x, point.f, point.g, *point.constraints[:2])


def _solved(at: Local, box: Box | None, B: Dense, caps: Array, eps: float) -> Subproblem:
    (values, lower, upper), m = at.rows, len(caps)
    columns = materialised(B.Z.T)
    normals = jnp.sum(at.jacobian[:, :, None] * columns[None, :, :], axis=1)
    parts = [(normals, lower - values, upper - values, caps, _rounding(at, eps))]
    if box is not None:
        never = jnp.full_like(at.x, jnp.inf)
        parts.append((columns, box.lower - at.x, box.upper - at.x, never, jnp.zeros_like(at.x)))
    normals, low, high, caps, slack = (jnp.concatenate(v) for v in zip(*parts, strict=True))
    lengths = _row_lengths(normals)
    per_length, caps = (
        materialised(1 / _positive(lengths)),
        jnp.where(lengths > 0, caps * lengths, 0),
    )
    normals = normals * per_length[:, None]
    rows = Polyhedron(
        normals, normals.T, low * per_length, high * per_length, caps, slack * per_length
    )
    found = project(-B.lift(at.g), materialised(rows))
    # A row that is violated and has no slope cannot be met either.
    elastic = (
        count((jnp.abs(found.multipliers) >= caps) & ((caps > 0) | (low > slack) | (high < -slack)))
        > 0
    )
    multipliers = found.multipliers * per_length
    on_bounds = jnp.zeros_like(at.x) if box is None else jnp.sign(multipliers[m:])
    inverse = found.inverse[:, :m].T * per_length[:m, None]
    return Subproblem(
        B.newton(found.w), multipliers[:m], on_bounds, inverse, found.held[:m], elastic
    )


def _bfgs(B: Dense, move: Move, y: Array, on: Array) -> Dense:
    """Shrink all of a B that is too large, and then damp the pair as Powell does."""
    z, w = B.lift(y), move.w
    sz = dot(w, z)
    shrinking = jnp.clip(jnp.sqrt(jnp.sqrt(dot(z, z) / dot(w, w))), _MOST_SHRINKING, 1)
    keep = jnp.where(on & (sz > 0), 1 / shrinking, 1)
    z, w = keep * z, w / keep
    ww = dot(w, w)
    least = KEPT_CURVATURE * ww
    z = jnp.where(sz < least, w + (ww - least) / (ww - sz) * (z - w), z)
    on &= (ww > 0) & (dot(z, z) < jnp.inf)
    updated, _ = Dense(keep * B.Z).updated(
        Move(move.s, w), z, jnp.maximum(sz, least), jnp.ones_like(sz), on
    )
    return select(on, updated, B)


def _gauss_newton(point: Point, units: Array) -> Dense:
    """To move a variable by its unit counts as at least a fraction of the residuals' length."""
    least = _FALLING * jnp.sqrt(2 * jnp.abs(point.f)) / units
    scale = divide(1.0, jnp.maximum(column_lengths(point.factor), least), units)
    Z = inverse_factor(point.factor * scale[None, :], jnp.asarray(_DAMPING, scale.dtype))
    return Dense(Z * scale[None, :])


@record
class SQPModel:
    """The radius bounds the step in the variables x / `scale`.

    Attributes:
        idle: The steps in a row that predicted only noise.
        stalled: Whether the steps on this B can do no more. It is then begun again.
        restarts: How often that has happened since the merit last fell by much.
        restoring: During restoration the weights of the violations, and otherwise zeros.
        restorations: How many have begun.
        nudging: Whether the next trial is the move that opens a restoration.
    """

    B: Dense
    scale: Array
    radius: Array
    subproblem: Subproblem
    merit: Merit
    yardsticks: Yardsticks
    idle: Array
    stalled: Array
    restarts: Array
    restoring: Array
    restorations: Array
    nudging: Array

    counts = None

    @classmethod
    def start(cls, context: Context, point: Point) -> "SQPModel":
        at, none, no = local(point), jnp.int32(0), jnp.zeros((), bool)
        units, zeros = optimality.first_units(at, context.box), jnp.zeros_like(at.rows.values)
        sizes = times(jnp.abs(at.jacobian), units) + jnp.abs(at.rows.values) + _violation(at.rows)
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
        model = cls(B, units, at.f, blank, merit, yardsticks, none, no, none, zeros, none, no)
        return model._afresh(context, point)._about(context, point)

    def restarted(self, context: Context, point: Point, keep: Array) -> "SQPModel":
        return self.start(context, point)

    @property
    def is_restoring(self) -> Array:
        return jnp.max(self.restoring) > 0

    def view(self, point: Point) -> Local:
        """The problem that the steps solve. During restoration that has no constraints."""
        at = local(point)
        excess, far = self.restoring * at.rows.excess(), jnp.full_like(self.restoring, jnp.inf)
        free = Rows(at.rows.values, -far, far)
        violation = Local(
            at.x,
            dot(excess, excess) / 2,
            combine(self.restoring * excess, at.jacobian),
            free,
            at.jacobian,
        )
        return select(self.is_restoring, violation, at)

    def _afresh(self, context: Context, point: Point) -> "SQPModel":
        """With a B whose first free step is one unit long."""
        at = self.view(point)
        units = jnp.maximum(self.yardsticks.units, jnp.abs(at.x))
        B, radius = (
            Dense.diagonal(units * lax.rsqrt(_steepness(at, units, context.eps))),
            jnp.full_like(at.f, jnp.inf),
        )
        if point.factor is not None:
            B, radius = (
                select(self.is_restoring, B, _gauss_newton(point, units)),
                jnp.full_like(at.f, at.x.size**0.5),
            )
        merit = self.merit._replace(weights=jnp.zeros_like(self.restoring))
        return replace(self, B=B, radius=radius, merit=merit, idle=jnp.zeros_like(self.idle))

    def _about(self, context: Context, point: Point) -> "SQPModel":
        """Solve the subproblem at this point, and weigh the merit function to suit its step."""
        at, merit, units = self.view(point), self.merit, self.yardsticks.units
        steepest = jnp.maximum(merit.steepest, length(units * point.g))
        merit = merit._replace(
            steepest=steepest,
            longest=jnp.maximum(merit.longest, _row_lengths(at.jacobian * units[None, :])),
        )
        found = _solved(at, context.box, self.B, merit.caps, context.eps)
        # Powell's weight for each row suits any units.
        needed = _WEIGHT_MARGIN * jnp.abs(found.multipliers)
        weights = jnp.minimum(jnp.maximum(needed, (merit.weights + needed) / 2), merit.caps)
        terms = optimality.gradient_terms(at, jnp.where(found.elastic, 0, found.multipliers))
        yardsticks = self.yardsticks._replace(terms=jnp.maximum(self.yardsticks.terms, terms))
        scale = jnp.maximum(units, jnp.abs(at.x))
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
        lost = ~(step.pred >= -_NOISE * noise) | (count(at.x + step.move.s != at.x) == 0)
        return replace(model, idle=idle, stalled=(lost | (idle > _MOST_IDLE)) & ~self.nudging)

    def _noise(self, context: Context, at: Local) -> Array:
        """In the merit function."""
        of_f = _NOISE * context.eps * (jnp.abs(at.f) + dot(jnp.abs(at.g), jnp.abs(at.x)))
        return of_f + dot(self.merit.weights, _rounding(at, context.eps))

    def _step(self, context: Context, at: Local) -> Proposal:
        (s, w), box, sides = self.subproblem.move, context.box, self.subproblem.on_bounds
        whole = length(s / self.scale)
        t = jnp.where(whole > self.radius, self.radius / whole, 1)
        if box is not None:
            s = jnp.where(sides == 0, s, jnp.where(sides > 0, box.lower, box.upper) - at.x)
        s, w = t * s, t * w
        left = _violation(at.rows, at.rows.values + times(at.jacobian, s)) - _violation(at.rows)
        slope = dot(at.g, s) + dot(self.merit.weights, left)
        kind = jnp.where(t < 1, StepKind.RAY.value, StepKind.NEWTON.value).astype(jnp.int32)
        return Proposal(Move(s, w), -slope - dot(w, w) / 2, slope, t * whole, kind, jnp.int32(0))

    def propose(self, context: Context, point: Point) -> Proposal:
        step, nudge = (
            self._step(context, self.view(point)),
            _NUDGE * self.scale * pseudorandom_like(point.x),
        )
        return step._replace(move=step.move._replace(s=jnp.where(self.nudging, nudge, step.move.s)))

    def _judged(self, context: Context, at: Local, step: Proposal, new: Local) -> Verdict:
        weights, found, rows = self.merit.weights, self.subproblem, at.rows
        sound = jnp.isfinite(
            new.f + jnp.sum(new.g) + jnp.sum(new.jacobian) + jnp.sum(new.rows.values)
        )
        sound &= count(_violation(new.rows) > self.merit.fence) == 0
        fall = at.f - new.f + dot(weights, _violation(rows) - _violation(new.rows))
        # Against the Maratos effect: if a second-order correction is short, credit the fall that it
        # would bring. It is never evaluated, since the next step includes it.
        linear = rows.values + times(at.jacobian, step.move.s)
        bend = new.rows.values - linear
        correction, w = combine(bend, found.inverse), step.move.w
        short = ~found.elastic & (4 * dot(correction, correction) <= dot(w, w))
        left = _violation(rows, jnp.where(found.held, linear, new.rows.values))
        corrected = (
            at.f - new.f + dot(found.multipliers, bend) + dot(weights, _violation(rows) - left)
        )
        # Terms as large as xᵀHx may cancel in f, and then it cannot rank two points that are near.
        noise = self._noise(context, at) + context.eps * dot(
            self.yardsticks.curvature, jnp.abs(at.x)
        )
        plain, credited = (
            (v + noise) / (jnp.maximum(step.pred, 0) + noise) for v in (fall, corrected)
        )
        ratio = jnp.where(short, jnp.maximum(plain, credited), plain)
        ratio = jnp.where(sound & ~jnp.isnan(ratio), ratio, -jnp.inf)
        accepted = sound & ((plain > 1e-4) | (ratio > 0.1) | self.nudging)
        # The minimiser of the parabola through the merit, its slope and the trial's.
        back = step.slope / (2 * (fall + step.slope))
        back = jnp.where(sound & (back > 0.1), jnp.minimum(back, 0.5), 0.1)
        radius = jnp.where(ratio >= 0.75, jnp.maximum(self.radius, 3 * step.size), self.radius)
        radius = jnp.where(ratio >= 0.25, radius, jnp.where(accepted, 0.5, back) * step.size)
        return Verdict(ratio, accepted, radius)

    def _cannot_reach(self, at: Local, eps: float) -> Array:
        """Whether the elastic step leaves the violation as it is."""
        weights, now = self.merit.caps, _violation(at.rows)
        then = _violation(at.rows, at.rows.values + times(at.jacobian, self.subproblem.move.s))
        feasible = optimality.is_feasible(at, self.yardsticks, Tolerances.of(eps, True).feasible)
        return (
            ~feasible
            & self.subproblem.elastic
            & (dot(weights, now - then) <= _LEAST_REMOVED * dot(weights, now))
        )

    def _switched(self, context: Context, before: Local, point: Point) -> tuple["SQPModel", Array]:
        """Raise the price if need be. Also says whether a restoration has begun or ended."""
        at, eps, merit = local(point), context.eps, self.merit
        feasible = optimality.is_feasible(at, self.yardsticks, Tolerances.of(eps, True).feasible)
        most, stuck = (
            _MOST_PRICE_IN_FLOAT64 if is_double(eps) else _MOST_PRICE_IN_FLOAT32,
            self._cannot_reach(before, eps),
        )
        hopeless = (stuck & (merit.price >= most)) | (self.stalled & (self.restarts > 0))
        begins, ends = hopeless & ~feasible & ~self.is_restoring, feasible & self.is_restoring
        merit = merit._replace(
            price=jnp.where(stuck, jnp.minimum(10 * merit.price, most), merit.price)
        )
        lengths = _positive(merit.longest)
        weights = jnp.minimum(1, _MOST_SPREAD * jnp.min(lengths) / lengths)
        weights /= _positive(jnp.max(weights * _violation(at.rows)))
        model = replace(
            self,
            merit=merit,
            restoring=jnp.where(begins, weights, jnp.where(ends, 0, self.restoring)),
            restorations=self.restorations + begins.astype(jnp.int32),
            restarts=jnp.where(begins | ends, 0, self.restarts + self.stalled.astype(jnp.int32)),
            nudging=begins,
        )
        anew = Yardsticks.start(model.view(point), self.yardsticks.units)
        return replace(
            model, yardsticks=select(begins | ends, anew, self.yardsticks)
        ), begins | ends

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple["SQPModel", Verdict]:
        at, new = self.view(point), self.view(trial)
        verdict = materialised(self._judged(context, at, step, new))
        y = new.g - at.g - combine(self.subproblem.multipliers, new.jacobian - at.jacobian)
        best, B = (
            select(verdict.accepted, trial, point),
            _bfgs(self.B, step.move, y, verdict.accepted & ~self.nudging),
        )
        if best.factor is not None:
            falling = (
                verdict.accepted & ~self.is_restoring & (jnp.abs(new.f - at.f) > _FALLING * at.f)
            )
            B = select(falling, _gauss_newton(best, self.scale), B)
        yardsticks = self.yardsticks.after(at.x, new.x - at.x, y, verdict.accepted)
        model = replace(self, B=B, radius=verdict.radius, yardsticks=yardsticks)

        def changed() -> "SQPModel":
            new, switched = model._switched(context, at, best)
            return select(switched | self.stalled | self.nudging, new._afresh(context, best), new)

        unusual = self.subproblem.elastic | self.stalled | self.is_restoring
        model = cond(unusual, changed, lambda: model)
        return model._about(context, best), verdict

    def horizon(self, g: Array) -> Array:
        return jnp.zeros_like(g)

    def delta(self, g: Array) -> Array:
        return jnp.minimum(self.radius, norm(self.subproblem.move.s / self.scale))
