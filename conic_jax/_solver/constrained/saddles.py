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

from .bends import Bends
from .cone import FREE_SHARE, NEGLIGIBLE, Cone, Guide, reduced, way_down, without
from .turns import guides, leader_of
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
# A variable leads a turn from this share in the flat directions, if their rank is above the second.
_LEADING, _SEVERAL = 0.2, 1.5
# A flat direction is level if its slope explains this power of eps of what a probe changes in f.
# Even a valley as long as the dtype can resolve would then give no more than that change.
_LEVEL = 0.5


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
        several: Whether other directions are as weakly curved.
        leaders: How many variables each lead a turn.
    """

    moves: Array
    room: Array
    trials: Array
    several: Array
    leaders: Array
    bends: Bends


def _worth_leading(
    R: Array, P: Array, bends: Bends, weak: Array, nonlinear: Array
) -> tuple[Array, Array]:
    """The variables that each lead a turn, and those that are flat by themselves.

    Where several directions are flat, a mixture may be almost all along a redundant one, as the
    share of two merged peaks is. R is H on the free directions.
    """
    free = jnp.diag(P)
    alone = (free > FREE_SHARE) & (jnp.diag(R) < weak * free)
    shares = free - jnp.sum(R * bends.of_hessian, axis=0)
    leads = (alone & (count(alone) > 1)) | ((shares > _LEADING) & (jnp.sum(shares) > _SEVERAL))
    return leads & nonlinear, alone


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
) -> tuple[Array, Array, Offer]:
    """Whether a KKT point is in doubt, at most what Newton's step would gain, and the moves to try.

    `left` is what remains of the Lagrangian's gradient, and `steepest` the most that it has been.
    A curvature that is well above zero in any units rules out a saddle. With anything less, the
    search for moves needs units that were measured, and a flat direction with a slope makes the
    gain infinite.
    """
    hessian, scale, change, error, nonlinear = curvature
    H = hessian * scale[:, None] * scale[None, :]
    H = jnp.where(jnp.isfinite(H), H / 2, 0)
    size = jnp.maximum(norm((H := H + H.T).ravel()), change / FIRST_MOVE**2)
    negligible, slope = eps**NEGLIGIBLE, norm(scale * left)
    least_force = negligible * (size + norm(scale * at.g)) + _UNSETTLED * slope
    cone = Cone.of(at, box, multipliers, scale, least_force, change > 0)
    # Short of an inflection, the curvature is only as large as the root of the slope.
    near_inflection = 4 * jnp.sqrt(slope) * jnp.sqrt(size + norm(scale * steepest))
    weak = jnp.minimum(negligible + error + near_inflection / positive(size), 1.5)
    H, eye = H / positive(size), jnp.eye(len(H), dtype=H.dtype) + 0 * H
    held = jnp.where(cone.fixed[:, None], cone.normals, 0)
    P = lax.scan(lambda P, normal: (without(P, normal, eps), None), eye, held)[0]
    free_slope = times(P, scale * left)

    def searched() -> tuple[Array, Offer]:
        R = inner(P, inner(H, P))
        bends = Bends.of(R, P, held, weak, at.x, scale, positive(size))
        leading, alone = _worth_leading(R, P, bends, weak, nonlinear)
        led = count(leader := leader_of(turn, leading)) > 0
        # The leader moves, the pivots follow, and the other flat variables stay.
        lead = times(P, leader.astype(P.dtype))
        lead -= jnp.where(count(leader & alone) > 0, 0, times(bends.of_hessian, times(R, lead)))
        search = functools.partial(way_down, jnp.where(led, 0, H), P, cone, weak, eps)
        found = jax.vmap(search)(guides(turn, cone, lead, scale, tried))
        curvatures, directions = found.curvature, found.direction
        directions = jnp.where((curvatures < weak)[:, None], directions, directions[::-1])
        reach = jax.vmap(cone.reach)(directions)
        lengths, lowest = jnp.minimum(reach, FIRST_MOVE), curvatures.min()
        # A turn that finds no direction makes one trial all the same, so that the next one follows.
        kinds = [lowest < -negligible, lowest <= negligible, lowest < weak, count(leading) > 0]
        trials = jnp.select(kinds, [_IF_NEGATIVE, _IF_FLAT, _IF_WEAK, 1]).astype(jnp.int32)
        moves = lengths[:, None] * directions * scale[None, :]
        several = count(found.several) > 0
        room = jnp.where(lowest < weak, reach / FIRST_MOVE, 0)
        newton = times(bends.of_hessian, free_slope)
        level = FIRST_MOVE * norm(free_slope - times(R, newton)) <= eps**_LEVEL * change
        gain = jnp.where(level, jnp.abs(dot(free_slope, newton / positive(size))) / 2, jnp.inf)
        return gain, Offer(moves, room, trials, several, count(leading), bends)

    # Cholesky's factor exists if all the curvatures are well above zero, as they mostly are.
    curved = all_finite(root := whitened(reduced(H, P) - weak * eye, eye))
    # A variable that has never had a slope has no unit, and any error in x could give it curvature.
    without_units = count((steepest == 0) & (jnp.diag(P) > FREE_SHARE))
    curved &= (change > 0) | (slope == 0) | (without_units == 0)
    lifted = combine(free_slope, root) / jnp.sqrt(positive(size))
    zeros, zero = jnp.zeros_like(H, shape=(2, len(H))), jnp.zeros_like(size, jnp.int32)
    none = Offer(zeros, zeros[:, 0], zero, zero > 0, zero, Bends.blank(at))
    never = jnp.full_like(size, jnp.inf)
    gain, offer = only_where(~curved & (change > 0), searched, (), (never, none))
    return ~curved, jnp.where(curved, dot(lifted, lifted) / 2, gain), offer
