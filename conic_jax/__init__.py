"""A minimiser for smooth functions in JAX, built on a conic trust-region method.

>>> import conic_jax as cj
>>> round(float(cj.minimize(lambda x: (x - 3) ** 2, 0.0).x), 4)
3.0
"""

from . import subproblem
from ._batch import minimize_batch
from ._methods import ADCTR, DCTR, Conic
from ._minimize import init, minimize, step
from ._observers import History
from ._result import Result
from ._state import State, StepInfo
from ._status import Status, StepKind

__version__ = "0.1.0"

__all__ = [
    "ADCTR",
    "DCTR",
    "Conic",
    "History",
    "Result",
    "State",
    "Status",
    "StepInfo",
    "StepKind",
    "init",
    "minimize",
    "minimize_batch",
    "step",
    "subproblem",
]
