"""The model of the quick stage: Levenberg-Marquardt steps on the normal equations.

Rounding in JᵀJ only slows these steps, for they still end where the exact gradient vanishes. Each
is worked out as soon as its point is evaluated, so no matrix is carried between trials, and a
refused step is shortened, not solved for again. There is no inner loop and no branch.
"""

from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from ..._curvature.kinds import Move
from ..._numerics.control import materialised, select
from ..._numerics.linalg import count, dot
from ..._numerics.symmetric import Symmetric, diagonal_matrix
from ..._numerics.trees import record
from ..._problem.normal import Normal
from ..._problem.objective import Point
from ...subproblem._model import StepKind
from ..trial import Context, Proposal, Verdict

# The damping, as a fraction of JᵀJ's diagonal: at the start, and at least after a refusal.
_FIRST_DAMPING, _DAMPING_AFTER_REFUSAL = 0.01, 0.1
# Its factors after a step that did as predicted, fairly well and poorly, and after a refusal.
_RELAX, _EASE, _TIGHTEN, _REFUSED = 0.1, 0.5, 3.0, 10.0
# A margin on the estimates of the rounding in f.
_NOISE = 8
# The factor on a refused step.
_BACKTRACK = 0.3
# As in the careful model: a step that leaves a column this fraction of its length leads to a
# plateau.
_VANISHED = 0.15
# A plain minimum has a Hessian within this fraction of JᵀJ in every direction. At a saddle it is
# off by more than 1, and on the way to an infimum at infinity by nearly 1 or more.
_MOST_REMAINDER = 0.8


@record
class Curvatures:
    """What the second-order pass found at the present point.

    Attributes:
        gram: JᵀJ.
        hessian_agrees: Whether the Hessian is near it, and `bend` as in `Normal`. Both are None if
            the pass does not give them.
    """

    gram: Symmetric
    hessian_agrees: Array | None
    bend: Array | None


@record
class QuickModel:
    """The next trial is x + fraction·step.

    Attributes:
        decrement: −gᵀstep, the square of Newton's decrement. It is twice the predicted fall.
        last_decrement: That at the point before.
        damping: None once the steps have nearly settled.
        least_pivot: Of the damped matrix, scaled to a unit diagonal.
        kept: The diagonal of JᵀJ, or all the `Curvatures` from then on.
    """

    step: Array
    fraction: Array
    decrement: Array
    last_decrement: Array
    damping: Array | None
    least_pivot: Array
    kept: Array | Curvatures

    counts = None

    @property
    def curvatures(self) -> Curvatures | None:
        return self.kept if isinstance(self.kept, Curvatures) else None

    @property
    def squares(self) -> Array:
        """The diagonal of JᵀJ."""
        return self.kept.gram.diagonal() if isinstance(self.kept, Curvatures) else self.kept

    def settling(self, by_entry: bool, kept: Curvatures | None) -> "QuickModel":
        tests = (jnp.zeros((), bool), jnp.zeros_like(self.fraction)) if by_entry else (None, None)
        kept = kept or Curvatures(diagonal_matrix(self.squares), *tests)
        return replace(self, damping=None, kept=kept)

    @classmethod
    def start(cls, point: Point) -> "QuickModel":
        """The first step is zero, so that the loop's one evaluation serves for the start too."""
        zeros, one = jnp.zeros_like(point.x), jnp.ones_like(point.f)
        never = jnp.inf * one
        return cls(zeros, one, never, never, _FIRST_DAMPING / _RELAX * one, 0 * one, zeros)

    def propose(self, context: Context, point: Point) -> Proposal:
        t = self.fraction
        slope, kind = -t * self.decrement, jnp.int32(StepKind.NEWTON.value)
        s = t * self.step
        return Proposal(Move(s, s), -slope * (1 - t / 2), slope, t, kind, jnp.int32(0))

    def rounding(self, context: Context, x: Array) -> Array:
        """The squared length by which rounding x moves the residuals."""
        return dot(self.squares, (context.eps * x) ** 2)

    def _ratio(self, context: Context, point: Point, step: Proposal, trial: Point) -> Array:
        """It is 1 for the start, and where f is too coarse to rank the two points."""
        fall, rounding = point.f - trial.f, self.rounding(context, point.x)
        noise = _NOISE**2 * context.eps * point.f + _NOISE * (
            rounding + jnp.sqrt(rounding) * jnp.sqrt(point.f)
        )
        trusted = (step.pred == jnp.inf) | (step.pred + jnp.abs(fall) <= noise)
        return jnp.where(trusted, 1, fall / step.pred)

    def learn(
        self, context: Context, point: Point, step: Proposal, trial: Point
    ) -> tuple["QuickModel", Verdict]:
        squares = cast(Normal, trial.factor).gram.diagonal()
        ratio = self._ratio(context, point, step, trial)
        on_plateau = count(squares < _VANISHED**2 * (trial.f / point.f) * self.squares) > 0
        ratio, accepted = materialised((ratio, (ratio > 1e-4) & (trial.f < jnp.inf) & ~on_plateau))

        damping, refused = None, replace(self, fraction=_BACKTRACK * self.fraction)
        if self.damping is not None:
            whole = (ratio > 0.75) & (self.fraction == 1)
            factor = jnp.where(whole, _RELAX, jnp.where(ratio < 0.25, _TIGHTEN, _EASE))
            damping = materialised(factor * self.damping)
            tighter = jnp.maximum(_REFUSED * self.damping, _DAMPING_AFTER_REFUSAL)
            refused = replace(refused, damping=tighter)
        model = select(
            accepted, materialised(self._about(context, trial, squares, damping)), refused
        )
        return model, Verdict(ratio, accepted, model.fraction)

    def _about(
        self, context: Context, point: Point, squares: Array, damping: Array | None
    ) -> "QuickModel":
        normal, box = cast(Normal, point.factor), context.box
        free = None if box is None else context.free(point)
        kept: Array | Curvatures = squares
        if self.curvatures is None:
            factor = normal.gram.factor(free, damping)
        else:
            kept = _measured(normal, free, self.squares)
            factor = _combined(normal, 1, 1).factor(free)
        u, decrement = factor.solve(point.g)
        one, last = jnp.ones_like(decrement), self.decrement
        return QuickModel(-u, one, decrement, last, damping, factor.least_pivot, kept)


def _combined(normal: Normal, of_gram: float, of_remainder: float) -> Symmetric:
    """A weighted sum of the two parts of the Hessian, or JᵀJ if it is the only one known."""
    if normal.remainder is None:
        return normal.gram
    return jax.tree.map(lambda u, v: of_gram * u + of_remainder * v, normal.gram, normal.remainder)


def _measured(normal: Normal, free: Array | None, last: Array) -> Curvatures:
    """`last` is the diagonal of JᵀJ at the point before, which gave the direction of the bend."""
    if normal.remainder is None:
        return Curvatures(normal.gram, None, None)
    above, below = (_combined(normal, _MOST_REMAINDER, sign).factor(free) for sign in (1, -1))
    hessian_agrees = (above.least_pivot > 0) & (below.least_pivot > 0)
    # A column that has shrunk since then makes that direction too short.
    squares = normal.gram.diagonal()
    shrunk = jnp.max(jnp.where(last > squares, last / squares, 1))
    return Curvatures(normal.gram, hessian_agrees, cast(Array, normal.bend) * shrunk**2)
