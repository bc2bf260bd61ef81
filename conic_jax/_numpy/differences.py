"""Derivatives by central differences, with each step fitted to the function's scale and noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A step will do once the second difference is this fraction of the first. The error from curvature
# is then about its square, and that from noise at most the fraction itself.
_STRAIGHT = 1e-4
# Each further try changes the step by this factor.
_FACTOR, _MOST_TRIES = 30.0, 10
# Where rounding outweighs curvature, the next step is longer by up to this factor, and at most this
# fraction of its variable. A variable in which the function is linear thus gets all its digits.
_MOST_GROWTH, _LONGEST_STEP = 100.0, 0.1
# A column counts as no worse than this in deciding the rank. Beyond it the function is just noisy.
_WORST_PRECISION = 1e-7
# A scalar's slope vanishes at its minimum. There a step will do once its second difference is above
# so many roundings of the value, and below the second fraction of it.
_ABOVE_ROUNDING, _SHALLOW = 100, 1e-8
# The second differences for a Hessian are between these fractions of the value. A log likelihood
# near zero counts as the third, and is quadratic within a difference of the fourth.
_LEAST_BEND, _MOST_BEND, _LEAST_VALUE, _QUADRATIC = 1e-8, 1e-6, 1.0, 1e-3

Function = Callable[[np.ndarray], np.ndarray]


class _Slope(NamedTuple):
    slope: np.ndarray
    doubt: float
    step: float
    error: float = np.inf  # The part of the slope that is in doubt.


def _curving(bend: np.ndarray, value: np.ndarray, eps: float) -> np.ndarray | float:
    """What a scalar's second difference adds to its first, as a measure of a step."""
    if value.size != 1:
        return 0.0
    size = _size(value)
    return np.clip(2 * (bend - _ABOVE_ROUNDING * eps * size), 0, _SHALLOW * size) / _STRAIGHT


class _Line(NamedTuple):
    """The function along one variable, which may move by `down` to `up`."""

    function: Callable[[float], tuple[float, np.ndarray]]
    centre: np.ndarray
    down: float
    up: float
    eps: float

    def estimate(self, step: float) -> _Slope:
        """The slope of a parabola through three points, which at a bound lie to one side."""
        step = min(step, max(self.up, -self.down) / 2)
        for moves in (-step, step), (step, 2 * step), (-step, -2 * step):
            if min(moves) < self.down or max(moves) > self.up:
                continue
            (a, first), (b, second) = map(self.function, moves)
            near, far = (first - self.centre) / a, (second - self.centre) / b
            if np.isfinite(near + far)[np.isfinite(self.centre)].all():
                slope = near + (near - far) * (a / (b - a))
                rounding = self.eps * _size(self.centre) / step
                bend = _size(near - far)
                measure = _size(slope) + _curving(bend * step, self.centre, self.eps) / step
                error = bend + rounding
                return _Slope(slope, np.fmin(error / measure, np.inf), step, error)
        return _Slope(np.full_like(self.centre, np.nan), np.nan, step)

    def is_better(self, new: _Slope, old: _Slope) -> bool:
        """Whether the new estimate is less in doubt, and for a good reason.

        At a scalar's minimum a long step takes the cubic term for the slope, which then outgrows
        its error. A longer step is a cure for noise only, whose error it does not increase.
        """
        longer = new.step > old.step and self.centre.size == 1 and old.doubt < np.inf
        return new.doubt < old.doubt and not (longer and new.error > _FACTOR**0.5 * old.error)

    def search(self, step: float) -> _Slope:
        """Try shorter steps while they help, and otherwise longer ones."""
        if self.up == self.down:
            return _Slope(np.zeros_like(self.centre), 0.0, step)
        best = first = self.estimate(step)
        for factor in 1 / _FACTOR, _FACTOR:
            for tries in range(1, _MOST_TRIES + 1):
                if best.doubt <= _STRAIGHT:
                    return best
                new = self.estimate(step * factor**tries)
                # A step that changes nothing is too short, and one that finds no value too long.
                blind = best.doubt == new.doubt == np.inf if factor > 1 else np.isnan(best.doubt)
                hopeful = blind and tries < _MOST_TRIES // 2 + 5 * (factor < 1)
                if not (hopeful or self.is_better(new, best)):
                    break
                best = new
            if best is not first:
                break
        # A term that is added to huge values shows only at their scale.
        longest = self.eps ** (1 / 3) * _size(self.centre)
        if best.doubt == np.inf and longest > best.step:
            best = min(best, self.estimate(longest), key=lambda v: v.doubt)
        return best


def _size(v: np.ndarray) -> np.floating:
    return np.max(np.abs(v), initial=0, where=np.isfinite(v))


