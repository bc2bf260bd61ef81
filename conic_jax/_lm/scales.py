"""The measures by which the end of a descent is judged, and what they leave in doubt."""

from typing import NamedTuple

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import choose
from conic_jax._core.libraries import library
from conic_jax._linalg.lanes import some, squared_rows

from .errors import LOOSE
from .records import Descent, End, Rules
from .rounding import least_damping, noise, rounding

# A change in the residuals shows from this fraction of their error, or so many roundings.
PROBED, ABOVE_ROUNDING = 1e-4, 100
# A parameter is in doubt if the least move that would show is above this fraction of its size.
_IN_DOUBT = 0.01
# A cost that has levelled off is at a minimum if an undamped step promises only this fraction.
STATIONARY = 1e-5
# Noise in the cost excuses a step of up to so many standard errors.
_EXCUSED = 0.3


class Scales(NamedTuple):
    """The measures of one end of a descent.

    Attributes:
        sizes: Of the parameters, in units of their typical size.
        effects: How much the residuals change if each moves by that much.
        shows: The least change in the residuals that would show.
        exact: Whether the cost is only rounding, so that nothing can be lower.
        stationary: Whether J promises no more than the noise in the cost.
        faint: The free parameters that hardly change the residuals.
        hidden: Those that the others can nearly make up for.
        singular: Those of them that the rounding of JᵀJ cannot tell from the others.
        dependent: Those that matter, but that the rounding of J cannot tell from the others.
    """

    sizes: Numbers
    effects: Numbers
    scatter: Numbers
    shows: Numbers
    noise: Numbers
    exact: Numbers
    stationary: Numbers
    faint: Numbers
    hidden: Numbers
    singular: Numbers
    dependent: Numbers

    @classmethod
    def of(cls, end: End, task: Descent, rules: Rules) -> "Scales":
        xp, (x, _, sums), free = library(end.status), end.best, task.lower < task.upper
        cost, blur = sums.cost, rounding(end, task, rules.eps)
        sizes, slack = xp.maximum(abs(x) / task.size, 1), noise(cost, blur, task, rules.eps)
        scatter = xp.sqrt(cost / task.points) if rules.scaled else 1 + 0 * cost
        shows = xp.maximum(PROBED * scatter, ABOVE_ROUNDING * xp.sqrt(blur))
        # A noisy model cannot come nearer than its jitter.
        jitter = slack + choose(end.jitter < np.inf, end.jitter, 0.0)
        excused = xp.minimum(10 * jitter, _EXCUSED**2 * cost / task.points) + 10 * blur
        exact = cost <= ABOVE_ROUNDING * blur
        stationary = exact | (end.decrement <= STATIONARY * cost + excused)

        effects = xp.sqrt(sums.columns) * sizes
        variances = 0 * sizes if end.Z is None else squared_rows(end.Z)
        inflation = variances * sums.columns
        least = choose(stationary, shows / _IN_DOUBT, scatter)
        singular = free & ~exact & (inflation * rules.eps > 1)
        hidden = singular | (free & ~exact & (variances * least**2 > sizes**2))
        dependent = (inflation * least_damping(sums, rules.eps) ** 2 > LOOSE) & (effects > shows)
        faint = free & (_IN_DOUBT * effects < shows)
        doubts = faint, hidden, singular, dependent
        return cls(sizes, effects, scatter, shows, slack, exact, stationary, *doubts)

    @property
    def any_in_doubt(self) -> Numbers:
        return some(self.faint | self.hidden)
