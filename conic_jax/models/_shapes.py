"""The basic curves: each one's function, and what a guess needs to know of its parameters."""

import dataclasses
import enum
import functools
import inspect
from collections.abc import Callable
from types import ModuleType

import jax
import numpy as np
import scipy
from jax import Array

from conic_jax._core.aliases import EitherArray, XData
from conic_jax._core.libraries import complex_from, library
from conic_jax._fit.reading.parameters import signature_of

from . import _candidates as candidates
from ._candidates import Candidates


class Role(enum.Enum):
    """What a parameter does. The curve is linear in the amplitudes, or in amplitude and phase."""

    AMPLITUDE = enum.auto()
    PHASE = enum.auto()
    CENTRE = enum.auto()
    WIDTH = enum.auto()
    POSITIVE = enum.auto()
    RATE = enum.auto()
    FREQUENCY = enum.auto()
    OWN = enum.auto()  # A parameter of the user's own function, which is not guessed.


@dataclasses.dataclass(frozen=True)
class Shape:
    """`candidates` are for the nonlinear parameters. `variables` counts those of x."""

    name: str
    function: Callable[..., Array]
    names: tuple[str, ...]
    roles: tuple[Role, ...]
    candidates: Candidates | None
    variables: int = 1
    is_negated: bool = False

    def __hash__(self) -> int:
        return hash(self.name)

    @functools.cached_property
    def is_own(self) -> bool:
        return Role.OWN in self.roles

    def signed(self, values: Array) -> Array:
        return -values if self.is_negated else values

    def places(self, *roles: Role) -> tuple[int, ...]:
        return tuple(i for i, role in enumerate(self.roles) if role in roles)

    @property
    def linear(self) -> tuple[int, ...]:
        return self.places(Role.AMPLITUDE, Role.PHASE)

    @property
    def nonlinear(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.roles)) if i not in self.linear)

    def parameters(self, coefficients: Array, nonlinear: Array) -> Array:
        """Those of the curve that is this combination of `basis`."""
        xp = library(coefficients)
        if self.is_own:
            return xp.broadcast_to(nonlinear, (len(nonlinear), coefficients.shape[-1]))
        if Role.PHASE in self.roles:
            coefficients = xp.stack([xp.hypot(*coefficients), xp.arctan2(*coefficients[::-1])])
        return xp.concatenate([coefficients, nonlinear])[np.argsort(self.linear + self.nonlinear)]

    def basis(self, x: XData, nonlinear: Array) -> Array:
        """The curves of each linear parameter in turn.

        `nonlinear` has axes over parameters, curves and any candidates. x has curves and points.
        """
        units = [(1, 0), (1, np.pi / 2)] if Role.PHASE in self.roles else np.eye(len(self.linear))
        xp, order = library(nonlinear), np.argsort(self.linear + self.nonlinear)
        x = jax.tree.map(lambda v: v[:, None] if nonlinear.ndim > 2 else v, x)
        each = ([*map(float, unit), *nonlinear[..., None]] for unit in units)
        return self.signed(xp.stack([self.function(x, *(p[i] for i in order)) for p in each]))


def _special(x: Array) -> ModuleType:
    return scipy.special if library(x) is np else jax.scipy.special


def _shape(roles: str, tried: Candidates | None = None, variables: int = 1) -> Callable[..., Shape]:
    def made(function: Callable[..., Array]) -> Shape:
        names = tuple(inspect.signature(function).parameters)[1:]
        each = tuple(Role[role] for role in roles.upper().split())
        name = function.__name__.removeprefix("_")
        return Shape(name, function, names, each, tried, variables)

    return made


def _constant(x: XData, offset: Array) -> Array:
    return offset + library(x).zeros_like(x)


def _linear(x: Array, slope: Array, intercept: Array) -> Array:
    return slope * x + intercept


def _polynomial(x: Array, *coefficients: Array) -> Array:
    value = library(x).zeros_like(x)
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value


def _gaussian(x: Array, height: Array, center: Array, width: Array) -> Array:
    return height * library(x).exp(-(((x - center) * (1 / width)) ** 2) / 2)


