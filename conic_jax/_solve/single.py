"""Running one solve. An eager one compiles no more than it needs."""

import jax
import numpy as np

from .._iteration.methods import Conic
from .._numerics.context import is_eager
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
    state = driver.take_steps(settings, problem.objective, driver.begin(settings, problem)).state
    return Result.of(state, None)


def _audited(settings: Settings, objective: Objective, data: Data, result: Result) -> Result:
    objective = objective.given(data.args, data.layout)
    return driver.plain_result(driver.go_on(settings, objective, Run(result.state, None)))


def solve(settings: Settings, objective: Objective, data: Data) -> Result:
    """In an eager call with a `gtol`, the audit is compiled when a solve first needs it."""
    inputs, program = (settings, objective, data), objective.program
    if not is_eager(inputs):
        return compiled(driver.solve, program)(*inputs)
    tiny = objective.work + 10 * data.layout.size**2 <= _TINY_STEP
    tiny &= jax.default_backend() == "cpu"
    watched = settings.history or settings.handle is not None
    seldom_audited = settings.limits.gtol is not None and not objective.constraints
    if not seldom_audited or watched or not isinstance(settings.method, Conic):
        return compiled(driver.solve, program, tiny)(*inputs)
    result = compiled(_steps, program, tiny)(*inputs)
    if np.asarray(result.status) < 0:
        result = compiled(_audited, program, tiny)(*inputs, result)
    return result
