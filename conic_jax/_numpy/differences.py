"""A Jacobian by central differences, with each step fitted to the function's scale and noise."""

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

Function = Callable[[np.ndarray], np.ndarray]


class _Estimate(NamedTuple):
    slope: np.ndarray
    doubt: float
    step: float


class _Axis(NamedTuple):
    """The function along one variable, which may move by `down` to `up`."""

    function: Callable[[float], tuple[float, np.ndarray]]
    centre: np.ndarray
    down: float
    up: float
    eps: float

    def estimate(self, step: float) -> _Estimate:
        """From a parabola through three points. At a bound or an edge they lie to one side."""
        step = min(step, max(self.up, -self.down) / 2)
        for moves in (-step, step), (step, 2 * step), (-step, -2 * step):
            if min(moves) < self.down or max(moves) > self.up:
                continue
            (a, first), (b, second) = map(self.function, moves)
            near, far = (first - self.centre) / a, (second - self.centre) / b
            if np.isfinite(near + far)[np.isfinite(self.centre)].all():
                slope = near + (near - far) * (a / (b - a))
                rounding = self.eps * _size(self.centre) / step
                return _Estimate(
                    slope, np.fmin((_size(near - far) + rounding) / _size(slope), np.inf), step
                )
        return _Estimate(np.full_like(self.centre, np.nan), np.nan, step)

    def search(self, step: float) -> _Estimate:
        """Try shorter steps while they help, and otherwise longer ones."""
        if self.up == self.down:
            return _Estimate(np.zeros_like(self.centre), 0.0, step)
        best = first = self.estimate(step)
        for factor in 1 / _FACTOR, _FACTOR:
            for tries in range(1, _MOST_TRIES + 1):
                if best.doubt <= _STRAIGHT:
                    return best
                new = self.estimate(step * factor**tries)
                # A step that changes nothing is too short, and one that finds no value too long.
                blind = best.doubt == new.doubt == np.inf if factor > 1 else np.isnan(best.doubt)
                if not (
                    new.doubt < best.doubt
                    or (blind and tries < _MOST_TRIES // 2 + 5 * (factor < 1))
                ):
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

    def _searched(self, function: Function, x: np.ndarray, value: np.ndarray, j: int) -> _Estimate:
        lower, upper = self._box[:, j]

        def moved(move: float) -> tuple[float, np.ndarray]:
            point = x.copy()
            point[j] = np.clip(x[j] + move, lower, upper)
            return point[j] - x[j], function(point)

        axis = _Axis(moved, value, min(lower - x[j], 0), max(upper - x[j], 0), self._eps)
        return axis.search(self._eps ** (1 / 3) * (abs(x[j]) or 1.0))

    @np.errstate(all="ignore")
    def __call__(
        self, function: Function, x: np.ndarray, value: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Jᵀ at x, where the function has this `value`, and the relative error of each row."""
        sizes, (lower, upper) = np.abs(x), self._box
        steps = self._eps ** (1 / 3) * (sizes + (x == 0)) if self._steps is None else self._steps
        steps = (sizes + steps) - sizes  # So that both neighbours are exact.
        central, moves = (x - steps >= lower) & (x + steps <= upper), np.diag(steps)
        sides = np.full((2, x.size, value.size), np.nan)
        for j in np.flatnonzero(central):
            sides[0, j], sides[1, j] = (
                function(x + moves[j]) - value,
                function(x - moves[j]) - value,
            )
        if not (finite := np.isfinite(value)).all():  # Those points are gaps, or spoil the trial.
            sides[..., ~finite], value = 0, value[finite]
        rows = (sides[0] - sides[1]) / (2 * steps[:, None])
        slopes = np.abs(rows).max(axis=1)
        doubts = np.abs(sides[0] + sides[1]).max(axis=1) / (steps * slopes)
        # Rounding goes with the terms that make up the values, which may be the larger.
        terms = np.fmax.reduce(np.abs(value), initial=0) + np.fmax.reduce(sizes * slopes, initial=0)
        roundings = self._eps * terms / (steps * slopes)
        for j in np.flatnonzero(~(doubts + roundings <= _STRAIGHT)):
            whole = np.full(finite.shape, np.nan)
            whole[finite] = value
            rows[j], doubts[j], steps[j] = self._searched(function, x, whole, int(j))
            roundings[j] = self._eps * terms / (steps[j] * _size(rows[j]))
        growth = np.fmin(np.fmax(np.cbrt(roundings / doubts**2), 1), _MOST_GROWTH)
        self._steps = np.maximum(np.minimum(growth * steps, _LONGEST_STEP * sizes), steps)
        return rows, np.fmin(doubts**2 + roundings, _WORST_PRECISION)
