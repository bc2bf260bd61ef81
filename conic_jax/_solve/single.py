"""Running one solve. A bare one compiles no more than it needs."""

import jax
import numpy as np

from .._iteration.methods import Conic
from .._iteration.state import State
from .._numerics.context import is_bare
from .._numerics.packing import Packed
from .._problem.objective import Objective
from . import driver
from .driver import Run
from .result import Result
from .settings import Data, Settings
from .staging import compiled

# Below this many operations a step, machine code that is not optimised costs a solve less than its
# call does, and compiles in half the time.
_TINY_STEP = 2500


def _steps(settings: Settings, objective: Objective, data: Data) -> Result:
    problem = driver.pose(settings, objective, data)
    run = driver.begin(settings, problem)
    return driver.plain_result(driver.take_steps(settings, problem.objective, run))


def _rest(settings: Settings, objective: Objective, data: Data, state: Packed[State]) -> Result:
    objective = objective.given(data.args, data.layout)
    return driver.plain_result(driver.go_on(settings, objective, Run(state.unpack(), None)))


def solve(settings: Settings, objective: Objective, data: Data) -> Result:
    inputs, program, n = (settings, objective, data), objective.program, data.layout.size
    if not is_bare(inputs):
        return compiled(driver.solve, program)(*inputs)
    quick = program.work + 10 * n * n <= _TINY_STEP and jax.default_backend() == "cpu"
    watched = settings.history or settings.ticket is not None
    if settings.limits.gtol is None or watched or not isinstance(settings.method, Conic):
        return compiled(driver.solve, program, quick)(*inputs)
    # With a gtol only a stall calls the audit, so it is compiled when there is one.
    result = compiled(_steps, program, quick)(*inputs)
    if np.asarray(result.status) >= 0:
        return result
    return compiled(_rest, program, quick)(*inputs, result._state)
