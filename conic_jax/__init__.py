"""A minimiser for smooth functions in JAX, built on a conic trust-region method.

>>> import conic_jax as cj
>>> round(float(cj.minimize(lambda x: (x - 3) ** 2, 0.0).x), 4)
3.0
"""

from conic_jax._api.curve_fit import curve_fit, curve_fit_batch
from conic_jax._api.density_fit import density_fit, density_fit_batch
from conic_jax._api.errors import profile_intervals, uncertainty
from conic_jax._api.least_squares import least_squares, least_squares_batch
from conic_jax._api.load import load
from conic_jax._api.minimize import init, minimize, step
from conic_jax._api.minimize_batch import minimize_batch
from conic_jax._api.multistart import multistart
from conic_jax._calls.constraints import Constraint
from conic_jax._core.status import Status
from conic_jax._results.fit import Fit
from conic_jax._run.history import History
from conic_jax._run.minimiser.minima import Minima, MultistartResult
from conic_jax._run.minimiser.result import Result
from conic_jax._run.squares.result import LeastSquaresResult
from conic_jax._solver.methods import ADCTR, DCTR, Conic
from conic_jax._solver.state import State, StepInfo
from conic_jax._stats.intervals import Intervals
from conic_jax._stats.likelihood import Uncertainty
from conic_jax.subproblem._model import StepKind

from . import subproblem

__version__ = "0.1.0"

__all__ = [
    "ADCTR",
    "DCTR",
    "Conic",
    "Constraint",
    "Fit",
    "History",
    "Intervals",
    "LeastSquaresResult",
    "Minima",
    "MultistartResult",
    "Result",
    "State",
    "Status",
    "StepInfo",
    "StepKind",
    "Uncertainty",
    "curve_fit",
    "curve_fit_batch",
    "density_fit",
    "density_fit_batch",
    "init",
    "least_squares",
    "least_squares_batch",
    "load",
    "minimize",
    "minimize_batch",
    "multistart",
    "profile_intervals",
    "step",
    "subproblem",
    "uncertainty",
]
