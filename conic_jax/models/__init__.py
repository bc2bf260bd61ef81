"""Ready models, which add, subtract and multiply, and guess their own start.

The manual has their formulas, and `model.names` their parameters.

>>> import numpy as np
>>> import conic_jax as cj
>>> from conic_jax import models
>>> x = np.linspace(400, 700, 61)
>>> y = 5 - 2 * np.exp(-(((x - 589) / 12) ** 2) / 2)
>>> fit = cj.curve_fit(models.gaussian + models.constant, x, y)
>>> [round(p, 1) for p in fit.params.tolist()]
[-2.0, 589.0, 12.0, 5.0]
"""

import numbers as _numbers

from . import _shapes
from ._curve import Curve

constant = Curve(_shapes.CONSTANT)
linear = Curve(_shapes.LINEAR)
gaussian = Curve(_shapes.GAUSSIAN)
lorentzian = Curve(_shapes.LORENTZIAN)
voigt = Curve(_shapes.VOIGT)
exponential = Curve(_shapes.EXPONENTIAL)
power_law = Curve(_shapes.POWER_LAW)
logistic = Curve(_shapes.LOGISTIC)
hill = Curve(_shapes.HILL)
sine = Curve(_shapes.SINE)
damped_sine = Curve(_shapes.DAMPED_SINE)
gaussian_2d = Curve(_shapes.GAUSSIAN_2D)


def polynomial(degree: int) -> Curve:
    """The model c0 + c1·x + c2·x² + ..., up to this degree.

    >>> from conic_jax import models
    >>> models.polynomial(2).names
    ('c0', 'c1', 'c2')
    """
    if isinstance(degree, bool) or not isinstance(degree, _numbers.Integral) or degree < 0:
        raise ValueError(
            f"degree must be a whole number, zero or more, as in polynomial(2), not {degree!r}."
        )
    return Curve(_shapes.polynomial(int(degree)))


__all__ = [
    "Curve",
    "constant",
    "damped_sine",
    "exponential",
    "gaussian",
    "gaussian_2d",
    "hill",
    "linear",
    "logistic",
    "lorentzian",
    "polynomial",
    "power_law",
    "sine",
    "voigt",
]
