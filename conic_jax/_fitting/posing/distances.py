"""Orthogonal distance regression: each point's distance from the curve, in units of its errors.

The unknowns of the full problem are the parameters and a shift in x for each point (Boggs, Byrd and
Schnabel, 1987). A shift affects only its own point, so each is solved for here, by Newton's method.
That leaves an ordinary sum of squares in the parameters, whose J is the one that ODRPACK's
elimination gives.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._numerics.aliases import XData
from ..._numerics.control import select, while_loop
from ..._numerics.linalg import count
from ..._numerics.symmetric import Entries, lower_pairs
from ..reading.model import Points, variable_axis

T = TypeVar("T")
# The factor on a step that was refused, and the fraction of a step at which a point gives up.
_BACKTRACK, _LEAST_FRACTION = 0.25, 1e-4
_MOST_STEPS = 60
# A shift is settled once the decrement is this power of eps, as a fraction of the squared distance.
# One more Newton step follows.
_SETTLED = 0.75
# A shift that ends with a decrement above this fraction is held by a kink or the edge of a domain.
_STUCK = 1e-3
# A point at which the slope is infinite, as that of √x is at zero, starts with this shift.
_NUDGE = 0.1

# From the shifts, in units of sigma_x and with an axis over the variables in front, to the misfits.
Misfit = Callable[[Array], Array]


def _variables(points: Points) -> dict[int, range]:
    """For each array of x that has errors, its places among the variables."""
    found, first = {}, 0
    for place, errors in points.sigma_x.items():
        axis = variable_axis(errors.shape, points.y.shape)
        found[place] = range(first, first := first + (1 if axis is None else errors.shape[axis]))
    return found


def _shifted(points: Points, absent: Array, shifts: Array) -> XData:
    leaves, treedef = jax.tree.flatten(points.x)
    for place, own in _variables(points).items():
        errors, part = points.sigma_x[place], shifts[own.start : own.stop]
        axis = variable_axis(errors.shape, points.y.shape)
        errors = errors[None] if axis is None else jnp.moveaxis(errors, axis, 0)
        moves = part * jnp.where(absent[None], 0, jnp.where(errors >= 0, errors, jnp.nan))
        leaves[place] += moves[0] if axis is None else jnp.moveaxis(moves, 0, axis)
    return jax.tree.unflatten(treedef, leaves)


def _slopes(function: Misfit, shifts: Array) -> Array:
    """By each variable. One pass serves all points, since none depends on another's shift."""
    units = (jnp.zeros_like(shifts).at[k].set(1) for k in range(len(shifts)))
    return jnp.stack([jax.jvp(function, (shifts,), (unit,))[1] for unit in units])


class _Newton(NamedTuple):
    """For each point, its squared distance, the step that would lower it, and by how much."""

    squared: Array
    step: Array
    decrement: Array


def _newton(misfit: Misfit, shifts: Array) -> _Newton:
    """Where the Hessian is not positive definite, the step is Gauss-Newton's."""
    e, g = misfit(shifts), _slopes(misfit, shifts)
    bends, pairs = _slopes(functools.partial(_slopes, misfit), shifts), lower_pairs(len(shifts))
    outer = [g[i] * g[j] + float(i == j) for i, j in pairs]
    exact = [v + e * bends[i, j] for v, (i, j) in zip(outer, pairs, strict=True)]
    convex = Entries(lax.stop_gradient(exact)).factor(None).least_pivot > 0
    step, decrement = Entries(select(convex, exact, outer)).factor(None).solve(shifts + e[None] * g)
    return _Newton(e**2 + jnp.sum(shifts**2, axis=0), -step, decrement)


class _Search(NamedTuple):
    shifts: Array
    newton: _Newton
    fraction: Array
    steps: Array


def _by_point(flags: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda u, v: jnp.where(jnp.broadcast_to(flags, u.shape), u, v), yes, no)


def _unknown(shifts: Array) -> _Newton:
    zeros = jnp.zeros_like(shifts)
    return _Newton(zeros[0] + jnp.inf, zeros, zeros[0])


def _downhill(misfit: Misfit, shifts: Array) -> tuple[Array, _Newton]:
    """Each point goes from these shifts to a local minimum of its distance, at its own pace."""
    tolerance = float(jnp.finfo(shifts.dtype).eps) ** _SETTLED

    def moving(search: _Search) -> Array:
        unsettled = search.newton.decrement > tolerance * search.newton.squared
        return (search.steps == 0) | (unsettled & (search.fraction > _LEAST_FRACTION))

    def advance(search: _Search) -> _Search:
        (squared, step, _), fraction = search.newton, search.fraction
        # No shift is longer than the distance itself.
        reach = jnp.fmin(jnp.sqrt(squared / jnp.sum(step**2, axis=0)), 1)
        trial = search.shifts + (fraction * reach)[None] * step
        new = _newton(misfit, trial)
        better = moving(search) & (new.squared < squared) & (new.decrement < jnp.inf)
        shifts, newton = _by_point(better, (trial, new), search[:2])
        fraction = jnp.where(better, jnp.minimum(fraction / _BACKTRACK, 1), fraction * _BACKTRACK)
        return _Search(shifts, newton, fraction, search.steps + 1)

    # The first step is zero, so that the loop's one evaluation serves for the start too.
    start = _Search(shifts, _unknown(shifts), jnp.ones_like(shifts[0]), jnp.int32(0))
    end = while_loop(lambda v: (count(moving(v)) > 0) & (v.steps < _MOST_STEPS), advance, start)
    return end.shifts, end.newton


def _nearest(misfit: Misfit, zeros: Array) -> tuple[Array, _Newton]:
    """From no shift, and then from the opposite of its end: below a peak both flanks are near."""

    def search(best: tuple[Array, _Newton], nudge: Array) -> tuple[tuple[Array, _Newton], None]:
        found = _downhill(misfit, _by_point(best[1].squared < jnp.inf, -best[0], zeros + nudge))
        return _by_point(found[1].squared < best[1].squared, found, best), None

    return lax.scan(search, (zeros, _unknown(zeros)), jnp.asarray([0, _NUDGE], zeros.dtype))[0]


def distances(
    whitened_misfit: Callable[[XData], Array], points: Points, absent: Array
) -> tuple[Array, Array]:
    """The signed distances, and how many times its error in y each point's whole error is."""

    def misfit(shifts: Array) -> Array:
        return whitened_misfit(_shifted(points, absent, shifts))

    variables = sum(map(len, _variables(points).values()))
    zeros = jnp.zeros_like(points.y, shape=(variables, *points.y.shape))
    shifts, (squared, _, decrement) = lax.stop_gradient(_nearest(misfit, zeros))
    stuck = (decrement > _STUCK * squared) & (jnp.sum(shifts**2, axis=0) > 0)
    # The distance is stationary in the shift, so this step gives it three true derivatives.
    shifts += jnp.where(stuck[None], 0, _newton(misfit, shifts).step)
    e, g = misfit(shifts), _slopes(misfit, shifts)
    widening = jnp.sqrt(1 + jnp.sum(g**2, axis=0))
    # The distance from the tangent is the same at the nearest point, and is smooth through zero.
    along_normal = (e - jnp.sum(g * shifts, axis=0)) / widening
    direct = jnp.sqrt(jnp.where(stuck, e**2 + jnp.sum(shifts**2, axis=0), 1))
    return jnp.where(stuck, jnp.where(along_normal < 0, -direct, direct), along_normal), widening
