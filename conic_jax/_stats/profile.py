"""The profile of a likelihood: its least value with one parameter held, and where that rises."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.control import member_by_member
from conic_jax._core.either import choose, each, first_of, loop, scan
from conic_jax._core.libraries import library
from conic_jax._core.trees import constant
from conic_jax._fit.covariance import Errors, stderr
from conic_jax._linalg.vectors import divide
from conic_jax._problem.box import Box

_MOST_SOLVES = 150
# The last Newton step is taken unchecked from this near, which leaves an error of its square.
_NEAR = 1e-3
# Steps grow slowly up to so many first guesses out, lest they pass over a lower minimum.
_SLOWLY, _NEARBY, _QUICKLY = 1.4, 8.0, 4.0
# A side is open if its profile is flat for so many first guesses, or if it rises so slowly that
# its end lies e to the second power times as far.
_FLAT_FOR, _LEVEL = 50, 30
# A fall in the negative log likelihood that counts as a lower minimum.
_LOWER = 1e-3


class Held(NamedTuple):
    """A minimum within a box, with the gradient there, unless it is not `solved`."""

    x: Numbers
    f: Numbers
    g: Numbers
    solved: Numbers


class Landscape(Protocol):
    """A function of x, as a pytree. If x has rows, they agree in the `shared` places."""

    @property
    def eps(self) -> float:
        """The rounding unit of f and x."""

    @property
    def shared(self) -> tuple[int, ...]: ...

    def value(self, x: Numbers) -> Numbers:
        """Only JAX asks for it, to take derivatives."""

    def held(self, start: Numbers, box: Box, size: Numbers) -> Held:
        """`size` is a typical one for each parameter."""


class Likelihood(NamedTuple):
    """A minimum of f, which is `unit` times a negative log likelihood, with its `errors`.

    An interval ends where √(2 × the rise in that) reaches `sigmas`.
    """

    landscape: Landscape
    x: Numbers
    box: Box
    errors: Errors
    f: Numbers
    unit: Numbers
    sigmas: Numbers

    @classmethod
    def of(
        cls, landscape: Landscape, x: Numbers, box: Box | None, errors: Errors, *numbers: Numbers
    ) -> "Likelihood":
        far = library(x).full_like(x, np.inf)
        return cls(landscape, x, box or Box(-far, far), errors, *numbers)

    @property
    def labels(self) -> np.ndarray:
        """A number for each entry of x. A shared parameter has the same in all rows."""
        labels = np.arange(self.x.size, dtype=np.int32).reshape(self.x.shape)
        return np.where(
            np.isin(labels % self.x.shape[-1], self.landscape.shared),
            labels % self.x.shape[-1],
            labels,
        )

    def held(self, at: Numbers, start: Numbers) -> Held:
        """Minimise from `start`, with the parameter `at` staying there."""
        xp, errors = library(start), stderr(self.errors)
        size = xp.maximum(abs(self.x), xp.where(errors < np.inf, errors, 0))
        box = Box(*(xp.where(at, start, side) for side in self.box))
        return self.landscape.held(start, box, xp.where(size > 0, size, 1))

    def path(self, at: Numbers) -> Numbers:
        """How the minimiser first moves with the parameter `at`."""
        xp, (root, undetermined) = library(self.x), self.errors
        column = xp.where(at[..., None, :], root, 0).sum(-1, keepdims=True)
        path = (column * root).sum(-2) / (column * column).sum(-2)
        return xp.where(xp.isfinite(path) & ~undetermined, path, 0)


def _own(at: Numbers, v: Numbers) -> Numbers:
    return library(at, v).where(at, v, -np.inf).max()


class ProfilePoint(NamedTuple):
    """A point of a profile, at the distance t from the minimum."""

    t: Numbers
    x: Numbers
    rise: Numbers
    solved: Numbers


class IntervalEnd(NamedTuple):
    """One end of an interval, NaN if it was not found, and the lowest point on the way there.

    `slope` is that of f outward at the `point` beside the end, if the profile crosses there, or 0.
    """

    distance: Numbers
    point: Numbers
    slope: Numbers
    lowest: ProfilePoint


class _Bracket(NamedTuple):
    """The search for one end. Distances are from the minimum, along the held parameter.

    Attributes:
        t: The distance to try next.
        inner, outer: The farthest point known to be inside, and the least distance outside.
        path: How the other parameters move with the held one.
        reach: The longest step beyond `inner`. It shrinks where solves fail.
        rechecked: Whether `outer` has been solved for a second time.
    """

    t: Numbers
    inner: ProfilePoint
    outer: Numbers
    path: Numbers
    reach: Numbers
    rechecked: Numbers
    solves: Numbers
    done: Numbers
    end: IntervalEnd


class Line(NamedTuple):
    """A ray from the minimum, along which some parameters are held.

    Attributes:
        at: Marks those parameters in x.
        values_at: From a distance to their values.
        slope: From the gradient of f to its slope along the ray.
        path: How all the parameters first move with the distance.
        guess: The distance at which the standard errors put the end.
        room: The distance to a bound.
        extent: The size of the held parameters as a distance, which limits its resolution.
    """

    likelihood: Likelihood
    at: Numbers
    values_at: Callable[[Numbers], Numbers]
    slope: Callable[[Numbers], Numbers]
    path: Numbers
    guess: Numbers
    room: Numbers
    extent: Numbers

    @classmethod
    def of_side(cls, likelihood: Likelihood, label: Numbers, sign: Numbers) -> "Line":
        """One side of one parameter's profile."""
        xp, at = library(sign), likelihood.labels == label
        centre = _own(at, likelihood.x)
        bound = _own(at, xp.where(sign > 0, likelihood.box.upper, likelihood.box.lower))
        guess, room = likelihood.sigmas * _own(at, stderr(likelihood.errors)), abs(bound - centre)
        return cls(
            likelihood=likelihood,
            at=at,
            values_at=lambda t: xp.where(t >= room, bound, centre + sign * t),
            slope=lambda g: sign * _own(at, g),
            path=sign * likelihood.path(at),
            guess=xp.where(guess < np.inf, guess, xp.maximum(abs(centre), 1)),
            room=room,
            extent=abs(centre),
        )

    @property
    def noise(self) -> Numbers:
        """The rounding of the rise."""
        return self.likelihood.landscape.eps * abs(self.likelihood.f) / self.likelihood.unit

    def has_crossed(self, t: Numbers, root: Numbers, newton: Numbers) -> Numbers:
        """Whether Newton's next step can be taken unchecked.

        The step must be short too, or a profile that is nearly level would end anywhere.
        """
        xp, z = library(t), self.likelihood.sigmas
        near = abs(root - z) <= xp.maximum(_NEAR * z, 4 * self.noise / z)
        return near & (abs(newton - t) <= xp.maximum(10 * _NEAR, 8 * self.noise) * t)

    def is_endless(self, inner: ProfilePoint, point: ProfilePoint) -> Numbers:
        """Whether the side is open. Without this rule the search would go on until overflow."""
        xp, t, target = library(point.t), point.t, self.likelihood.sigmas**2 / 2
        flat = point.solved & (abs(point.rise) <= _NEAR**2 + 100 * self.noise)
        level = _LEVEL * (point.rise - inner.rise) < (target - point.rise) * xp.log(t / inner.t)
        far = t > self.likelihood.landscape.eps**-0.4 * self.guess
        return xp.where(flat, t > _FLAT_FOR * self.guess, level & far)

    def next_distance(
        self, t: Numbers, root: Numbers, newton: Numbers, inner: Numbers, outer: Numbers
    ) -> Numbers:
        """Newton's step if it can be trusted, and otherwise a step out or into the bracket."""
        xp, z = library(t), self.likelihood.sigmas
        farthest = xp.where(t < _NEARBY * self.guess, _SLOWLY, _QUICKLY) * t
        ahead = xp.where(root < z / 2, farthest, xp.fmin(newton, farthest))
        # Far above the target the profile may be a wall, from which Newton's steps would creep.
        moderate = root < 4 * z
        between = inner + (outer - inner) * xp.where(moderate, 0.5, 0.25)
        trusted = (newton > inner) & (newton < outer) & moderate
        return xp.where(outer < np.inf, xp.where(trusted, newton, between), ahead)

    def resolution(self, inner: Numbers) -> Numbers:
        """The least step beyond this distance that is worth a solve."""
        xp, eps = library(inner), self.likelihood.landscape.eps
        fine = _NEAR**2 * xp.where(inner > 0, inner, eps * self.guess)
        return xp.maximum(fine, 4 * eps * self.extent)


