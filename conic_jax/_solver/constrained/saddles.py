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
from conic_jax._core.either import only_where, scan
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


def _least_curved(H: Array, P: Array, guide: Array, eps: float) -> tuple[Array, Array]:
    """Of the least curved directions that P keeps, the nearest to the guide, with its curvature.

    A high power of 2 − H projects on those. A library's eigenvectors would break the loop apart.
    """

    def squared(_: Array, M: Array) -> Array:
        return inner(M := M / positive(norm(M.ravel())), M)

    squarings = math.ceil(-_NEGLIGIBLE * math.log2(eps)) + _SPARE_SQUARINGS
    power = lax.fori_loop(
        0, squarings, squared, 2 * jnp.eye(len(P), dtype=P.dtype) - _reduced(H, P)
    )
    direction = unit(times(P, times(power, guide)))[0]
    return jnp.where(jnp.trace(P) > 0.5, dot(direction, times(H, direction)), 2), direction


def _way_down(
    H: Array, P: Array, cone: _Cone, weak: Array, eps: float, sign: Array
) -> tuple[Array, Array]:
    """The curvature and direction that a greedy search of the cone finds.

    It fixes one row after another that the least curved direction would cross. An exact search is
    NP-hard. With a negative `sign` it sets out the opposite way. Each later direction turns round
    if it then crosses the rows less steeply.
    """
    guide = combine(cone.inward, cone.normals) + pseudorandom_like(H[0]) / 2

    def going(search: tuple[Array, ...]) -> Array:
        _, curvature, direction, first = search
        return first | ((curvature < weak) & (count(cone.crossings(direction) > _TOUCHING) > 0))

    def advance(search: tuple[Array, ...]) -> tuple[Array, ...]:
        P, _, direction, first = search
        crossed = cone.normals[jnp.argmax(cone.crossings(direction))]
        P = _without(P, jnp.where(first, 0, crossed), eps)
        curvature, direction = _least_curved(H, P, guide, eps)
        ahead, behind = (jnp.max(cone.crossings(v * sign * direction)) for v in (1, -1))
        turn = ~first & (ahead > jnp.maximum(behind, _TOUCHING))
        return P, curvature, jnp.where(turn, -sign, sign) * direction, jnp.zeros_like(first)

    start: tuple[Array, ...] = P, weak, jnp.zeros_like(guide), jnp.ones_like(weak, bool)
    _, curvature, direction, _ = while_loop(going, advance, start)
    return curvature, direction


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


def ways_down(
    curvature: Curvature,
    at: Local,
    box: Box | None,
    multipliers: Array,
    left: Array,
    steepest: Array,
    eps: float,
) -> tuple[Array, Array, Array]:
    """At most what Newton's step would gain at a KKT point, two moves to try, and how many trials.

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

    def searched() -> tuple[Array, Array]:
        search = functools.partial(_way_down, H, P, cone, weak, eps)
        curvatures, directions = jax.vmap(search)(jnp.array([1, -1], H.dtype))
        directions = jnp.where((curvatures < weak)[:, None], directions, directions[::-1])
        lengths = jnp.minimum(jax.vmap(cone.reach)(directions), FIRST_MOVE)
        lowest = curvatures.min()
        kinds = [lowest < -negligible, lowest <= negligible, lowest < weak]
        trials = jnp.select(kinds, [_IF_NEGATIVE, _IF_FLAT, _IF_WEAK]).astype(jnp.int32)
        return lengths[:, None] * directions * scale[None, :], trials

    # Cholesky's factor exists if all the curvatures are well above zero, as they mostly are.
    curved = all_finite(root := whitened(_reduced(H, P) - weak * eye, eye))
    lifted = combine(times(P, scale * left), root) / jnp.sqrt(positive(size))
    none = jnp.zeros_like(H, shape=(2, len(H))), jnp.zeros_like(size, jnp.int32)
    moves, trials = only_where(~curved & (change > 0), searched, (), none)
    return jnp.where(curved, dot(lifted, lifted) / 2, jnp.inf), moves, trials
