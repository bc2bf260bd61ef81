"""The profile of a likelihood: its least value with one parameter held, and where that rises."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._curvature.dense import Dense
from ..._iteration.loop import Limits
from ..._iteration.methods import Conic, GaussNewton
from ..._iteration.state import State
from ..._iteration.status import Status
from ..._iteration.stop import parts
from ..._numerics.control import member_by_member, select, while_loop
from ..._numerics.linalg import combine, count, divide, dot, times
from ..._problem.box import Box
from ..._problem.squares import SumOfTerms
from ..._solve import driver
from ..._solve.posing import Problem
from ..._solve.settings import Settings
from .covariance import Errors, stderr

_MOST_STEPS, _MOST_SOLVES = 1000, 150
# The last Newton step is taken unchecked from this near, which leaves an error of its square.
_NEAR = 1e-3
# Steps grow slowly up to so many first guesses out, lest they pass over a lower minimum.
_SLOWLY, _NEARBY, _QUICKLY = 1.4, 8.0, 4.0
# A fall in the negative log likelihood that counts as a lower minimum.
_LOWER = 1e-3


class Likelihood(NamedTuple):
    """A minimum of f, which is `unit` times a negative log likelihood, with its `errors`.

    An interval ends where √(2 × the rise in that) reaches `sigmas`.
    """

    problem: Problem
    f: Array
    errors: Errors
    unit: Array
    sigmas: Array

    @property
    def box(self) -> Box:
        far = jnp.full_like(self.problem.x, jnp.inf)
        return self.problem.box or Box(-far, far)

    def held(self, at: Array, start: Array) -> State:
        """Minimise from `start`, with the parameter `at` staying there."""
        objective, box = self.problem.objective, self.box
        method = GaussNewton() if isinstance(objective, SumOfTerms) else Conic("dense")
        settings = Settings(Limits(None, jnp.int32(_MOST_STEPS)), None, method, False, False, None)
        box = Box(*(jnp.where(at, start, side) for side in box))
        run = driver.begin(settings, self.problem._replace(x=start, box=box))
        state, model = run.state, parts(run.state)[0]
        if isinstance(model.metric, Dense):
            whole = count(self.errors.undetermined) == 0
            root = self.errors.root + jnp.diag(
                (self.box.lower == self.box.upper).astype(start.dtype)
            )
            warm = model.with_metric(Dense(root))
            state = state._replace(
                _model=warm.restarted(state._context(objective), state._point, whole)
            )
        return driver.go_on(settings, objective, run._replace(state=state)).state

    def path(self, at: Array) -> Array:
        """How the minimiser first moves with the parameter `at`."""
        root = self.errors.root
        column = times(root, at.astype(root.dtype))
        path = combine(column, root) / dot(column, column)
        return jnp.where(jnp.isfinite(path) & ~self.errors.undetermined, path, 0)


class ProfilePoint(NamedTuple):
    """A point of a profile, at the distance t from the minimum."""

    t: Array
    x: Array
    rise: Array
    solved: Array


class End(NamedTuple):
    """One end of an interval, NaN if it was not found, and the lowest point on the way there.

    `slope` is that of f at the `point` beside the end, or zero unless the profile crosses there.
    """

    value: Array
    point: Array
    slope: Array
    lowest: ProfilePoint


class _Search(NamedTuple):
    """The end lies beyond `inner` and before `outer`. A step is at most `reach` long."""

    t: Array
    inner: ProfilePoint
    outer: Array
    path: Array
    reach: Array
    rechecked: Array
    solves: Array
    done: Array
    end: End


def _end(likelihood: Likelihood, at: Array, sign: Array) -> End:
    """Newton's method on √(2·rise), which is straight for a normal likelihood, in a bracket."""
    (problem, f, errors, unit, z), box = likelihood, likelihood.box
    x, eps, target = problem.x, problem.objective.eps, z * z / 2

    def own(v: Array) -> Array:
        return jnp.sum(jnp.where(at, v, 0))

    centre, bound = own(x), jnp.where(sign > 0, own(box.upper), own(box.lower))
    room, guess, noise = jnp.abs(bound - centre), z * own(stderr(errors)), eps * jnp.abs(f) / unit
    guess = jnp.where(guess < jnp.inf, guess, jnp.maximum(jnp.abs(centre), 1))

    def place(t: Array) -> Array:
        return jnp.where(t >= room, bound, centre + sign * t)

    def advance(search: _Search) -> _Search:
        t, inner, outer, path, reach = search[:5]
        state = likelihood.held(
            at, jnp.where(at, place(t), box.project(inner.x + (t - inner.t) * path))
        )
        solved, slope = state.status == Status.SUCCESS.value, sign * own(state.g) / unit
        point = ProfilePoint(t, state.x, (state.f - f) / unit, solved)
        # A solve that failed can show a point to be inside, but not to be outside.
        inside = point.rise < target
        known, root = solved | inside, jnp.sqrt(2 * jnp.maximum(point.rise, 0))
        newton = t + (z - root) * root * divide(1.0, slope, jnp.nan)
        crossed = solved & (jnp.abs(root - z) <= jnp.maximum(_NEAR * z, 4 * noise / z))
        crossed &= jnp.abs(newton - t) <= jnp.maximum(10 * _NEAR, 8 * noise) * t
        # Level: at this rate the end lies more than e³⁰ times as far.
        level = 30 * (point.rise - inner.rise) < (target - point.rise) * jnp.log(t / inner.t)
        flat = solved & (jnp.abs(point.rise) <= _NEAR**2 + 100 * noise)
        endless = inside & jnp.where(flat, t > 50 * guess, level & (t > eps**-0.4 * guess))

        path = jnp.where(known & (t > inner.t), (point.x - inner.x) / (t - inner.t), path)
        # The path may have led another parameter out of its domain, so try once more without it.
        left_domain = ~jnp.isfinite(state.f) & (count((search.path != 0) & ~at) > 0)
        path = jnp.where(left_domain, 0, path)
        reach = jnp.where(known, 2 * reach, jnp.where(left_domain, reach, (t - inner.t) / 4))
        inner, outer = select(inside, point, inner), jnp.where(solved & ~inside, t, outer)
        farthest = jnp.where(t < _NEARBY * guess, _SLOWLY, _QUICKLY) * t
        ahead = jnp.where(root < z / 2, farthest, jnp.fmin(newton, farthest))
        trusted = (newton > inner.t) & (newton < outer) & (root < 4 * z)
        between = inner.t + (outer - inner.t) * jnp.where(root < 4 * z, 0.5, 0.25)
        following = jnp.where(outer < jnp.inf, jnp.where(trusted, newton, between), ahead)
        following = jnp.fmin(jnp.where(known, following, t), inner.t + reach)

        fine = jnp.maximum(
            _NEAR**2 * jnp.where(inner.t > 0, inner.t, eps * guess), 4 * eps * jnp.abs(centre)
        )
        # A bracket that closes on no crossing may rest on a solve that found a poor local minimum.
        closed, at_edge = outer - inner.t <= fine, reach <= fine
        again = closed & ~search.rechecked
        # Beyond a wall f is not finite. If the profile is level up to it, that is overflow.
        overflow = (inner.t > 0) & (jnp.abs(search.end.slope) * inner.t < 1e-6 * unit)
        edge = jnp.where(overflow, jnp.inf, inner.t)
        cases = (
            (crossed, newton),
            (inside & (t >= room) | endless, jnp.inf),
            (closed & search.rechecked | at_edge & (outer - inner.t <= _NEAR * inner.t), inner.t),
            (at_edge, jnp.where(jnp.isfinite(state.f) | ~inner.solved, jnp.nan, edge)),
        )
        end, done = jnp.full_like(t, jnp.nan), search.solves + 1 >= _MOST_SOLVES
        for condition, value in reversed(cases):
            end, done = jnp.where(condition, value, end), done | condition
        slope = jnp.where(done & ~crossed, 0, jnp.where(known, own(state.g), search.end.slope))
        lowest = select(point.rise < search.end.lowest.rise, point, search.end.lowest)
        return _Search(
            jnp.minimum(jnp.where(again, outer, following), room),
            inner,
            jnp.where(again, jnp.inf, outer),
            path,
            reach,
            search.rechecked | again,
            search.solves + 1,
            done,
            End(place(end), point.x, slope, lowest),
        )

    zero, never, first = jnp.zeros_like(f), jnp.full_like(f, jnp.inf), jnp.minimum(guess, room)
    origin, path, usable = (
        ProfilePoint(zero, x, zero, jnp.ones((), bool)),
        sign * likelihood.path(at),
        jnp.isfinite(f),
    )
    end = End(jnp.where(usable, centre, jnp.nan), x, zero, origin)
    flags = jnp.zeros((), bool), jnp.int32(0), ~(usable & (first > 0))
    start = _Search(first, origin, never, path, never, *flags, end)
    return while_loop(lambda search: ~search.done, advance, start).end


