"""The tests of a constrained minimum. `docs/reference/statuses.md` has their tolerances."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import combine, count, divide, dot, is_double, times
from conic_jax._problem.box import Box, free_gradient
from conic_jax._problem.constraint_rows import Local

# A variable near zero counts as this fraction of its unit.
_LEAST_SIZE = 1e-3
# A step measures the curvature near x if it changes no variable by more than the first fraction,
# and f is a parabola along it to within the second. Beside a large offset, a small fraction is far.
_LOCAL, _PARABOLIC = 1e-2, 0.1
# Cancellation leaves at most this fraction of f, now and at the start, as noise. A large offset in
# x would otherwise pass for so much noise that steps could go uphill.
_MOST_CANCELLED = 1e-3
# What is left of that measure after each further one.
_FADE = 0.5
# A variable's unit is at least this fraction of the move that would change some function by the
# size of its terms. It is at most the second times its own size, or from zero the largest.
_OF_REACH, _MOST_STRETCH = 0.3, 1e2
# A variable has an offset if it is so many times its unit. An f below the second multiple of the
# rounding of its terms may be a zero, and suggests no unit.
_OFFSET, _ROUNDED = 100.0, 1e3


class Tolerances(NamedTuple):
    """Fractions of the terms of a constraint, of the Lagrangian's gradient, and of its largest in
    the `past`. A gradient is also zero within `roundings` of x, and an f that tends to zero is so
    below `floor` of its start. A variable whose terms all vanish may keep a slope that changes f by
    the fraction `idle` of the others' change, as the errors of differences do."""

    feasible: Array | float
    stationary: Array | float
    past: Array | float
    roundings: Array | float
    floor: Array | float
    idle: Array | float = 0.0

    @classmethod
    def of(cls, eps: float, stalled: Array | bool) -> "Tolerances":
        """The tolerances for this precision. Looser ones hold once the steps have `stalled`."""
        if is_double(eps):
            strict = cls(feasible=1e-11, stationary=1e-7, past=1e-8, roundings=8.0, floor=1e-10)
            loose = cls(feasible=1e-9, stationary=1e-6, past=1e-6, roundings=1e3, floor=1e-10)
        else:
            strict = cls(8 * eps, stationary=80 * eps, past=80 * eps, roundings=4.0, floor=1e-8)
            loose = cls(200 * eps, stationary=4e3 * eps, past=4e3 * eps, roundings=50.0, floor=1e-6)
        loose = loose._replace(idle=max(1e-8, 10 * eps))
        return cls(*(jnp.where(stalled, u, v) for u, v in zip(loose, strict, strict=True)))


def _reach_of_values(at: Local) -> Array:
    """The move that would change f by its value, unless a violated row needs a longer one."""
    eps, slopes = jnp.finfo(at.x.dtype).eps, jnp.abs(at.jacobian)
    known = jnp.abs(at.f) > _ROUNDED * eps * dot(jnp.abs(at.g), jnp.abs(at.x))
    of_rows = jnp.max(divide(jnp.abs(at.rows.excess())[:, None], slopes), axis=0, initial=0)
    of_f = jnp.where(known, jnp.abs(at.f / at.g), jnp.inf)
    return _OF_REACH * jnp.maximum(of_f, of_rows)


def first_units(at: Local, box: Box | None) -> Array:
    """A variable's size, or if that is an offset or small by chance, the move in which it shows."""
    slopes, size = jnp.abs(jnp.concatenate([at.g[None, :], at.jacobian])), jnp.abs(at.x)
    size = jnp.where(size > _OFFSET * (own := _reach_of_values(at)), own, size)
    terms = times(slopes, size) + jnp.abs(jnp.append(0 * at.f, at.rows.excess()))
    reach = jnp.min(
        jnp.where((terms[:, None] > 0) & (slopes > 0), terms[:, None] / slopes, jnp.inf), axis=0
    )
    usual = jnp.where(jnp.max(size) > 0, jnp.max(size), 1)
    reach = jnp.where(reach < jnp.inf, _OF_REACH * reach, jnp.where(size > 0, size, usual))
    units = jnp.clip(reach, size, _MOST_STRETCH * jnp.where(size > 0, size, jnp.maximum(usual, 1)))
    width = (
        jnp.inf if box is None else jnp.where(box.upper > box.lower, box.upper - box.lower, jnp.inf)
    )
    return jnp.minimum(units, width)


