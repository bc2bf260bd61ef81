"""Running one solve. An eager one compiles no more than it needs."""

import functools

import numpy as np

from conic_jax._core.context import is_eager
from conic_jax._core.control import while_loop
from conic_jax._problem.objective import Objective
from conic_jax._solver.methods import Conic
from conic_jax._trace.cache import compiled, is_tiny

from . import driver, passes
from .driver import Run
from .result import Result
from .settings import Data, Settings

# The minimiser's own step counts as so many operations for each entry of B.
_PER_ENTRY = 40


def _solve_as_usual(settings: Settings, objective: Objective, data: Data) -> Result:
    """The solve up to what it seldom needs: a valley, or with a `gtol` an audit."""
    problem = driver.pose(settings, objective, data)
    run = driver.begin(settings, problem)
    if settings.limits.gtol is not None:
        return driver.plain_result(driver.take_steps(settings, problem.objective, run))
    turn = functools.partial(driver.steps_and_audit, settings, problem.objective)
    return driver.plain_result(while_loop(lambda v: passes.outside_valleys(v.state), turn, run))


def _solve_the_rest(settings: Settings, objective: Objective, data: Data, result: Result) -> Result:
    objective = objective.given(data.args, data.layout)
    return driver.plain_result(driver.go_on(settings, objective, Run(result.state, None)))


def solve(settings: Settings, objective: Objective, data: Data) -> Result:
    """Solve one problem. An eager call compiles the rarer parts only if it comes to them."""
    inputs, program = (settings, objective, data), objective.program
    if not is_eager(inputs):
        return compiled(driver.solve, program)(*inputs)
    tiny = is_tiny(objective.work + _PER_ENTRY * data.layout.size**2)
    watched = settings.history or settings.handle is not None
    if objective.constraints or watched or not isinstance(settings.method, Conic):
        return compiled(driver.solve, program, tiny)(*inputs)
    result = compiled(_solve_as_usual, program, tiny)(*inputs)
    if np.asarray(result.status) < 0:
        result = compiled(_solve_the_rest, program, tiny)(*inputs, result)
    return result
