"""The directions that the rows and bounds leave free at a KKT point, and a search among them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.control import while_loop
from conic_jax._core.either import choose
from conic_jax._linalg.lanes import inner
from conic_jax._linalg.vectors import combine, count, divide, dot, outer, times
from conic_jax._problem.box import Box
from conic_jax._problem.constraint_rows import Local
from conic_jax.subproblem._linearised import positive, row_lengths

# A curvature or a multiplier counts as zero below this power of eps of the largest.
NEGLIGIBLE = 0.4
# A variable is free from this square of its cosine with the free directions.
FREE_SHARE = 1e-3
# So many more squarings than would tell that curvature from zero.
_SPARE_SQUARINGS = 3
# A blurred projector keeps several directions if its rank seems to be above this.
_SEVERAL = 1.2
# Rows are dependent to within this power of eps.
_DEPENDENT = 0.35
# A row holds once x is within this fraction of a unit of its limit.
_TOUCHING = 1e-3


class Cone(NamedTuple):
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
        cls,
        at: Local,
        box: Box | None,
        multipliers: Array,
        scale: Array,
        least_force: Array,
        measured: Array,
    ) -> "Cone":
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
        # In units that are only a guess, a wide range could pass for an equality.
        pinned = (lower == upper) | (at_lower & at_upper & measured)
        return cls(normals / lengths[:, None], held | pinned, inward, below, above)

    def crossings(self, direction: Array) -> Array:
        """How steeply it leaves the feasible side of each row that is at its limit."""
        return jnp.where(self.fixed, 0, -self.inward * times(self.normals, direction))

    def reach(self, direction: Array) -> Array:
        """How far the rows that are not at a limit let x go."""
        slopes = times(self.normals, direction)
        room = divide(jnp.where(slopes > 0, self.above, self.below), jnp.abs(slopes), jnp.inf)
        return jnp.min(jnp.where(self.fixed | (self.inward != 0), jnp.inf, room))


def without(P: Array, normal: Array, eps: float) -> Array:
    """The projector P, less the direction of this normal. A dependent one changes nothing."""
    v = times(P, times(P, normal))
    return P - outer(v, v) * jnp.where(dot(v, v) > eps ** (2 * _DEPENDENT), 1 / dot(v, v), 0)


def reduced(H: Array, P: Array) -> Array:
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

    def squared(_: Array, powers: tuple[Array, ...]) -> tuple[Array, ...]:
        M, on_weak, width = powers
        M = inner(M := M / positive(jnp.trace(M)), M)
        return M, jnp.where(width < 2, M, on_weak), 2 * width

    squarings = math.ceil(-NEGLIGIBLE * math.log2(eps)) + _SPARE_SQUARINGS
    first = 2 * jnp.eye(len(P), dtype=P.dtype) - reduced(H, P)
    on_least, on_weak, _ = lax.fori_loop(0, squarings, squared, (first, first, weak))
    # One product for all three keeps the program small.
    projected = jax.vmap(times)(
        jnp.stack([on_least, on_weak, on_weak]), jnp.stack([guide.direction, *guide])
    )
    least, mixed, y = _unit_rows(inner(projected.T, P))
    mixed -= dot(mixed, y) * y
    directions = _unit_rows(jnp.stack([least, mixed]))
    curvatures = jnp.sum(inner(directions.T, H) * directions, axis=1)
    down = curvatures[0] < -(eps**NEGLIGIBLE)
    curvature, direction = (jnp.where(down, v[0], v[1]) for v in (curvatures, directions))
    exists = (jnp.trace(P) > 0.5) & (down | (dot(mixed, mixed) > _TOUCHING**2))
    # The square of a projector over its trace has a trace of one over its rank.
    return jnp.where(exists, curvature, 2), direction, jnp.trace(on_weak) < 1 / _SEVERAL


def _unit_rows(matrix: Array) -> Array:
    return matrix / positive(row_lengths(matrix))[:, None]


class Search(NamedTuple):
    P: Array
    guide: Guide
    curvature: Array
    direction: Array
    several: Array
    passes: Array


def way_down(H: Array, P: Array, cone: Cone, weak: Array, eps: float, guide: Guide) -> Search:
    """What `_least_curved` gives at the end of a greedy search of the cone.

    It fixes one row after another that the direction would cross. An exact search is NP-hard. Each
    direction but the first turns round if it then crosses the rows less steeply.
    """
    # A row that is crossed less steeply depends on those that are fixed already.
    grazing = max(_TOUCHING, 2 * eps**_DEPENDENT)

    def going(search: Search) -> Array:
        crosses = count(cone.crossings(search.direction) > grazing) > 0
        more = (search.curvature < weak) & crosses & (search.passes <= len(P))
        return (search.passes == 0) | more

    def advance(search: Search) -> Search:
        first, guide = search.passes == 0, search.guide
        crossed = cone.normals[jnp.argmax(cone.crossings(search.direction))]
        P = without(search.P, jnp.where(first, 0, crossed), eps)
        curvature, direction, several = _least_curved(H, P, guide, weak, eps)
        # To stay conjugate as further rows are fixed would soon leave no direction.
        conjugate = (count(guide.y != 0) > 0) & (curvature >= -(eps**NEGLIGIBLE))
        guide = choose(conjugate, Guide(direction, 0 * direction), guide)
        ahead, behind = (jnp.max(cone.crossings(v * direction)) for v in (1, -1))
        direction = jnp.where(
            ~first & (ahead > jnp.maximum(behind, grazing)), -direction, direction
        )
        return Search(P, guide, curvature, direction, several, search.passes + 1)

    no, none = jnp.zeros_like(weak, bool), jnp.zeros_like(weak, jnp.int32)
    return while_loop(going, advance, Search(P, guide, weak, 0 * guide.direction, no, none))