class Yardsticks(NamedTuple):
    """What the solve has seen of the problem's scales.

    Attributes:
        units: Of the variables, from the start.
        offsets: Where x was then, if that is far beyond its unit, and otherwise zero.
        terms: By variable, the largest sum so far of the terms of the Lagrangian's gradient.
        curvature: By variable, how far that gradient would move if all of x did by its own size.
        start_f, start_change: f at the start, and its change over one unit there.
    """

    units: Array
    offsets: Array
    terms: Array
    curvature: Array
    start_f: Array
    start_change: Array

    @classmethod
    def start(cls, at: Local, units: Array) -> "Yardsticks":
        zeros = jnp.zeros_like(at.x)
        offsets = jnp.where(jnp.abs(at.x) > _OFFSET * units, at.x, 0)
        return cls(units, offsets, zeros, zeros, at.f, dot(jnp.abs(at.g), units))

    def scale(self, x: Array) -> Array:
        """The units, which grow with a variable that leaves them behind."""
        return jnp.maximum(self.units, jnp.abs(x - self.offsets))

    def sizes(self, x: Array) -> Array:
        return jnp.abs(x) + _LEAST_SIZE * self.units

    def most_cancelled(self, f: Array) -> Array:
        return _MOST_CANCELLED * (jnp.abs(self.start_f) + jnp.abs(f))

    def cancelled(self, at: Local, curvature: Array, eps: float) -> Array:
        """The noise in f if terms as large as xᵀHx cancel in it."""
        return jnp.minimum(eps * dot(curvature, jnp.abs(at.x)), self.most_cancelled(at.f))

    def after(self, at: Local, s: Array, y: Array, bend: Array, accepted: Array) -> "Yardsticks":
        """The yardsticks after a step s has changed the Lagrangian's gradient by y, and its value
        by `bend` more than its slope would."""
        length, sy = jnp.max(jnp.abs(s) / self.sizes(at.x)), dot(s, y)
        mismatch = jnp.abs(bend - sy / 2) - self.most_cancelled(at.f)
        local = (length <= _LOCAL) & (length > 0) & (mismatch < _PARABOLIC * jnp.abs(sy))
        kept = jnp.where(accepted, 0, self.curvature)
        measured = jnp.maximum(jnp.abs(y) / length, _FADE * self.curvature)
        return self._replace(curvature=jnp.where(local, measured, kept))

    def row_sizes(self, at: Local) -> Array:
        return times(jnp.abs(at.jacobian), self.sizes(at.x)) + jnp.abs(at.rows.values)


def is_feasible(at: Local, yardsticks: Yardsticks, tolerance: Array | float) -> Array:
    return count(~(jnp.abs(at.rows.excess()) <= tolerance * yardsticks.row_sizes(at))) == 0


def binding_multipliers(
    at: Local, multipliers: Array, yardsticks: Yardsticks, tolerance: Array | float
) -> Array:
    """The multipliers, with zero for each row that is not at its limit."""
    limits = jnp.where(multipliers > 0, at.rows.lower, at.rows.upper)
    at_limit = jnp.abs(at.rows.values - limits) <= tolerance * yardsticks.row_sizes(at)
    return jnp.where(at_limit, multipliers, 0)


def gradient_terms(at: Local, multipliers: Array) -> Array:
    return jnp.abs(at.g) + combine(jnp.abs(multipliers), jnp.abs(at.jacobian))


def residual(at: Local, box: Box | None, multipliers: Array) -> Array:
    """The Lagrangian's gradient, without what bounds hold back."""
    return free_gradient(box, at.x, at.g - combine(multipliers, at.jacobian))


def allowed_change(
    at: Local, of_terms: Array | float, yardsticks: Yardsticks, tolerances: Tolerances
) -> Array:
    """By how much a stationary point's residual may change f, given how much its terms do."""
    # A constant that is added to f says nothing about how near x is.
    level = jnp.minimum(jnp.abs(at.f), jnp.abs(yardsticks.start_f - at.f)) + of_terms
    floor = tolerances.floor * jnp.minimum(yardsticks.start_change, 1)
    return tolerances.stationary * level + floor


def is_stationary(
    at: Local,
    box: Box | None,
    multipliers: Array,
    yardsticks: Yardsticks,
    eps: float,
    tolerances: Tolerances,
) -> Array:
    """Beyond rounding, each entry of the residual is small beside the terms that it has had, and
    together they change f by little over the size of x."""
    terms, sizes = gradient_terms(at, multipliers), yardsticks.sizes(at.x)
    rounding = tolerances.roundings * eps * (yardsticks.curvature + terms)
    left = jnp.maximum(jnp.abs(residual(at, box, multipliers)) - rounding, 0)
    allowed = jnp.maximum(tolerances.stationary * terms, tolerances.past * yardsticks.terms)
    idle = tolerances.idle * dot(terms, sizes) / jnp.maximum(yardsticks.units, jnp.abs(at.x))
    each = count(~(left <= jnp.maximum(allowed, idle))) == 0
    together = allowed_change(at, dot(terms, sizes), yardsticks, tolerances)
    return each & (dot(left, sizes) <= together)