class Ends(NamedTuple):
    lower: Array
    upper: Array
    found_lower: Array
    best: Array


def ends(likelihood: Likelihood, chosen: tuple[int, ...]) -> Ends:
    """Both ends for each chosen parameter, as one batch. The others get NaN."""
    x, objective, box = likelihood.problem.x, likelihood.problem.objective, likelihood.box
    index = jnp.asarray(chosen * 2, jnp.int32)
    at = index[:, None] == lax.iota(jnp.int32, x.size)[None, :]
    signs = jnp.repeat(jnp.asarray([-1, 1], x.dtype), len(chosen))
    fixed = lax.stop_gradient(likelihood)
    found = jax.vmap(lambda at, sign: member_by_member(_end, fixed, at, sign))(at, signs)

    def moving(at: Array, sign: Array, end: End) -> Array:
        """The end with its first derivative, by the implicit function theorem."""
        point = jnp.where(end.slope != 0, end.point, fixed.problem.x)
        excess = objective.value(point) - likelihood.f - likelihood.unit * likelihood.sigmas**2 / 2
        change = jnp.where(
            (end.slope != 0) & jnp.isfinite(excess), excess - lax.stop_gradient(excess), 0
        )
        bound = jnp.sum(jnp.where(at, jnp.where(sign > 0, box.upper, box.lower), 0))
        crossing = end.value - change / jnp.where(end.slope != 0, end.slope, 1)
        return jnp.where(end.value == bound, bound, crossing)

    values = jax.vmap(moving)(at, signs, found).reshape(2, -1)
    lower, upper = jnp.full((2, x.size), jnp.nan, x.dtype).at[:, index[: len(chosen)]].set(values)
    lowest = jax.tree.map(lambda v: v[jnp.argmin(found.lowest.rise)], found.lowest)
    f = jnp.abs(fixed.f)
    # The residuals of an exact fit are rounding, and any of them may be lower.
    rounding = objective.eps * (
        100 * f / fixed.unit + 10 * jnp.max(divide(jnp.abs(x), stderr(fixed.errors)))
    )
    is_lower = lowest.rise < -_LOWER - rounding
    return Ends(lower, upper, is_lower, jnp.where(is_lower, lowest.x, fixed.problem.x))


