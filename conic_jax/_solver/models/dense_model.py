"""The default model on one dense factor: a few products and an update of low rank a step."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.control import materialised
from conic_jax._core.either import choose
from conic_jax._core.trees import record, static
from conic_jax._curvature.dense import Dense, Direction, Pair
from conic_jax._linalg.vectors import count, divide, dot, norm
from conic_jax._problem.box import Box, face_gradients, free_gradient
from conic_jax._problem.objective import Point
from conic_jax._solver.horizon import conic_secant, conic_stretch
from conic_jax._solver.radius import adaptive_radius
from conic_jax._solver.scaling import initial_scaling
from conic_jax._solver.trial import Context, Proposal, Trial, Verdict
from conic_jax.subproblem._metric import metric_step, reduction
from conic_jax.subproblem._model import HORIZON_MARGIN, StepKind

# Up to this n an audit measures all of B, and its Newton step is the cheapest way to finish.
LARGEST_MEASURED = 8
# From this n on, steps leave most directions unexplored for long. It then pays to lean towards SR1,
# and to let so many first updates raise all of B, each by up to the square of the last constant.
_MANY_VARIABLES, _EARLY_UPDATES, _MOST_RAISED = 20, 6, 2.0
# An update that raises the curvature along s widens the region to keep s inside. It does so in all
# directions, so without this limit a run of rejected steps could grow ever longer.
_MOST_WIDENING = 3.0


def _growth(ratio: Array) -> Array:
    """ratio^−¼ between 1 and 1/0.7, to 1%. Square roots would hold up the next step."""
    short = jnp.clip(1 - ratio, 0, 0.76)
    return 1 + short * (0.25 + 0.55 * short * short)


@record
class DenseModel:
    """`gh` and `ah` are ĝ = Zg and â = Za, and `radius` bounds ‖w‖.

    Attributes:
        updates: How many B has had. Before the first it is a guess.
        last, gamma: The direction of the last pair, or zeros, and the γ of the last trial.
        held: The variables that bounds hold, which B does not couple to the others.
    """

    B: Dense
    gh: Array
    ah: Array
    radius: Array
    updates: Array
    last: Direction
    gamma: Array
    held: Array | None
    conic: bool = static()

    counts = None

    @classmethod
    def start(cls, context: Context, point: Point, conic: bool) -> "DenseModel":
        g = free_gradient(context.box, point.x, point.g)
        scale, radius = initial_scaling(point.x, g)
        held = None if context.box is None else context.box.binding(point.x, point.g)
        zeros, one = jnp.zeros_like(g), jnp.ones_like(radius)
        B = Dense.diagonal(scale)
        return cls(B, scale * g, zeros, radius, jnp.int32(0), Direction.none(g), one, held, conic)

    def restarted(self, context: Context, point: Point, keep: Array) -> "DenseModel":
        new = self.start(context, point, self.conic)
        g = free_gradient(context.box, point.x, point.g)
        coupled = None if new.held is None else jnp.zeros_like(new.held)
        kept = replace(self, ah=new.ah, last=new.last, gamma=new.gamma, held=coupled)._about(
            context.box, point
        )
        # An old B may be far too flat for a new objective, so go no further than a new one would.
        kept = replace(kept, radius=divide(new.delta(g), kept._stretch()))
        return choose(keep & (kept.radius > 0), kept, new)

    def _about(self, box: Box | None, point: Point) -> "DenseModel":
        """Part the variables that bounds hold at this point, and lift its gradient."""
        if box is None or self.held is None:
            return replace(self, gh=self.B.lift(point.g))
        held = box.binding(point.x, point.g)
        B, ah = self.B.decoupled(held & ~self.held, self.ah)
        gh = B.lift(jnp.where(held, 0, point.g))
        last = choose(count(held != self.held) > 0, Direction.none(gh), self.last)
        return replace(self, B=B, gh=gh, ah=ah, last=last, held=held)

    def propose(self, context: Context, point: Point) -> Proposal:
        gh, ah = self.gh, self.ah
        of_g, of_a, pred, kind = metric_step(dot(gh, gh), dot(gh, ah), dot(ah, ah), self.radius)
        move = self.B.newton(of_g * gh + of_a * ah)
        if context.box is not None:
            whole, move = move, self.B.confine(move, context.box.room(point.x, point.g))
            aw = dot(ah, move.w)
            aw = jnp.where(1 - aw >= HORIZON_MARGIN / 2, aw, 0)
            pred = reduction(dot(gh, move.w), aw, dot(move.w, move.w))
            kind = jnp.where(count(move.w != whole.w) > 0, StepKind.PROJECTED.value, kind)
        size = jnp.sqrt(dot(move.w, move.w))
        return Proposal(move, pred, dot(gh, move.w), size, kind, jnp.int32(0))

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple["DenseModel", Verdict]:
        w, gh = step.move.w, self.gh
        gh_new = self.B.lift(face_gradients(context.box, point, trial)[1])
        scalars = Trial.of(point.f, trial.f, step, dot(w, gh_new))
        verdict = adaptive_radius(scalars, self.radius, context.eps)
        ww = dot(w, w)
        useful, new, old, sz, horizon, gamma = materialised(
            conic_secant(scalars, verdict.accepted, ww, context.eps, self.conic)
        )

        z = new * gh_new + old * gh
        zz, many = dot(z, z), gh.size >= _MANY_VARIABLES
        p, q = lax.rsqrt(sz), lax.rsqrt(ww)  # The update needs these too, and XLA shares them.
        useful &= zz < jnp.inf
        # The update changes the length of s from ‖w‖ to √(sᵀz).
        rise, per_rise = sz * p * q, p * step.size
        # BFGS is slow to correct a B that is too large, so shrink all of it. The factor is the
        # geometric mean of sᵀz/sᵀBs, which does best for small n, and zᵀB⁻¹z/sᵀz, for large n.
        keep = _growth(zz * (q * q))
        if many:
            early = (self.updates < _EARLY_UPDATES) & (rise > 1)
            keep = jnp.where(early, jnp.maximum(per_rise, 1 / _MOST_RAISED), keep)
        keep = jnp.where(self.updates == 0, per_rise, keep * conic_stretch(gamma, self.gamma))
        pair = self.B.conjugated(Pair(step.move, z, sz), self.last, useful)
        B, relifted = self.B.updated(pair, jnp.where(useful, keep, 1), useful, lean=many)

        gh = materialised(relifted(gh))
        model = replace(
            self,
            B=B,
            gh=jnp.where(verdict.accepted, relifted(gh_new), gh),
            ah=horizon * gh,
            radius=verdict.radius * jnp.where(useful, jnp.minimum(rise, _MOST_WIDENING), 1),
            updates=self.updates + useful.astype(jnp.int32),
            last=choose(useful, pair.direction, self.last),
            gamma=gamma,
        )
        if context.box is not None:
            model = model._about(context.box, choose(verdict.accepted, trial, point))
        return model, verdict

    @property
    def predicted_fall(self) -> Array:
        return dot(self.gh, self.gh) / 2

    @property
    def fall_tolerance(self) -> float:
        return 1e-10 if self.gh.size <= LARGEST_MEASURED else 1e-20

    def inspected(
        self, context: Context, point: Point, passed: Array | bool, stalled: Array
    ) -> tuple["DenseModel", Array]:
        return self, jnp.zeros((), bool)

    @property
    def metric(self) -> Dense:
        return self.B

    def with_metric(self, metric: Dense) -> "DenseModel":
        return replace(self, B=metric)

    def before_audit(
        self, context: Context, point: Point, suspect: Array, level: Array
    ) -> "DenseModel":
        sound = jnp.isfinite(self.predicted_fall + dot(self.B.Z, self.B.Z)) & ~suspect
        # A variable that rounding has left just off zero is no guide to its unit. The least move
        # that would show in f is, up to the unit of 1 that a zero gets.
        shows = jnp.minimum(divide(context.eps * jnp.abs(point.f), jnp.abs(point.g)), 1)
        units = jnp.where(point.x == 0, 1, jnp.maximum(jnp.abs(point.x), shows))
        # Rounding spoils the update of a B that is far too flat or too stiff.
        units /= jnp.sqrt(level)
        B = choose(sound, self.B, Dense.diagonal(units))
        zeros, updates = jnp.zeros_like(self.ah), jnp.maximum(self.updates, _EARLY_UPDATES)
        return replace(self, B=B, ah=zeros, last=Direction.none(zeros), updates=updates)

    def after_audit(self, context: Context, point: Point, moved: Array) -> "DenseModel":
        model = self._about(context.box, point)
        return replace(model, radius=1.01 * jnp.sqrt(2 * model.predicted_fall))

    @property
    def scale(self) -> Array:
        """Z holds the units."""
        return jnp.ones_like(self.gh)

    def horizon(self, g: Array) -> Array:
        return self.B.lower(self.ah)

    def _stretch(self) -> Array:
        """‖s‖/‖w‖ along Newton's direction, or where there is none its mean over all."""
        mean = norm(self.B.Z.ravel()) / self.gh.size**0.5
        return divide(norm(self.B.newton(self.gh).s), norm(self.gh), mean)

    def delta(self, g: Array) -> Array:
        return self.radius * self._stretch()
