"""The functions that have profiles: a fit's cost, that of a shared fit, and a likelihood.

The least-squares engine minimises each of them with one parameter held.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.libraries import library
from conic_jax._core.status import Cause, Status
from conic_jax._core.trees import record, static
from conic_jax._linalg.factoring import definite_factor
from conic_jax._linalg.lanes import identity
from conic_jax._linalg.vectors import matmul, outer
from conic_jax._lm import step
from conic_jax._lm.records import Descent, Rules, Sums
from conic_jax._lm.step import DescentState
from conic_jax._lm.verdict import Inquiry
from conic_jax._problem.box import Box
from conic_jax._run.squares import descents, joint, posing, single
from conic_jax._run.squares.descents import Engine
from conic_jax._run.squares.sensitivities import Cost
from conic_jax._run.squares.sharing import Shared

from .profile import Held

MOST_STEPS = 1000
# For the engine, a likelihood's minimum is a χ² of so many points, far above where it could fall.
_POINTS = 100.0


def _is_solved(inquiry: Inquiry) -> Numbers:
    """Whether the least value was found, which a parameter that runs away still approaches."""
    levelled = (inquiry.cause == Cause.RUNAWAY.value) | (inquiry.cause == Cause.PLATEAU.value)
    return (inquiry.status == Status.SUCCESS.value) | (
        (inquiry.status == Status.STALLED.value) & levelled
    )


def _held(inquiry: Inquiry, f: Numbers) -> Held:
    x, _, sums = inquiry.end.best
    return Held(x, f, sums.gradient / inquiry.task.size, _is_solved(inquiry))


@record
class OfFit:
    """The landscape of one fit, whose engine's problem has its data."""

    engine: Engine
    task: Descent
    eps: float = static()
    shared = ()

    def value(self, x: Numbers) -> Numbers:
        return Cost.of(self.engine.problem).value(x)

    def held(self, start: Numbers, box: Box, size: Numbers) -> Held:
        task = self.task._replace(x=start, lower=box.lower, upper=box.upper, size=size)
        inquiry, _ = single.of_one(self.engine, task)
        cost, slope = self.engine.problem.true_cost(inquiry.end.best.sums.cost)
        held = _held(inquiry, cost / 2)
        return held._replace(g=held.g / slope)


@record
class OfSharedFit:
    """The landscape of a shared fit. Its x has rows, of which only the `used` ones count."""

    rows: Shared
    used: Numbers
    eps: float = static()

    @property
    def shared(self) -> tuple[int, ...]:
        return self.rows.places

    def value(self, x: Numbers) -> Numbers:
        return dataclasses.replace(self.rows.cost, used=self.used).value(x)

    def held(self, start: Numbers, box: Box, size: Numbers) -> Held:
        whole = self.rows.joint(start, box, size)
        end = joint.search(whole, None)
        found = joint.found(whole, end, False)
        outcome, xp = found.rows.outcome, library(start)
        # A row that has dropped out has left its domain.
        f = xp.where(self.used, xp.where(found.used, outcome.fun, np.nan), 0).sum()
        solved = _is_solved(end.shared) & (_is_solved(end.rows) | ~self.used).all()
        x, f, g = (v.astype(start.dtype) for v in (outcome.x, f, outcome.grad))
        return Held(xp.where(self.used[:, None], x, start), f, g, solved)


@record
class OfLikelihood:
    """The landscape of a negative log likelihood.

    For the engine, twice its rise above `least` is a rise in χ², and its Hessian is JᵀJ.
    """

    objective: Any
    least: Numbers
    shared = ()

    @property
    def eps(self) -> float:
        return self.objective.eps

    def value(self, x: Numbers) -> Numbers:
        return self.objective.value(x)

    def _sums(self, descent: Descent, state: DescentState) -> Sums:
        """The engine's sums, for a Hessian that is made definite if it is not."""
        x, Z, size = state.end.following, state.end.Z, descent.size
        xp, (_, f, g, *_) = library(x), self.objective(x)
        g = xp.where(xp.isnan(g) & (descent.lower == descent.upper), 0, g)
        H = self.objective.hessian(x) * outer(size, size)
        free = ~Box(descent.lower, descent.upper).binding(x, g)
        H = xp.where(xp.isfinite(H) & (outer(free, free) | (identity(x) > 0)), H, 0)
        lengths = xp.sqrt(abs(xp.diagonal(H)))
        lengths = xp.where(lengths > 0, lengths, 1)
        R = definite_factor(H / outer(lengths, lengths)) * lengths[None, :]
        cost = xp.maximum(2 * (f - self.least) + _POINTS, 1)
        cost = xp.where(xp.isfinite(f) & ~xp.isnan(g).any(), cost, np.nan)[()]
        RZ, gradient = matmul(R, Z), xp.where(xp.isinf(g), 0, g) * size
        return Sums(cost, gradient, (R * R).sum(0), matmul(RZ.T, RZ), notes=f)

    def held(self, start: Numbers, box: Box, size: Numbers) -> Held:
        zeros, rules = 0 * size, Rules(self.eps, scaled=False)
        zero, tolerance = zeros[0], posing.tolerance_of(self.eps, _POINTS)
        numbers = (
            zero + v for v in (_POINTS, 4 * self.least**2, tolerance, -1, MOST_STEPS, np.inf)
        )
        task = Descent(start, *box, size, *numbers)
        blank = Sums(zero, zeros, zeros, 0 * identity(start) + zeros[None], notes=zero)

        def descend(descent: Descent, *_: object) -> tuple:
            return descents.descend(functools.partial(self._sums, descent), descent, blank, rules)

        inquiry, _ = single.inquired(descend, task, step.start(task, blank).end, rules)
        return _held(inquiry, inquiry.end.best.sums.notes)
