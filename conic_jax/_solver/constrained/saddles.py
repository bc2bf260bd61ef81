"""The second-order test of a constrained solve, and the way down from a saddle.

A KKT point is a minimum only if the Lagrangian does not curve down along any direction that the
active rows leave free. Where it does, or where it is flat, trials along that direction decide.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import only_where, scan
from conic_jax._core.libraries import library
from conic_jax._linalg.lanes import inner, whitened
from conic_jax._linalg.vectors import (
    all_finite,
    combine,
    count,
    dot,
    norm,
    times,
)
from conic_jax._problem.box import Box
from conic_jax._problem.constraint_rows import Local
from conic_jax.subproblem._linearised import positive

from .cone import NEGLIGIBLE, Cone, Guide, inverse_where_curved, reduced, way_down, without
from .turns import Turns, guides
from .units import LEAST_MOVE

# The first two trials move x by this fraction of a unit.
FIRST_MOVE = 0.1
# Differences take steps of this fraction of a unit. Where f is a cubic or flatter, they then find
# up to the second fraction of the largest curvature in place of none.
_DIFFERENCE_STEP, ERROR_OF_DIFFERENCES = 1e-3, 0.1
# A multiplier counts as zero below this multiple of what is left of the Lagrangian's gradient.
_UNSETTLED = 10
# The trials along a direction of little curvature, of none, and of negative curvature.
_IF_WEAK, _IF_FLAT, _IF_NEGATIVE = 2, 4, 8
# A variable has a part in some directions from this square of a cosine.
_SHARE = 1e-3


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


class Curvature(NamedTuple):
    """The Hessian of the Lagrangian, and the units in which to judge it.

    Attributes:
        change: In f, over the first move along any variable. It is zero if the units are a guess.
        error: Of the Hessian beyond rounding, as a fraction of its size.
        nonlinear: The variables whose slopes the probes have seen to change.
    """

    hessian: Array
    scale: Array
    change: Array
    error: float
    nonlinear: Array


class Offer(NamedTuple):
    """Two moves to try in turn.

    Attributes:
        room: For each, the multiple of it that the rows and bounds would allow.
        trials: How many to make.
        turns: What may follow them.
        inverse: Of the Hessian, on the free directions that are curved.
    """

    moves: Array
    room: Array
    trials: Array
    turns: Turns
    inverse: Array


def _worth_moving_alone(
    H: Array, P: Array, inverse: Array, cone: Cone, weak: Array, nonlinear: Array
) -> Array:
    """The flat variables, if several directions are flat or a corner leaves a choice of edges."""
    R, free = inner(P, inner(H, P)), jnp.diag(P)
    shares = free - jnp.sum(inverse * R, axis=1)
    flat = nonlinear & (free > _SHARE) & ((shares > _SHARE) | (jnp.diag(R) < weak * free))
    choice = (jnp.sum(shares) > 1.5) | (count((cone.inward != 0) & ~cone.fixed) > 0)
    return flat & choice & (count(flat) > 1)


def ways_down(
    curvature: Curvature,
    at: Local,
    box: Box | None,
    multipliers: Array,
    left: Array,
    steepest: Array,
    turn: Array,
    tried: Guide,
    eps: float,
) -> tuple[Array, Offer]:
    """At most what Newton's step would gain at a KKT point, and the moves to try.

    `left` is what remains of the Lagrangian's gradient, and `steepest` the most that it has been.
    A curvature that is well above zero in any units rules out a saddle. With anything less the gain
    is infinite, and the search for moves needs units that were measured.
    """
    hessian, scale, change, error, nonlinear = curvature
    H = hessian * scale[:, None] * scale[None, :]
    H = jnp.where(jnp.isfinite(H), H / 2, 0)
    size = jnp.maximum(norm((H := H + H.T).ravel()), change / FIRST_MOVE**2)
    negligible, slope = eps**NEGLIGIBLE, norm(scale * left)
    least_force = negligible * (size + norm(scale * at.g)) + _UNSETTLED * slope
    cone = Cone.of(at, box, multipliers, scale, least_force)
    # Short of an inflection, the curvature is only as large as the root of the slope.
    near_inflection = 4 * jnp.sqrt(slope) * jnp.sqrt(size + norm(scale * steepest))
    weak = jnp.minimum(negligible + error + near_inflection / positive(size), 1.5)
    H, eye = H / positive(size), jnp.eye(len(H), dtype=H.dtype) + 0 * H
    held = jnp.where(cone.fixed[:, None], cone.normals, 0)
    P = lax.scan(lambda P, normal: (without(P, normal, eps), None), eye, held)[0]

    def searched() -> Offer:
        search = functools.partial(way_down, H, P, cone, weak, eps)
        inverse = inverse_where_curved(H, P, weak)
        flat = _worth_moving_alone(H, P, inverse, cone, weak, nonlinear)
        found = jax.vmap(search)(guides(turn, cone, flat, scale, tried))
        curvatures, directions = found.curvature, found.direction
        directions = jnp.where((curvatures < weak)[:, None], directions, directions[::-1])
        reach = jax.vmap(cone.reach)(directions)
        lengths, lowest = jnp.minimum(reach, FIRST_MOVE), curvatures.min()
        kinds = [lowest < -negligible, lowest <= negligible, lowest < weak]
        trials = jnp.select(kinds, [_IF_NEGATIVE, _IF_FLAT, _IF_WEAK]).astype(jnp.int32)
        moves = lengths[:, None] * directions * scale[None, :]
        turns = Turns(turn, count(found.several) > 0, count(flat))
        inverse *= scale[:, None] / positive(size) * scale[None, :]
        return Offer(moves, reach / FIRST_MOVE, trials, turns, inverse)

    # Cholesky's factor exists if all the curvatures are well above zero, as they mostly are.
    curved = all_finite(root := whitened(reduced(H, P) - weak * eye, eye))
    lifted = combine(times(P, scale * left), root) / jnp.sqrt(positive(size))
    zeros, zero = jnp.zeros_like(H, shape=(2, len(H))), jnp.zeros_like(size, jnp.int32)
    none = Offer(zeros, zeros[:, 0], zero, Turns(turn, zero > 0, zero), jnp.zeros_like(H))
    offer = only_where(~curved & (change > 0), searched, (), none)
    return jnp.where(curved, dot(lifted, lifted) / 2, jnp.inf), offer