class Differences:
    """Jᵀ at one point after another, with steps that it keeps and adapts.

    The function is evaluated only between the rows of `box`, and its values round to `eps`.
    """

    def __init__(self, box: np.ndarray, eps: float) -> None:
        self._box, self._eps, self._steps = box, eps, None

    def _searched(self, function: Function, x: np.ndarray, value: np.ndarray, j: int) -> _Slope:
        lower, upper = self._box[:, j]

        def moved(move: float) -> tuple[float, np.ndarray]:
            point = x.copy()
            point[j] = np.clip(x[j] + move, lower, upper)
            return point[j] - x[j], function(point)

        axis = _Line(moved, value, min(lower - x[j], 0), max(upper - x[j], 0), self._eps)
        return axis.search(self._eps ** (1 / 3) * (abs(x[j]) or 1.0))

    @np.errstate(all="ignore")
    def __call__(
        self, function: Function, x: np.ndarray, value: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Jᵀ at x, where the function has this `value`, and the relative error of each row."""
        sizes, (lower, upper) = np.abs(x), self._box
        steps = self._eps ** (1 / 3) * (sizes + (x == 0)) if self._steps is None else self._steps
        steps = (sizes + steps) - sizes  # So that both neighbours are exact.
        central = (x - steps >= lower) & (x + steps <= upper)
        sides = np.full((2, x.size, value.size), np.nan)
        for j in np.flatnonzero(central):
            for side, move in enumerate((steps[j], -steps[j])):
                point = x.copy()
                point[j] += move
                sides[side, j] = function(point) - value
        if not (finite := np.isfinite(value)).all():  # Those points are gaps, or spoil the trial.
            sides[..., ~finite], value = 0, value[finite]
        rows = (sides[0] - sides[1]) / (2 * steps[:, None])
        bends = np.abs(sides[0] + sides[1]).max(axis=1)
        slopes = np.abs(rows).max(axis=1)
        measures = steps * slopes + _curving(bends, value, self._eps)
        doubts = bends / measures
        # Rounding goes with the terms that make up the values, which may be the larger.
        terms = np.fmax.reduce(np.abs(value), initial=0) + np.fmax.reduce(sizes * slopes, initial=0)
        roundings = self._eps * terms / measures
        for j in np.flatnonzero(~(doubts + roundings <= _STRAIGHT)):
            whole = np.full(finite.shape, np.nan)
            whole[finite] = value
            rows[j], doubts[j], steps[j], _ = self._searched(function, x, whole, int(j))
            roundings[j] = self._eps * terms / (steps[j] * _size(rows[j]))
        growth = np.fmin(np.fmax(np.cbrt(roundings / doubts**2), 1), _MOST_GROWTH)
        self._steps = np.maximum(np.minimum(growth * steps, _LONGEST_STEP * sizes), steps)
        return rows, np.fmin(doubts**2 + roundings, _WORST_PRECISION)


@np.errstate(all="ignore")
def hessian(
    function: Callable[[np.ndarray], float], x: np.ndarray, box: np.ndarray, eps: float
) -> np.ndarray:
    """The Hessian of a scalar function, at the nearest point with room for the differences."""
    (lower, upper), size = box, max(abs(function(x)), _LEAST_VALUE)
    steps = np.minimum(eps**0.25 * (abs(x) + (x == 0)), (upper - lower) / 2)
    least = size * max(_LEAST_BEND, eps**0.5)
    most = max(least * _MOST_BEND / _LEAST_BEND, _QUADRATIC)

    def bend(centre: np.ndarray, move: np.ndarray, value: float | None = None) -> float:
        ends = (np.clip(centre + v, lower, upper) for v in (move, -move))
        return sum(map(function, ends)) - 2 * (function(centre) if value is None else value)

    free = np.flatnonzero(steps > 0)
    for j in free:
        for _ in range(_MOST_TRIES):
            move = np.where(np.arange(x.size) == j, steps, 0)
            found = abs(bend(np.clip(x, lower + move, upper - move), move))
            if least <= found <= most:
                break
            factor = np.fmin(np.fmax(((least * most) ** 0.5 / found) ** 0.5, 1 / _FACTOR), _FACTOR)
            steps[j] = min(factor * steps[j], (upper[j] - lower[j]) / 2)
    centre, moves = np.clip(x, lower + steps, upper - steps), np.diag(steps)
    value, matrix = function(centre), np.zeros_like(moves)
    for i in free:
        matrix[i, i] = bend(centre, moves[i], value) / steps[i] ** 2
        for j in free[free < i]:
            along, across = (bend(centre, moves[i] + v, value) for v in (moves[j], -moves[j]))
            matrix[i, j] = matrix[j, i] = (along - across) / (4 * steps[i] * steps[j])
    return matrix