def outline(likelihood: Likelihood, index: int) -> tuple[Array, Array, Ends]:
    """Values of one parameter that span its interval, the profile there, and the ends."""
    x, box, found = likelihood.problem.x, likelihood.box, ends(likelihood, (index,))
    at, centre = lax.iota(jnp.int32, x.size) == index, x[index]
    sides = jnp.stack([found.lower[index], found.upper[index]]) - centre
    longest = jnp.max(jnp.where(jnp.isfinite(sides), jnp.abs(sides), 0))
    instead = 3 * jnp.where(longest > 0, longest, jnp.maximum(jnp.abs(centre), 1))
    sides = jnp.where(jnp.isfinite(sides), 1.3 * sides, instead * jnp.array([-1, 1], x.dtype))
    values = centre + sides[:, None] * jnp.linspace(0, 1, 40, dtype=x.dtype)[None, :]
    values = jnp.clip(values, box.lower[index], box.upper[index])

    def advance(start: Array, value: Array) -> tuple[Array, Array]:
        state = likelihood.held(at, jnp.where(at, value, start))
        rise = (state.f - likelihood.f) / likelihood.unit
        return jnp.where(jnp.isfinite(rise), state.x, start), rise

    rises = lax.map(lambda side: lax.scan(advance, x, side)[1], values)
    values, rises = (jnp.concatenate([v[0, ::-1], v[1]]) for v in (values, rises))
    return values, rises, found
