"""Values to try for a shape's nonlinear parameters. All follow x, and so have its units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from conic_jax._core.libraries import library

# Peaks and steps are tried at widths of 1/2, 1/4, ... of the points, each a width apart.
_LEVELS, _LEVELS_IN_A_PLANE = 6, 3
# A broad peak is much like a dip beside it, so at these widths the centres are so many instead.
_BROAD, _BROAD_CENTRES = (0.5, 0.35, 0.25, 0.18, 0.125), 21
# At the largest residual they are tried down to this many halvings.
_FINEST = 12
# Time constants run from the first spacing of x to this multiple of its range, in so many steps.
_LONGEST_TIME, _TIMES = 20.0, 20
# The periodogram has so many bins for each point, and for each cycle over the range of x.
_BINS_A_POINT, _BINS_A_CYCLE = 4, 4
# Its strongest bins are tried, and these few cycles, at which it is too coarse a guide.
_STRONGEST, _FEW_CYCLES = 12, np.linspace(0.25, 3, 12)
# The decay of an oscillation over the range of x, in units of its time constant.
_DECAYS = np.array([0.0, 1, 3, 8, 20])
# With equal Gaussian and Lorentzian parts, each takes this much of a Voigt peak's width.
_VOIGT_PART = 0.6
_EXPONENTS = np.array([v for v in np.arange(-4, 6.1, 0.25) if v != 0])


class Axis:
    """One independent variable, flat. Places along it are counted in its distinct values."""

    def __init__(self, x: Array) -> None:
        self.xp = library(x)
        self.x, self._sorted = x, self.xp.sort(x)
        steps = self.xp.diff(self._sorted, prepend=self._sorted[:1]) > 0
        self._ranks = self.xp.cumsum(steps.astype(self.xp.int32)).astype(x.dtype)
        self.intervals = self.xp.maximum(self._ranks[-1], 1)
        self.first = self._sorted[0]
        self.span = self.xp.where(self._sorted[-1] > self.first, self._sorted[-1] - self.first, 1)

    def numbers(self, values: np.ndarray) -> Array:
        return self.xp.asarray(values, self.x.dtype)

    def at(self, fractions: Array) -> Array:
        return self.xp.interp(fractions * self.intervals, self._ranks, self._sorted)

    def fraction_of(self, point: Array) -> Array:
        return self.xp.interp(self.x[point], self._sorted, self._ranks) / self.intervals

    def bumps(self, fractions: Array, widths: Array) -> tuple[Array, Array]:
        """The centres and widths in x. None is so narrow as to cover one point alone."""
        widths = self.xp.maximum(widths, 0.7 / self.intervals)
        low = self.xp.maximum(fractions - widths, 0)
        high = self.xp.minimum(fractions + widths, 1)
        return self.at(fractions), (self.at(high) - self.at(low)) * widths / (high - low)


class Candidates(NamedTuple):
    """Functions that give a row of values for each nonlinear parameter, for one curve.

    The `common` values follow x alone, so a batch that shares its x evaluates them once. A curve's
    `own` follow its residuals too.
    """

    common: Callable[[list[Axis]], Array]
    own: Callable[[list[Axis], Array], Array] | None = None


def _rows(*values: Array) -> Array:
    xp = library(*values)
    return xp.stack(xp.broadcast_arrays(*values)).reshape(len(values), -1)


def _levels(levels: int) -> np.ndarray:
    """Rows of a place and a width, as fractions."""
    return np.array([(i / 2**k, 2.0**-k) for k in range(1, levels + 1) for i in range(2**k + 1)])


def _at_largest(axis: Axis, residuals: Array) -> tuple[Array, Array]:
    widths = axis.numbers(2.0 ** -np.arange(2, _FINEST + 1))
    return axis.bumps(axis.fraction_of(axis.xp.argmax(abs(residuals))) + 0 * widths, widths)


def _peaks(axes: list[Axis]) -> Array:
    broad = [(place, width) for width in _BROAD for place in np.linspace(0, 1, _BROAD_CENTRES)]
    narrow = [row for row in _levels(_LEVELS) if row[1] < min(_BROAD)]
    return _rows(*axes[0].bumps(*axes[0].numbers(np.array(broad + narrow).T)))


def _own_peaks(axes: list[Axis], residuals: Array) -> Array:
    centres, widths = zip(*(_at_largest(axis, residuals) for axis in axes), strict=True)
    return _rows(*centres, *widths)


def _as_voigt(peaks: Array) -> Array:
    return _rows(peaks[0], _VOIGT_PART * peaks[1], _VOIGT_PART * peaks[1])


def _spots(axes: list[Axis]) -> Array:
    line = _levels(_LEVELS_IN_A_PLANE)
    grid = np.array([(u, v, w) for u, w in line for v, same in line if same == w])
    x, y = (axis.bumps(*axis.numbers(grid[:, [k, 2]].T)) for k, axis in enumerate(axes))
    return _rows(x[0], y[0], x[1], y[1])


def _steps(axis: Axis) -> tuple[Array, Array]:
    """Centres and rates. Rising ones come first, and so win a tie."""
    centres, widths = axis.bumps(*axis.numbers(_levels(_LEVELS - 1).T))
    return axis.xp.tile(centres, 2), axis.xp.concatenate([2 / widths, -2 / widths])


def _steps_in_log(axes: list[Axis]) -> Array:
    x, xp = axes[0].x, axes[0].xp
    centres, rates = _steps(Axis(xp.log(xp.where(x > 0, x, x.max()))))
    return _rows(xp.exp(centres), rates)


def _rates(axes: list[Axis]) -> Array:
    (axis,) = axes
    powers = axis.numbers(np.linspace(0, 1, _TIMES))
    ends = (
        axis.at(1 / axis.intervals) - axis.first,
        axis.at(1 + 0 * axis.span) - axis.at(1 - 1 / axis.intervals),
    )
    falling, rising = ((_LONGEST_TIME * axis.span) ** (powers - 1) * end**-powers for end in ends)
    return _rows(axis.xp.concatenate([falling, -rising]))


def _strongest_cycles(axis: Axis, residuals: Array) -> Array:
    """From a periodogram of the residuals on an even grid, up to half a cycle for each point."""
    xp, bins = axis.xp, _BINS_A_POINT * residuals.size
    places = xp.clip(xp.round((axis.x - axis.first) / axis.span * bins).astype(np.int32), 0, bins)
    length = {"minlength" if xp is np else "length": _BINS_A_CYCLE * bins}
    even = xp.bincount(places, residuals, **length)
    power = abs(xp.fft.rfft(even))[: _BINS_A_CYCLE * residuals.size // 2 + 1]
    cycles = axis.numbers(np.arange(power.size) / _BINS_A_CYCLE)
    power = xp.where((cycles > 0) & (cycles < axis.intervals / 2), power, -1)
    most = min(_STRONGEST, power.size)
    return cycles[np.argsort(-power, stable=True)[:most] if xp is np else lax.top_k(power, most)[1]]


def _low_frequencies(axes: list[Axis]) -> Array:
    (axis,) = axes
    cycles = axis.xp.minimum(axis.numbers(_FEW_CYCLES), axis.intervals / 2)
    return _rows(2 * np.pi / axis.span * cycles)


def _own_frequencies(axes: list[Axis], residuals: Array) -> Array:
    return _rows(2 * np.pi / axes[0].span * _strongest_cycles(axes[0], residuals))


def _damped(frequencies: Array, axis: Axis) -> Array:
    return _rows(frequencies.T, axis.numbers(_DECAYS)[None, :] / axis.span)


PEAKS = Candidates(_peaks, _own_peaks)
VOIGT_PEAKS = Candidates(
    lambda axes: _as_voigt(_peaks(axes)), lambda axes, left: _as_voigt(_own_peaks(axes, left))
)
SPOTS = Candidates(_spots, _own_peaks)
STEPS = Candidates(lambda axes: _rows(*_steps(axes[0])))
STEPS_IN_LOG = Candidates(_steps_in_log)
RATES = Candidates(_rates)
EXPONENTS = Candidates(lambda axes: _rows(axes[0].numbers(_EXPONENTS)))
FREQUENCIES = Candidates(_low_frequencies, _own_frequencies)
DAMPED_FREQUENCIES = Candidates(
    lambda axes: _damped(_low_frequencies(axes), axes[0]),
    lambda axes, left: _damped(_own_frequencies(axes, left), axes[0]),
)
