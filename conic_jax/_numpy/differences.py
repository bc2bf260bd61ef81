"""A Jacobian by central differences, with each step fitted to the function's scale and noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A step will do once the second difference is this fraction of the first. The error from curvature
# is then about its square, and that from noise at most the fraction itself.
_STRAIGHT = 1e-4
# Each further try changes the step by this factor.
_FACTOR, _MOST_TRIES = 30.0, 10

Function = Callable[[np.ndarray], np.ndarray]


class _Estimate(NamedTuple):
    slope: np.ndarray
    doubt: float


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
                    slope, np.fmin((_size(near - far) + rounding) / _size(slope), np.inf)
                )
        return _Estimate(np.full_like(self.centre, np.nan), np.nan)

    def slope(self, step: float) -> np.ndarray:
        """Try shorter steps while they help, and otherwise longer ones."""
        if self.up == self.down:
            return np.zeros_like(self.centre)
        best = first = self.estimate(step)
        for factor in 1 / _FACTOR, _FACTOR:
            for tries in range(1, _MOST_TRIES + 1):
                if best.doubt <= _STRAIGHT:
                    return best.slope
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
        return best.slope


def _size(v: np.ndarray) -> np.floating:
    return np.max(np.abs(v), initial=0, where=np.isfinite(v))


def jacobian(
    function: Function, x: np.ndarray, value: np.ndarray, box: np.ndarray, eps: float
) -> np.ndarray:
    """At x, where the function has this `value`. It is evaluated only between the rows of `box`."""

    def column(j: int) -> np.ndarray:
        def moved(move: float) -> tuple[float, np.ndarray]:
            point = x.copy()
            point[j] = np.clip(x[j] + move, *box[:, j])
            return point[j] - x[j], function(point)

        axis = _Axis(moved, value, min(box[0, j] - x[j], 0), max(box[1, j] - x[j], 0), eps)
        return axis.slope(eps ** (1 / 3) * (abs(x[j]) or 1.0))

    with np.errstate(all="ignore"):
        return np.stack([column(j) for j in range(x.size)], axis=1)
