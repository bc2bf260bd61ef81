"""A minimiser for smooth functions in JAX, built on a conic trust-region method.

>>> import conic_jax as cj
>>> round(float(cj.minimize(lambda x: (x - 3) ** 2, 0.0).x), 4)
3.0
"""

from . import subproblem
from ._api.batch import minimize_batch
from ._api.constraints import Constraint
from ._api.least_squares import least_squares, least_squares_batch
from ._api.minimize import init, minimize, step
from ._api.multistart import multistart
from ._batch.minima import Minima, MultistartResult
from ._fitting.curve_fit import curve_fit, curve_fit_batch
from ._fitting.errors.intervals import Intervals, profile_intervals
from ._fitting.errors.uncertainty import Uncertainty, uncertainty
from ._fitting.results.fit import Fit
from ._iteration.methods import ADCTR, DCTR, Conic
from ._iteration.state import State, StepInfo
from ._iteration.status import Status
from ._solve.history import History
from ._solve.result import Result
from ._squares.result import LeastSquaresResult
from .subproblem._model import StepKind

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
    "init",
    "least_squares",
    "least_squares_batch",
    "minimize",
    "minimize_batch",
    "multistart",
    "profile_intervals",
    "step",
    "subproblem",
    "uncertainty",
]