def _narrowed(side: Line, old: _Bracket) -> _Bracket:
    """Solve at the next distance, and narrow the bracket or end the search."""
    xp, likelihood, t, z = library(old.t), side.likelihood, old.t, side.likelihood.sigmas
    start = likelihood.box.project(old.inner.x + (t - old.inner.t) * old.path)
    held = likelihood.held(side.at, xp.where(side.at, side.values_at(t), start))
    point = ProfilePoint(t, held.x, (held.f - likelihood.f) / likelihood.unit, held.solved)
    slope, root = side.slope(held.g), xp.sqrt(2 * xp.maximum(point.rise, 0))
    newton = t + (z - root) * root * divide(1.0, slope / likelihood.unit, np.nan)

    # A solve that failed can show a point to be inside, but not to be outside.
    inside = point.rise < z * z / 2
    known = held.solved | inside
    inner, outer = choose(inside, point, old.inner), xp.where(known & ~inside, t, old.outer)
    step = t - old.inner.t
    path = xp.where(known & (step > 0), (point.x - old.inner.x) / step, old.path)
    # The path may have led another parameter out of its domain, so try once more without it.
    left_domain = ~xp.isfinite(held.f) & ((old.path != 0) & ~side.at).any()
    reach = first_of(step / 4, (known, 2 * old.reach), (left_domain, old.reach))
    following = xp.where(known, side.next_distance(t, root, newton, inner.t, outer), t)

    crossed = held.solved & side.has_crossed(t, root, newton)
    is_open = inside & ((t >= side.room) | side.is_endless(old.inner, point))
    closed, at_edge = (v <= side.resolution(inner.t) for v in (outer - inner.t, reach))
    # A bracket that closes on no crossing may rest on a poor local minimum. If it closes again
    # after a new solve there, the profile jumps.
    again = closed & ~old.rechecked
    at_jump = (closed & old.rechecked) | (at_edge & (outer - inner.t <= _NEAR * inner.t))
    # Beyond the edge of the domain f is not finite. If it is level up to there, that is overflow.
    overflow = (inner.t > 0) & (abs(old.end.slope) * inner.t < _NEAR**2 * likelihood.unit)
    unexplained = xp.isfinite(held.f) | ~inner.solved
    cases = (
        (crossed, newton),
        (is_open, np.inf),
        (at_jump, inner.t),
        (at_edge, xp.where(unexplained, np.nan, xp.where(overflow, np.inf, inner.t))),
    )
    done = (old.solves + 1 >= _MOST_SOLVES) | crossed | is_open | at_jump | at_edge
    end = IntervalEnd(
        distance=first_of(xp.full_like(t, np.nan), *cases),
        point=point.x,
        slope=xp.where(done & ~crossed, 0, xp.where(known, slope, old.end.slope)),
        lowest=choose(point.rise < old.end.lowest.rise, point, old.end.lowest),
    )
    return _Bracket(
        t=xp.minimum(xp.where(again, outer, xp.fmin(following, inner.t + reach)), side.room),
        inner=inner,
        outer=xp.where(again, np.inf, outer),
        path=xp.where(left_domain, 0, path),
        reach=reach,
        rechecked=old.rechecked | again,
        solves=old.solves + 1,
        done=done,
        end=end,
    )


