"""The profile of a likelihood: its least value with one parameter held, and where that rises."""

import functools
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

    `slope` is that of f at the `point` beside the end, or zero unless the profile crosses there.
    """

    value: Numbers
    point: Numbers
    slope: Numbers
    lowest: ProfilePoint


class _Bracket(NamedTuple):
    """The end lies beyond `inner` and before `outer`. A step is at most `reach` long."""

    t: Numbers
    inner: ProfilePoint
    outer: Numbers
    path: Numbers
    reach: Numbers
    rechecked: Numbers
    solves: Numbers
    done: Numbers
    end: IntervalEnd


def _end(likelihood: Likelihood, label: Numbers, sign: Numbers) -> IntervalEnd:
    """Newton's method on √(2·rise), which is straight for a normal likelihood, in a bracket."""
    xp, (landscape, x, box, errors, f, unit, z) = library(sign), likelihood
    at, eps, target = likelihood.labels == label, landscape.eps, z * z / 2
    own = functools.partial(_own, at)
    centre, bound = own(x), xp.where(sign > 0, own(box.upper), own(box.lower))
    room, guess, noise = abs(bound - centre), z * own(stderr(errors)), eps * abs(f) / unit
    guess = xp.where(guess < np.inf, guess, xp.maximum(abs(centre), 1))

    def place(t: Numbers) -> Numbers:
        return xp.where(t >= room, bound, centre + sign * t)

    def advance(search: _Bracket) -> _Bracket:
        t, inner, outer, path, reach = search[:5]
        state = likelihood.held(
            at, xp.where(at, place(t), box.project(inner.x + (t - inner.t) * path))
        )
        solved, slope = state.solved, sign * own(state.g) / unit
        point = ProfilePoint(t, state.x, (state.f - f) / unit, solved)
        # A solve that failed can show a point to be inside, but not to be outside.
        inside = point.rise < target
        known, root = solved | inside, xp.sqrt(2 * xp.maximum(point.rise, 0))
        newton = t + (z - root) * root * divide(1.0, slope, np.nan)
        crossed = solved & (abs(root - z) <= xp.maximum(_NEAR * z, 4 * noise / z))
        crossed &= abs(newton - t) <= xp.maximum(10 * _NEAR, 8 * noise) * t
        # Level: at this rate the end lies more than e³⁰ times as far.
        level = 30 * (point.rise - inner.rise) < (target - point.rise) * xp.log(t / inner.t)
        flat = solved & (abs(point.rise) <= _NEAR**2 + 100 * noise)
        endless = inside & xp.where(flat, t > 50 * guess, level & (t > eps**-0.4 * guess))

        path = xp.where(known & (t > inner.t), (point.x - inner.x) / (t - inner.t), path)
        # The path may have led another parameter out of its domain, so try once more without it.
        left_domain = ~xp.isfinite(state.f) & ((search.path != 0) & ~at).any()
        path = xp.where(left_domain, 0, path)
        reach = xp.where(known, 2 * reach, xp.where(left_domain, reach, (t - inner.t) / 4))
        inner, outer = choose(inside, point, inner), xp.where(solved & ~inside, t, outer)
        farthest = xp.where(t < _NEARBY * guess, _SLOWLY, _QUICKLY) * t
        ahead = xp.where(root < z / 2, farthest, xp.fmin(newton, farthest))
        trusted = (newton > inner.t) & (newton < outer) & (root < 4 * z)
        between = inner.t + (outer - inner.t) * xp.where(root < 4 * z, 0.5, 0.25)
        following = xp.where(outer < np.inf, xp.where(trusted, newton, between), ahead)
        following = xp.fmin(xp.where(known, following, t), inner.t + reach)

        fine = xp.maximum(
            _NEAR**2 * xp.where(inner.t > 0, inner.t, eps * guess), 4 * eps * abs(centre)
        )
        # A bracket that closes on no crossing may rest on a solve that found a poor local minimum.
        closed, at_edge = outer - inner.t <= fine, reach <= fine
        again = closed & ~search.rechecked
        # Beyond a wall f is not finite. If the profile is level up to it, that is overflow.
        overflow = (inner.t > 0) & (abs(search.end.slope) * inner.t < 1e-6 * unit)
        edge = xp.where(overflow, np.inf, inner.t)
        cases = (
            (crossed, newton),
            (inside & (t >= room) | endless, np.inf),
            (closed & search.rechecked | at_edge & (outer - inner.t <= _NEAR * inner.t), inner.t),
            (at_edge, xp.where(xp.isfinite(state.f) | ~inner.solved, np.nan, edge)),
        )
        end = first_of(xp.full_like(t, np.nan), *cases)
        done = first_of(search.solves + 1 >= _MOST_SOLVES, *((flag, flag) for flag, _ in cases))
        slope = xp.where(done & ~crossed, 0, xp.where(known, own(state.g), search.end.slope))
        lowest = choose(point.rise < search.end.lowest.rise, point, search.end.lowest)
        return _Bracket(
            xp.minimum(xp.where(again, outer, following), room),
            inner,
            xp.where(again, np.inf, outer),
            path,
            reach,
            search.rechecked | again,
            search.solves + 1,
            done,
            IntervalEnd(place(end), point.x, slope, lowest),
        )

    zero, never, first = xp.zeros_like(f), xp.full_like(f, np.inf), xp.minimum(guess, room)
    origin = ProfilePoint(zero, x, zero, xp.ones((), bool))
    path = sign * likelihood.path(at)
    usable = xp.isfinite(f)
    end = IntervalEnd(xp.where(usable, centre, np.nan), x, zero, origin)
    flags = xp.zeros((), bool), np.int32(0), ~(usable & (first > 0))
    start = _Bracket(first, origin, never, path, never, *flags, end)
    return loop(lambda search: ~search.done, advance, start).end


class IntervalEnds(NamedTuple):
    lower: Numbers
    upper: Numbers
    found_lower: Numbers
    best: Numbers


def _moving(likelihood: Likelihood, label: Numbers, sign: Numbers, end: IntervalEnd) -> Numbers:
    """The end with its first derivative, by the implicit function theorem."""
    xp, (landscape, x, box, _, f, unit, z) = library(sign), likelihood
    excess = landscape.value(xp.where(end.slope != 0, end.point, constant(x))) - f - unit * z**2 / 2
    change = xp.where((end.slope != 0) & xp.isfinite(excess), excess - constant(excess), 0)
    bound = _own(likelihood.labels == label, xp.where(sign > 0, box.upper, box.lower))
    return xp.where(
        end.value == bound, bound, end.value - change / xp.where(end.slope != 0, end.slope, 1)
    )


def ends(likelihood: Likelihood, chosen: tuple[int, ...]) -> IntervalEnds:
    """Both ends for each chosen parameter. The others get NaN. One program serves them all."""
    xp, fixed, labels = library(likelihood.x), constant(likelihood), likelihood.labels
    wanted = np.unique(labels[..., list(chosen)])
    tasks = (
        xp.asarray(np.tile(wanted, 2)),
        xp.asarray(np.repeat([-1, 1], len(wanted)), fixed.x.dtype),
    )
    if xp is np:
        values = (found := each(functools.partial(_end, fixed), *tasks)).value
    else:
        found = each(functools.partial(member_by_member, _end, fixed), *tasks)
        values = each(functools.partial(_moving, likelihood), *tasks, found)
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
