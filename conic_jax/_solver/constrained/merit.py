"""Judging the trial of a constrained solve, by an l1 merit function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import combine, count, dot, times
from conic_jax._problem.constraint_rows import Local, Rows
from conic_jax._solver.trial import Proposal, Verdict
from conic_jax.subproblem._linearised import Subproblem, positive

# A trial must deliver this fraction of its predicted fall. With much less, what it gains on the
# constraints alone would let a variable jump out of a narrow dip of f and onto a plateau.
_LEAST_RATIO = 0.1


class Merit(NamedTuple):
    """f plus `weights` times the violations. The caps follow running maxima, and so they settle."""

    weights: Array
    price: Array
    steepest: Array
    longest: Array
    fence: Array

    @property
    def caps(self) -> Array:
        return self.price * positive(self.steepest) / positive(self.longest)


def violations(rows: Rows, values: Array | None = None) -> Array:
    return jnp.abs(rows.excess(values))


def judge(
    merit: Merit,
    found: Subproblem,
    at: Local,
    step: Proposal,
    new: Local,
    noise: Array,
    radius: Array,
    forced: Array,
) -> Verdict:
    """Judge a trial by its merit. A `forced` one need only be finite and inside the fence."""
    weights, rows = merit.weights, at.rows
    sound = jnp.isfinite(new.f + jnp.sum(new.g) + jnp.sum(new.jacobian) + jnp.sum(new.rows.values))
    sound &= count(violations(new.rows) > merit.fence) == 0
    fall = at.f - new.f + dot(weights, violations(rows) - violations(new.rows))
    # Against the Maratos effect: if a second-order correction is short, credit the fall that it
    # would bring. It is never evaluated, since the next step includes it.
    linear = rows.values + times(at.jacobian, step.move.s)
    bend = new.rows.values - linear
    correction, w = combine(bend, found.inverse), step.move.w
    short = ~found.elastic & (4 * dot(correction, correction) <= dot(w, w))
    left = violations(rows, jnp.where(found.held, linear, new.rows.values))
    corrected = at.f - new.f + dot(found.multipliers, bend) + dot(weights, violations(rows) - left)
    plain, credited = ((v + noise) / (jnp.maximum(step.pred, 0) + noise) for v in (fall, corrected))
    ratio = jnp.where(short, jnp.maximum(plain, credited), plain)
    ratio = jnp.where(sound & ~jnp.isnan(ratio), ratio, -jnp.inf)
    accepted = sound & ((ratio > _LEAST_RATIO) | forced)
    # The minimiser of the parabola through the merit, its slope and the trial's.
    back = step.slope / (2 * (fall + step.slope))
    back = jnp.where(sound & (back > 0.1), jnp.minimum(back, 0.5), 0.1)
    radius = jnp.where(ratio >= 0.75, jnp.maximum(radius, 3 * step.size), radius)
    radius = jnp.where(ratio >= 0.25, radius, jnp.where(accepted, 0.5, back) * step.size)
    return Verdict(ratio, accepted, radius)
