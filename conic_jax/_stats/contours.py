"""The contour of a profile in two parameters, found along rays from the minimum."""

import functools

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.control import member_by_member
from conic_jax._core.either import each
from conic_jax._core.libraries import library
from conic_jax._core.trees import constant
from conic_jax._fit.covariance import stderr
from conic_jax._linalg.vectors import divide, dot

from .intervals import Request
from .profile import IntervalEnd, Likelihood, Line, drift, end_of

# The rays stay apart even if two parameters are correlated to within this fraction of 1.
_LEAST_ACROSS = 1e-12


def _path(likelihood: Likelihood, pair: tuple[int, ...], angle: Numbers) -> Numbers:
    """A move of one standard error, in which the other parameters follow the pair.

    Angles are those of the circle that the pair's covariance maps to its ellipse, so the points
    spread evenly however strong the correlation is.
    """
    xp, x, (root, undetermined) = library(angle), likelihood.x, likelihood.errors
    root = xp.where(undetermined[None, :], 0, root)
    first, second = (root[:, i] for i in pair)
    first = first * divide(1.0, xp.sqrt(xp.maximum(dot(first, first), 0)))
    across = second - dot(first, second) * first
    length = xp.maximum(dot(across, across), _LEAST_ACROSS * dot(second, second))
    across = across * divide(1.0, xp.sqrt(xp.where(length > 0, length, 1)))
    path = ((xp.cos(angle) * first + xp.sin(angle) * across)[:, None] * root).sum(0)
    # One that has no error bar goes by its own size.
    places, sizes = np.arange(len(x)), xp.maximum(abs(x), 1)
    own = xp.where(places == pair[0], xp.cos(angle), xp.where(places == pair[1], xp.sin(angle), 0))
    return xp.where(stderr(likelihood.errors) < np.inf, path, own * sizes)


def _ray(likelihood: Likelihood, pair: tuple[int, ...], angle: Numbers) -> Line:
    xp, x, box = library(angle), likelihood.x, likelihood.box
    at, path = np.isin(np.arange(len(x)), pair), _path(likelihood, pair, angle)
    moves = at & (path != 0)
    per_move = 1 / xp.where(moves, constant(path), 1)
    bounds = xp.where(path > 0, box.upper, box.lower)
    rooms = xp.where(moves, constant(bounds - x) * per_move, np.inf)

    def values_at(t: Numbers) -> Numbers:
        t = xp.minimum(t, rooms.min())
        return xp.where(moves & (t >= rooms), bounds, x + xp.where(t == np.inf, 0, t) * path)

    return Line(
        likelihood=likelihood,
        at=at,
        values_at=values_at,
        slope=lambda g: xp.where(moves, g * path, 0).sum(),
        path=path,
        guess=likelihood.sigmas,
        room=xp.where(moves.any(), rooms.min(), 0),
        extent=xp.where(moves, abs(x * per_move), np.inf).min(),
    )


def _end(pair: tuple[int, ...], likelihood: Likelihood, angle: Numbers) -> IntervalEnd:
    return end_of(_ray(likelihood, pair, angle))


def search(likelihood: Likelihood, request: Request) -> Numbers:
    """The points of the contour, as rows. A ray that meets a bound ends on it."""
    xp, pair, fixed = library(likelihood.x), request.chosen, constant(likelihood)
    angles = xp.asarray(np.linspace(0, 2 * np.pi, request.rays, endpoint=False), fixed.x.dtype)

    def point(angle: Numbers) -> Numbers:
        ray = _ray(likelihood, pair, angle)
        if xp is np:
            return ray.values_at(end_of(ray).distance)[list(pair)]
        end = member_by_member(functools.partial(_end, pair), fixed, angle)
        there = ray.values_at(xp.where(end.slope != 0, end.distance, 0))
        there = end.point + xp.where(ray.at, there - constant(there), 0)
        return ray.values_at(end.distance + drift(likelihood, end, there))[np.array(pair)]

    return each(point, angles)
