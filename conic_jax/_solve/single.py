"""Running one solve. An eager one compiles no more than it needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._iteration.methods import Conic
from .._numerics.context import is_eager
from .._numerics.control import cond
from .._problem.objective import Objective
from . import driver, passes, quick, sizes
from .driver import Run
from .postprocessing import Ending
from .result import Output, Result
from .settings import Data, Settings
from .staging import compiled

R = TypeVar("R")

# Below this many operations a step, machine code that is not optimised costs a solve less than its
# call does, and compiles in half the time.
_TINY_STEP = 2500
# The quick stage takes a few steps where other solves take dozens.
_TINY_QUICK_STEP = 20 * _TINY_STEP


def solve(settings: Settings, objective: Objective, data: Data) -> Output:
    if not is_eager((settings, objective, data)):
        return compiled(_traced, objective.program)(settings, objective, data)
    padded = sizes.padded(settings, objective, data, 1, sizes.LEAST_FOR_ONE)
    return padded.trimmed(_eager(*padded[:3]))


def _traced(settings: Settings, objective: Objective, data: Data) -> Output:
    """Both stages in one differentiable program."""
    padded = sizes.padded(settings, objective, data, 1, None)
    settings, objective, data, _ = padded
    if not quick.applies(settings, objective):
        return padded.trimmed(driver.solve(settings, objective, data))
    problem = driver.pose(settings, objective, data)
    attempt = quick.attempt(settings, problem)

    def careful() -> Ending:
        # Under vmap this branch runs for all, and those that are finished must take no steps in it.
        maxiter = jnp.where(attempt.finished, 0, settings.limits.maxiter)
        limited = replace(settings, limits=settings.limits._replace(maxiter=maxiter))
        return driver.ending(limited, problem._replace(spent=attempt.spent))

    ending = cond(attempt.finished, lambda: attempt.outcome, careful)
    return padded.trimmed(driver.delivered(settings, problem, ending))


def _attempt(settings: Settings, objective: Objective, data: Data) -> quick.Attempt:
    problem = driver.pose(settings, objective, data)
    found = quick.attempt(settings, problem)
    return found._replace(outcome=driver.presented(settings, problem, found.outcome))


def _steps(settings: Settings, objective: Objective, data: Data) -> Result:
    problem = driver.pose(settings, objective, data)
    state = driver.take_steps(settings, problem.objective, driver.begin(settings, problem)).state
    return Result.of(passes.end_if_confirmed(state._context(problem.objective), state), None)


def _audited(settings: Settings, objective: Objective, data: Data, result: Result) -> Result:
    objective = objective.given(data.args, data.layout)
    return driver.plain_result(driver.go_on(settings, objective, Run(result.state, None)))


def _postprocessed(settings: Settings, objective: Objective, data: Data, result: Result) -> Output:
    return driver.postprocessed(settings, driver.pose(settings, objective, data), result)


def _eager(settings: Settings, objective: Objective, data: Data) -> Output:
    """Each stage, and the audit, is compiled when a solve first needs it."""
    program, n, squares = objective.program, data.layout.size, settings.postprocessor is not None
    work = objective.work * (n if squares else 1) + 10 * n * n

    def run(function: Callable[..., R], *more: Result, most: int = _TINY_STEP) -> R:
        tiny = work <= most and jax.default_backend() == "cpu"
        return compiled(function, program, tiny)(settings, objective, data, *more)

    if quick.applies(settings, objective):
        attempt = cast(quick.Attempt, run(_attempt, most=_TINY_QUICK_STEP))
        if np.asarray(attempt.finished):
            return attempt.outcome
        data = data._replace(spent=attempt.spent)
    watched = settings.history or settings.handle is not None
    seldom_audited = (squares or settings.limits.gtol is not None) and not objective.constraints
    if not seldom_audited or watched or not isinstance(settings.method, Conic):
        return run(driver.solve)
    result = run(_steps)
    if np.asarray(result.status) < 0:
        result = run(_audited, result)
    return run(_postprocessed, result) if squares else result
