"""The full width at half maximum and the area of each ready peak."""

import math
from typing import Any

import jax
import scipy

from conic_jax._core.aliases import Numbers
from conic_jax._core.libraries import complex_from, library
from conic_jax._fit.reading.ready import Peak

_GAUSSIAN_FWHM, _GAUSSIAN_AREA = math.sqrt(8 * math.log(2)), math.sqrt(2 * math.pi)
# The first estimate of a Voigt peak's width is right to 2e-4, and each Newton step squares that.
_NEWTON_STEPS = 2


def _gaussian(height: Numbers, center: Numbers, width: Numbers) -> tuple[Numbers, Numbers]:
    return _GAUSSIAN_FWHM * width, _GAUSSIAN_AREA * height * width


def _lorentzian(height: Numbers, center: Numbers, width: Numbers) -> tuple[Numbers, Numbers]:
    return 2 * width, math.pi * height * width


def _voigt(
    height: Numbers, center: Numbers, sigma: Numbers, gamma: Numbers
) -> tuple[Numbers, Numbers]:
    xp = library(sigma, gamma)
    wofz = (jax.scipy if xp is jax.numpy else scipy).special.wofz
    # Far below gamma, sigma changes no digit, and the slope of the Faddeeva function would cancel.
    unit = math.sqrt(2) * xp.maximum(sigma, gamma * float(xp.finfo(sigma.dtype).eps) ** 0.3)
    top = wofz(complex_from(0 * gamma, gamma / unit)).real
    # Olivero and Longbothum's formula (J. Quant. Spectrosc. Radiat. Transfer 17, 1977).
    half = 0.5346 * gamma + xp.sqrt(0.2166 * gamma**2 + math.log(2) * unit**2)
    for _ in range(_NEWTON_STEPS):
        z = complex_from(half / unit, gamma / unit)
        value = wofz(z)
        half = half + unit * (value.real - top / 2) / (2 * (z * value).real)
    return 2 * half, math.sqrt(math.pi) * height * unit / top


_MEASURES: dict[str, Any] = {"gaussian": _gaussian, "lorentzian": _lorentzian, "voigt": _voigt}
SHAPES = frozenset(_MEASURES)


def labels(peaks: tuple[Peak, ...]) -> list[str]:
    """Each measure is numbered as its peak's height is."""
    return [v.names[0].replace("height", name) for v in peaks for name in ("fwhm", "area")]


def measures(peaks: tuple[Peak, ...], /, **named: Numbers) -> Numbers:
    each = [v for shape, names in peaks for v in _MEASURES[shape](*(named[k] for k in names))]
    return library(*each).stack(each)
