"""Running one solve. An eager one compiles no more than it needs."""

import numpy as np

from conic_jax._core.context import is_eager
from conic_jax._problem.objective import Objective
from conic_jax._solver.methods import Conic
from conic_jax._trace.cache import compiled, is_tiny

from . import driver
from .driver import Run
from .result import Result
from .settings import Data, Settings

# The minimiser's own step counts as so many operations for each entry of B.
_PER_ENTRY = 40


def _steps(settings: Settings, objective: Objective, data: Data) -> Result:
    problem = driver.pose(settings, objective, data)
    state = driver.take_steps(settings, problem.objective, driver.begin(settings, problem)).state
    return Result.of(state, None)


def _audited(settings: Settings, objective: Objective, data: Data, result: Result) -> Result:
    objective = objective.given(data.args, data.layout)
    return driver.plain_result(driver.go_on(settings, objective, Run(result.state, None)))


def solve(settings: Settings, objective: Objective, data: Data) -> Result:
    """Solve one problem. With a `gtol`, an eager call compiles the audit only if it is needed."""
    inputs, program = (settings, objective, data), objective.program
    if not is_eager(inputs):
        return compiled(driver.solve, program)(*inputs)
    tiny = is_tiny(objective.work + _PER_ENTRY * data.layout.size**2)
    watched = settings.history or settings.handle is not None
    seldom_audited = settings.limits.gtol is not None and not objective.constraints
    if not seldom_audited or watched or not isinstance(settings.method, Conic):
        return compiled(driver.solve, program, tiny)(*inputs)
    result = compiled(_steps, program, tiny)(*inputs)
    if np.asarray(result.status) < 0:
        result = compiled(_audited, program, tiny)(*inputs, result)
    return result
