"""The second-order test of a constrained solve, and the way down from a saddle.

A KKT point is a minimum only if the Lagrangian does not curve down along any direction that the
active rows leave free. Where it does, or where it is flat, trials along that direction decide.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.aliases import Numbers
from conic_jax._core.control import while_loop
from conic_jax._core.either import choose, only_where, scan
from conic_jax._core.libraries import library
from conic_jax._linalg.lanes import inner, whitened
from conic_jax._linalg.vectors import (
    all_finite,
    combine,
    count,
    divide,
    dot,
    norm,
    outer,
    pseudorandom_like,
    times,
    unit,
)
from conic_jax._problem.box import Box
from conic_jax._problem.constraint_rows import Local
from conic_jax.subproblem._linearised import positive, row_lengths

from .units import LEAST_MOVE

# A curvature or a multiplier counts as zero below this power of eps of the largest.
_NEGLIGIBLE = 0.4
# So many more squarings than would tell that curvature from zero.
_SPARE_SQUARINGS = 3
# A projector's trace over its norm is the root of its rank. Above this it keeps several directions.
_SEVERAL = 1.1
# Rows are dependent to within this power of eps.
_DEPENDENT = 0.35
# A row holds once x is within this fraction of a unit of its limit.
_TOUCHING = 1e-3
# The first two trials move x by this fraction of a unit.
FIRST_MOVE = 0.1
# Differences take steps of this fraction of a unit. Where f is a cubic or flatter, they then find
# up to the second fraction of the largest curvature in place of none.
_DIFFERENCE_STEP, ERROR_OF_DIFFERENCES = 1e-3, 0.1
# A multiplier counts as zero below this multiple of what is left of the Lagrangian's gradient.
_UNSETTLED = 10
# The trials along a direction of little curvature, of none, and of negative curvature.
_IF_WEAK, _IF_FLAT, _IF_NEGATIVE = 2, 4, 8


def hessian_by_differences(
    gradient: Callable[[Numbers], Numbers], x: Numbers, scale: Numbers, box: Box | None
) -> Numbers:
    """Difference a gradient that JAX cannot differentiate, at points inside the box."""
    xp = library(x)
    steps = xp.maximum(_DIFFERENCE_STEP * scale, LEAST_MOVE * xp.finfo(x.dtype).eps * xp.abs(x))
    if box is not None:
        below, above = x - box.lower, box.upper - x
        steps = xp.where(above >= below, xp.minimum(steps, above), -xp.minimum(steps, below))
    steps = (x + steps) - x
    moves = xp.concatenate([xp.zeros_like(x)[None], xp.diag(steps)])
    found = scan(lambda _, move: (None, gradient(x + move)), None, moves)[1]
    return (found[1:] - found[:1]) / xp.where(steps == 0, 1, steps)[:, None]


class _Cone(NamedTuple):
    """The rows and bounds, with unit normals in the variables x / scale.

    `fixed` marks those that a multiplier holds. For one that is at its limit without one, `inward`
    is the sign of the moves that it allows. `below` and `above` are the room to each limit.
    """

    normals: Array
    fixed: Array
    inward: Array
    below: Array
    above: Array

    @classmethod
    def of(
        cls, at: Local, box: Box | None, multipliers: Array, scale: Array, least_force: Array
    ) -> "_Cone":
        parts = [(at.jacobian, *at.rows, multipliers)]
        if box is not None:
            forces = at.g - combine(multipliers, at.jacobian)
            parts.append((jnp.eye(at.x.size, dtype=at.x.dtype), at.x, *box, forces))
        normals, values, lower, upper, forces = map(jnp.concatenate, zip(*parts, strict=True))
        lengths = positive(row_lengths(normals := normals * scale[None, :]))
        below, above = (values - lower) / lengths, (upper - values) / lengths
        at_lower, at_upper = below <= _TOUCHING, above <= _TOUCHING
        held = (at_lower & (forces * lengths > least_force)) | (
            at_upper & (forces * lengths < -least_force)
        )
        inward = at_lower.astype(scale.dtype) - at_upper.astype(scale.dtype)
        return cls(normals / lengths[:, None], held | (at_lower & at_upper), inward, below, above)

    def crossings(self, direction: Array) -> Array:
        """How steeply it leaves the feasible side of each row that is at its limit."""
        return jnp.where(self.fixed, 0, -self.inward * times(self.normals, direction))

    def reach(self, direction: Array) -> Array:
        """How far the rows that are not at a limit let x go."""
        slopes = times(self.normals, direction)
        room = divide(jnp.where(slopes > 0, self.above, self.below), jnp.abs(slopes), jnp.inf)
        return jnp.min(jnp.where(self.fixed | (self.inward != 0), jnp.inf, room))


def _without(P: Array, normal: Array, eps: float) -> Array:
    """The projector P, less the direction of this normal. A dependent one changes nothing."""
    v = times(P, times(P, normal))
    return P - outer(v, v) * jnp.where(dot(v, v) > eps ** (2 * _DEPENDENT), 1 / dot(v, v), 0)


def _reduced(H: Array, P: Array) -> Array:
    """H on the directions that P keeps. Its norm is at most 1, so a 2 puts the others last."""
    return inner(P, inner(H, P)) + 2 * (jnp.eye(len(P), dtype=P.dtype) - P)


class Guide(NamedTuple):
    """A direction to stay near, and the change that it made in the gradient, if it was tried."""

    direction: Array
    y: Array


def _least_curved(
    H: Array, P: Array, guide: Guide, weak: Array, eps: float
) -> tuple[Array, Array, Array]:
    """A curvature, its direction among those that P keeps, and whether several are weakly curved.

    The direction is the least curved one if that curves down. Otherwise it mixes all the weakly
    curved ones as the guide does, and is conjugate to a guide that has been tried. Powers of 2 − H
    project on those directions. A library's eigenvectors would break the loop apart.
    """

    def squared(k: Array, powers: Array) -> Array:
        M = inner(M := powers[0] / positive(norm(powers[0].ravel())), M)
        return jnp.stack([M, jnp.where(jnp.ldexp(weak, k) < 2, M, powers[1])])

    squarings = math.ceil(-_NEGLIGIBLE * math.log2(eps)) + _SPARE_SQUARINGS
    first = 2 * jnp.eye(len(P), dtype=P.dtype) - _reduced(H, P)
    on_least, on_weak = lax.fori_loop(0, squarings, squared, jnp.stack([first, first]))
    least = unit(times(P, times(on_least, guide.direction)))[0]
    mixed, y = (unit(times(P, times(on_weak, v)))[0] for v in guide)
    mixed, size = unit(mixed - dot(mixed, y) * y)
    down = dot(least, times(H, least)) < -(eps**_NEGLIGIBLE)
    direction = jnp.where(down, least, mixed)
    exists = (jnp.trace(P) > 0.5) & (down | (size > _TOUCHING))
    several = jnp.trace(on_weak) > _SEVERAL * norm(on_weak.ravel())
    return jnp.where(exists, dot(direction, times(H, direction)), 2), direction, several


class _Search(NamedTuple):
    P: Array
    guide: Guide
    curvature: Array
    direction: Array
    several: Array
    passes: Array


def _way_down(H: Array, P: Array, cone: _Cone, weak: Array, eps: float, guide: Guide) -> _Search:
    """What `_least_curved` gives at the end of a greedy search of the cone.

    It fixes one row after another that the direction would cross. An exact search is NP-hard. Each
    direction but the first turns round if it then crosses the rows less steeply.
    """
    # A row that is crossed less steeply depends on those that are fixed already.
    grazing = max(_TOUCHING, 2 * eps**_DEPENDENT)

    def going(search: _Search) -> Array:
        crosses = count(cone.crossings(search.direction) > grazing) > 0
        more = (search.curvature < weak) & crosses & (search.passes <= len(P))
        return (search.passes == 0) | more

    def advance(search: _Search) -> _Search:
        first, guide = search.passes == 0, search.guide
        crossed = cone.normals[jnp.argmax(cone.crossings(search.direction))]
        P = _without(search.P, jnp.where(first, 0, crossed), eps)
        curvature, direction, several = _least_curved(H, P, guide, weak, eps)
        # To stay conjugate as further rows are fixed would soon leave no direction.
        conjugate = (count(guide.y != 0) > 0) & (curvature >= -(eps**_NEGLIGIBLE))
        guide = choose(conjugate, Guide(direction, 0 * direction), guide)
        ahead, behind = (jnp.max(cone.crossings(v * direction)) for v in (1, -1))
        direction = jnp.where(
            ~first & (ahead > jnp.maximum(behind, grazing)), -direction, direction
        )
        return _Search(P, guide, curvature, direction, several, search.passes + 1)

    no, none = jnp.zeros_like(weak, bool), jnp.zeros_like(weak, jnp.int32)
    return while_loop(going, advance, _Search(P, guide, weak, 0 * guide.direction, no, none))


def _guides(cone: _Cone, scale: Array, tried: Guide) -> Guide:
    """Two new ones, or the two that have been tried, without the variables that showed nothing.

    One that showed nothing at all gives way to the opposite of the other.
    """
    inward = combine(cone.inward, cone.normals) + pseudorandom_like(scale) / 2
    new = Guide(jnp.stack([inward, -inward]), 0 * tried.y)
    old = jnp.where(tried.y == 0, 0, tried.direction / scale), tried.y * scale
    shown = jnp.any(tried.y != 0, axis=1, keepdims=True)
    return choose(count(shown) > 0, Guide(*(jnp.where(shown, v, -v[::-1]) for v in old)), new)


class Curvature(NamedTuple):
    """The Hessian of the Lagrangian, and the units in which to judge it.

    Attributes:
        change: In f, over the first move along any variable. It is zero if the units are a guess.
        error: Of the Hessian beyond rounding, as a fraction of its size.
    """

    hessian: Array
    scale: Array
    change: Array
    error: float


class Offer(NamedTuple):
    """Two moves to try in turn.

    Attributes:
        room: For each, the multiple of it that the rows and bounds would allow.
        trials: How many to make.
        several: Whether other directions are as weakly curved.
    """

    moves: Array
    room: Array
    trials: Array
    several: Array


def ways_down(
    curvature: Curvature,
    at: Local,
    box: Box | None,
    multipliers: Array,
    left: Array,
    steepest: Array,
    tried: Guide,
    eps: float,
) -> tuple[Array, Offer]:
    """At most what Newton's step would gain at a KKT point, and the moves to try.

    `left` is what remains of the Lagrangian's gradient, and `steepest` the most that it has been.
    A curvature that is well above zero in any units rules out a saddle. With anything less the gain
    is infinite, and the search for moves needs units that were measured.
    """
    hessian, scale, change, error = curvature
    H = hessian * scale[:, None] * scale[None, :]
    H = jnp.where(jnp.isfinite(H), H / 2, 0)
    size = jnp.maximum(norm((H := H + H.T).ravel()), change / FIRST_MOVE**2)
    negligible, slope = eps**_NEGLIGIBLE, norm(scale * left)
    least_force = negligible * (size + norm(scale * at.g)) + _UNSETTLED * slope
    cone = _Cone.of(at, box, multipliers, scale, least_force)
    # Short of an inflection, the curvature is only as large as the root of the slope.
    near_inflection = 4 * jnp.sqrt(slope) * jnp.sqrt(size + norm(scale * steepest))
    weak = jnp.minimum(negligible + error + near_inflection / positive(size), 1.5)
    H, eye = H / positive(size), jnp.eye(len(H), dtype=H.dtype) + 0 * H
    held = jnp.where(cone.fixed[:, None], cone.normals, 0)
    P = lax.scan(lambda P, normal: (_without(P, normal, eps), None), eye, held)[0]

    def searched() -> Offer:
        search = functools.partial(_way_down, H, P, cone, weak, eps)
        _, _, curvatures, directions, several, _ = jax.vmap(search)(_guides(cone, scale, tried))
        directions = jnp.where((curvatures < weak)[:, None], directions, directions[::-1])
        reach = jax.vmap(cone.reach)(directions)
        lengths, lowest = jnp.minimum(reach, FIRST_MOVE), curvatures.min()
        kinds = [lowest < -negligible, lowest <= negligible, lowest < weak]
        trials = jnp.select(kinds, [_IF_NEGATIVE, _IF_FLAT, _IF_WEAK]).astype(jnp.int32)
        moves = lengths[:, None] * directions * scale[None, :]
        return Offer(moves, reach / FIRST_MOVE, trials, count(several) > 0)

    # Cholesky's factor exists if all the curvatures are well above zero, as they mostly are.
    curved = all_finite(root := whitened(_reduced(H, P) - weak * eye, eye))
    lifted = combine(times(P, scale * left), root) / jnp.sqrt(positive(size))
    zeros = jnp.zeros_like(H, shape=(2, len(H)))
    none = Offer(zeros, zeros[:, 0], jnp.zeros_like(size, jnp.int32), jnp.zeros_like(curved))
    offer = only_where(~curved & (change > 0), searched, (), none)
    return jnp.where(curved, dot(lifted, lifted) / 2, jnp.inf), offer