def end_of(side: Line) -> IntervalEnd:
    """Find one end by Newton's method on √(2·rise), which is straight for a normal likelihood."""
    xp, likelihood = library(side.path), side.likelihood
    zero, never = xp.zeros_like(likelihood.f), xp.full_like(likelihood.f, np.inf)
    origin = ProfilePoint(zero, likelihood.x, zero, xp.ones((), bool))
    first, usable = xp.minimum(side.guess, side.room), xp.isfinite(likelihood.f)
    start = _Bracket(
        t=first,
        inner=origin,
        outer=never,
        path=side.path,
        reach=never,
        rechecked=xp.zeros((), bool),
        solves=np.int32(0),
        done=~(usable & (first > 0)),
        end=IntervalEnd(xp.where(usable, zero, np.nan), likelihood.x, zero, origin),
    )
    return loop(lambda bracket: ~bracket.done, functools.partial(_narrowed, side), start).end


def _end(likelihood: Likelihood, label: Numbers, sign: Numbers) -> tuple[Numbers, IntervalEnd]:
    side = Line.of_side(likelihood, label, sign)
    end = end_of(side)
    return side.values_at(end.distance), end


class IntervalEnds(NamedTuple):
    lower: Numbers
    upper: Numbers
    found_lower: Numbers
    best: Numbers


