"""The default model on one dense factor: two products and a rank-one update a step."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from ..._curvature.dense import Dense
from ..._numerics.control import select, settled
from ..._numerics.linalg import count, divide, dot, norm
from ..._numerics.trees import record, static
from ..._problem.box import Box, face_gradients, free_gradient
from ..._problem.objective import Point
from ...subproblem._metric import metric_step, reduction
from ...subproblem._model import HORIZON_MARGIN, StepKind
from ..frame import first_frame
from ..horizon import lesson
from ..radius import adaptive_radius
from ..trial import Proposal, Terrain, Trial, Verdict

# Up to this n an audit measures all of B, and its Newton step is the cheapest way to finish.
LARGEST_MEASURED = 8


def _growth(ratio: Array) -> Array:
    """ratio^−¼ between 1 and 1/0.7, to 1%. Square roots would hold up the next step."""
    short = jnp.clip(1 - ratio, 0, 0.76)
    return 1 + short * (0.25 + 0.55 * short * short)


@record
class DenseModel:
    """`gh` and `ah` are ĝ = Zg and â = Za, and `radius` bounds ‖w‖.

    `fresh` says that B is still a guess. `apart` marks the variables that bounds hold, which B
    does not couple to the others.
    """

    B: Dense
    gh: Array
    ah: Array
    radius: Array
    fresh: Array
    apart: Array | None
    conic: bool = static()

    counts = None

    @classmethod
    def start(cls, terrain: Terrain, point: Point, conic: bool) -> "DenseModel":
        g = free_gradient(terrain.box, point.x, point.g)
        scale, radius = first_frame(point.x, g)
        apart = None if terrain.box is None else terrain.box.binding(point.x, point.g)
        fresh = jnp.ones((), bool)
        return cls(Dense.diagonal(scale), scale * g, jnp.zeros_like(g), radius, fresh, apart, conic)

    def restarted(self, terrain: Terrain, point: Point, keep: Array) -> "DenseModel":
        new, g = (
            self.start(terrain, point, self.conic),
            free_gradient(terrain.box, point.x, point.g),
        )
        coupled = None if new.apart is None else jnp.zeros_like(new.apart)
        kept = replace(self, ah=new.ah, apart=coupled)._about(terrain.box, point)
        # An old B may be far too flat for a new objective, so go no further than a new one would.
        kept = replace(kept, radius=divide(new.delta(g), kept._stretch()))
        return select(keep & (kept.radius > 0), kept, new)

    def _about(self, box: Box | None, point: Point) -> "DenseModel":
        """Part the variables that bounds hold at this point, and lift its gradient."""
        if box is None or self.apart is None:
            return replace(self, gh=self.B.lift(point.g))
        held = box.binding(point.x, point.g)
        B, ah = self.B.parted(held & ~self.apart, self.ah)
        return replace(self, B=B, gh=B.lift(jnp.where(held, 0, point.g)), ah=ah, apart=held)

    def propose(self, terrain: Terrain, point: Point) -> Proposal:
        gh, ah = self.gh, self.ah
        of_g, of_a, pred, kind = metric_step(dot(gh, gh), dot(gh, ah), dot(ah, ah), self.radius)
        move = self.B.newton(of_g * gh + of_a * ah)
        if terrain.box is not None:
            whole, move = move, self.B.confine(move, terrain.box.room(point.x, point.g))
            aw = dot(ah, move.w)
            aw = jnp.where(1 - aw >= HORIZON_MARGIN / 2, aw, 0)
            pred = reduction(dot(gh, move.w), aw, dot(move.w, move.w))
            kind = jnp.where(count(move.w != whole.w) > 0, StepKind.PROJECTED.value, kind)
        size = jnp.sqrt(dot(move.w, move.w))
        return Proposal(move, pred, dot(gh, move.w), size, kind, jnp.int32(0))

    def learn(
        self, terrain: Terrain, point: Point, step: Proposal, trial: Point
    ) -> tuple["DenseModel", Verdict]:
        w, gh = step.move.w, self.gh
        gh_new = self.B.lift(face_gradients(terrain.box, point, trial)[1])
        scalars = Trial.of(point.f, trial.f, step, dot(w, gh_new))
        verdict = adaptive_radius(scalars, self.radius, terrain.eps)
        ww = dot(w, w)
        useful, new, old, sz, horizon = settled(
            lesson(scalars, verdict.accepted, ww, terrain.eps, self.conic)
        )

        z = new * gh_new + old * gh
        zz, p, q = dot(z, z), lax.rsqrt(sz), lax.rsqrt(ww)
        useful &= zz < jnp.inf
        # BFGS is slow to correct a B that is too large, so shrink all of it. The factor is the
        # geometric mean of sᵀz/sᵀBs, which does best for small n, and zᵀB⁻¹z/sᵀz, for large n.
        growth = _growth(zz * (q * q))
        keep = jnp.where(useful, jnp.where(self.fresh, p * step.size, growth), 1)
        B, u = self.B.updated(step.move, z, sz, keep, useful)

        # Z₊v = keep·Zv + u·sᵀv, so the lifted vectors follow with no further product.
        gh = keep * gh + u * scalars.slope
        model = replace(
            self,
            B=B,
            gh=jnp.where(verdict.accepted, keep * gh_new + u * scalars.end_slope, gh),
            ah=horizon * gh,
            # The update changes the length of s from ‖w‖ to √(sᵀz).
            radius=verdict.radius * jnp.where(useful, sz * p * q, 1),
            fresh=self.fresh & ~useful,
        )
        if terrain.box is not None:
            model = model._about(terrain.box, select(verdict.accepted, trial, point))
        return model, verdict

    @property
    def promise(self) -> Array:
        return dot(self.gh, self.gh) / 2

    @property
    def patience(self) -> float:
        return 1e-10 if self.gh.size <= LARGEST_MEASURED else 1e-20

    def inspected(
        self, terrain: Terrain, point: Point, passed: Array | bool, stalled: Array
    ) -> tuple["DenseModel", Array]:
        return self, jnp.zeros((), bool)

    @property
    def metric(self) -> Dense:
        return self.B

    def with_metric(self, metric: Dense) -> "DenseModel":
        return replace(self, B=metric)

    def paused(self, terrain: Terrain, point: Point, suspect: Array) -> "DenseModel":
        sound = jnp.isfinite(self.promise + dot(self.B.Z, self.B.Z)) & ~suspect
        B = select(sound, self.B, Dense.diagonal(jnp.where(point.x == 0, 1, jnp.abs(point.x))))
        return replace(self, B=B, ah=jnp.zeros_like(self.ah), fresh=jnp.zeros_like(self.fresh))

    def resumed(self, terrain: Terrain, point: Point, units: Array, moved: Array) -> "DenseModel":
        model = self._about(terrain.box, point)
        return replace(model, radius=1.01 * jnp.sqrt(2 * model.promise))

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