def _lorentzian(x: Array, height: Array, center: Array, width: Array) -> Array:
    return height / (1 + ((x - center) * (1 / width)) ** 2)


def _voigt(x: Array, height: Array, center: Array, sigma: Array, gamma: Array) -> Array:
    def profile(distance: EitherArray) -> Array:
        parts = library(x).broadcast_arrays(distance / (2**0.5 * sigma), gamma / (2**0.5 * sigma))
        return _special(x).wofz(complex_from(*parts)).real

    return height * profile(x - center) / profile(np.zeros((), x.dtype))


def _exponential(x: Array, height: Array, rate: Array) -> Array:
    return height * library(x).exp(-rate * x)


def _power_law(x: Array, factor: Array, exponent: Array) -> Array:
    return factor * x**exponent


def _logistic(x: Array, height: Array, center: Array, rate: Array) -> Array:
    return height * _special(x).expit(rate * (x - center))


def _hill(x: Array, height: Array, half: Array, exponent: Array) -> Array:
    # The limit at x = 0 is written out, so that the slopes there are zero.
    xp = library(x)
    share = _special(x).expit(exponent * (xp.log(xp.where(x == 0, 1, x)) - xp.log(half)))
    return height * xp.where(x == 0, xp.asarray(exponent < 0, x.dtype), share)


def _sine(x: Array, amplitude: Array, frequency: Array, phase: Array) -> Array:
    return amplitude * library(x).sin(frequency * x + phase)


def _damped_sine(x: Array, amplitude: Array, frequency: Array, phase: Array, rate: Array) -> Array:
    return _sine(x, amplitude, frequency, phase) * library(x).exp(-rate * x)


def _gaussian_2d(
    x: XData, height: Array, center_x: Array, center_y: Array, width_x: Array, width_y: Array
) -> Array:
    u, v = (x[0] - center_x) * (1 / width_x), (x[1] - center_y) * (1 / width_y)
    return height * library(u).exp(-(u**2 + v**2) / 2)


def own(function: Callable[..., Array]) -> Shape:
    """The user's function as a shape. It takes whichever x the other shapes do."""
    name, signature = getattr(function, "__name__", ""), signature_of(function)
    given = list(signature.parameters.values()) if signature else []
    names = tuple(v.name for v in given if v.kind <= v.POSITIONAL_OR_KEYWORD)[1:]
    if not names or "x" in names or any(v.kind == v.VAR_POSITIONAL for v in given):
        raise TypeError(
            f"{function!r} cannot be a part of a model. Write it as f(x, a, b), with a name for "
            "each parameter that is not x."
        )
    name = name if name.isidentifier() else "function"
    return Shape(name, function, names, (Role.OWN,) * len(names), None, variables=0)


def polynomial(degree: int) -> Shape:
    names = tuple(f"c{k}" for k in range(degree + 1))
    return Shape(f"polynomial({degree})", _polynomial, names, (Role.AMPLITUDE,) * len(names), None)


CONSTANT = _shape("amplitude", variables=0)(_constant)
LINEAR = _shape("amplitude amplitude")(_linear)
GAUSSIAN = _shape("amplitude centre width", candidates.PEAKS)(_gaussian)
LORENTZIAN = _shape("amplitude centre width", candidates.PEAKS)(_lorentzian)
VOIGT = _shape("amplitude centre width width", candidates.VOIGT_PEAKS)(_voigt)
EXPONENTIAL = _shape("amplitude rate", candidates.RATES)(_exponential)
POWER_LAW = _shape("amplitude rate", candidates.EXPONENTS)(_power_law)
LOGISTIC = _shape("amplitude centre rate", candidates.STEPS)(_logistic)
HILL = _shape("amplitude positive rate", candidates.STEPS_IN_LOG)(_hill)
SINE = _shape("amplitude frequency phase", candidates.FREQUENCIES)(_sine)
DAMPED_SINE = _shape("amplitude frequency phase rate", candidates.DAMPED_FREQUENCIES)(_damped_sine)
GAUSSIAN_2D = _shape("amplitude centre centre width width", candidates.SPOTS, 2)(_gaussian_2d)