def drift(likelihood: Likelihood, end: IntervalEnd, point: Numbers) -> Numbers:
    """Zero, with the first derivative of the end's distance, by the implicit function theorem."""
    xp, (landscape, x, _, _, f, unit, z) = library(point), likelihood
    crosses = end.slope != 0
    excess = landscape.value(xp.where(crosses, point, constant(x))) - f - unit * z**2 / 2
    change = xp.where(crosses & xp.isfinite(excess), excess - constant(excess), 0)
    return -change / xp.where(crosses, end.slope, 1)


def _moving(
    likelihood: Likelihood, label: Numbers, sign: Numbers, value: Numbers, end: IntervalEnd
) -> Numbers:
    """The value at an end, with its first derivative."""
    xp, box = library(sign), likelihood.box
    bound = _own(likelihood.labels == label, xp.where(sign > 0, box.upper, box.lower))
    return xp.where(value == bound, bound, value + sign * drift(likelihood, end, end.point))


def ends(likelihood: Likelihood, chosen: tuple[int, ...]) -> IntervalEnds:
    """Both ends for each chosen parameter. The others get NaN. One program serves them all."""
    xp, fixed, labels = library(likelihood.x), constant(likelihood), likelihood.labels
    wanted = np.unique(labels[..., list(chosen)])
    tasks = (
        xp.asarray(np.tile(wanted, 2)),
        xp.asarray(np.repeat([-1, 1], len(wanted)), fixed.x.dtype),
    )
    if xp is np:
        values, found = each(functools.partial(_end, fixed), *tasks)
    else:
        values, found = each(functools.partial(member_by_member, _end, fixed), *tasks)
        values = each(functools.partial(_moving, likelihood), *tasks, values, found)
    places = np.minimum(np.searchsorted(wanted, labels), len(wanted) - 1)
    lower, upper = (
        xp.where(wanted[places] == labels, v[places], np.nan) for v in values.reshape(2, -1)
    )
    lowest = jax.tree.map(lambda v: v[xp.argmin(found.lowest.rise)], found.lowest)
    # The residuals of an exact fit are rounding, and any of them may be lower.
    digits = divide(abs(fixed.x), stderr(fixed.errors)).max()
    rounding = fixed.landscape.eps * (100 * abs(fixed.f) / fixed.unit + 10 * digits)
    is_lower = lowest.rise < -_LOWER - rounding
    return IntervalEnds(lower, upper, is_lower, xp.where(is_lower, lowest.x, fixed.x))


def outline(likelihood: Likelihood, index: int) -> tuple[Numbers, Numbers, IntervalEnds]:
    """Values of one parameter that span its interval, the profile there, and the ends."""
    x, box, found = likelihood.x, likelihood.box, ends(likelihood, (index,))
    xp, at, centre = library(x), likelihood.labels == index, x[index]
    sides = xp.stack([found.lower[index], found.upper[index]]) - centre
    longest = xp.where(xp.isfinite(sides), abs(sides), 0).max()
    instead = 3 * xp.where(longest > 0, longest, xp.maximum(abs(centre), 1))
    sides = xp.where(xp.isfinite(sides), 1.3 * sides, instead * np.array([-1, 1], x.dtype))
    values = centre + sides[:, None] * np.linspace(0, 1, 40, dtype=x.dtype)[None, :]
    values = xp.clip(values, box.lower[index], box.upper[index])

    def advance(start: Numbers, value: Numbers) -> tuple[Numbers, Numbers]:
        held = likelihood.held(at, xp.where(at, value, start))
        rise = (held.f - likelihood.f) / likelihood.unit
        return xp.where(xp.isfinite(rise), held.x, start), rise

    rises = each(lambda side: scan(advance, x, side)[1], values)
    values, rises = (xp.concatenate([v[0, ::-1], v[1]]) for v in (values, rises))
    return values, rises, found
