"""One run of the solver on a task, with its answer in the user's units."""

import numpy as np

from ..._api import constrained_squares, memory
from ..._batch.members import Members
from ..._solve.staging import compiled
from ..._squares import many, posing, solving
from ..._squares.outcome import Found
from ..._squares.posing import Functions
from ..._squares.problem import Data
from ..._squares.solving import Options
from ..errors import ties
from ..errors.estimate import Estimate, estimate_of
from ..posing.squares import of_task
from ..reading.call import Task


def _constrained(task: Task, functions: Functions, data: Data | Members, options: Options) -> Found:
    assert task.constraints is not None
    axes = 0 if task.start.ndim == 2 else None, None
    stated = constrained_squares.Stated(task.constraints, task.start, (None,), axes, task.bounds)
    outcome = constrained_squares.solve(functions, data, stated, options)
    problem = posing.traced_problem(functions, data)
    equalities = ties.equalities(task.constraints, np.zeros(task.start.shape[-1], task.start.dtype))
    if isinstance(data, Data):
        at_end = compiled(ties.inverse, problem.function.program)(
            (problem, equalities), data, outcome.x
        )
    else:
        at_end = many.for_each(ties.inverse, problem, equalities, data, outcome.x)
    return Found(outcome, at_end[1], None, at_end[0])


def solve(task: Task, options: Options) -> Estimate:
    functions, data = of_task(task)
    if isinstance(data, Members):
        memory.check_results(
            data, task.start.shape[-1] * (task.start.shape[-1] + 6), options.history
        )
    if task.constraints is not None:
        found = _constrained(task, functions, data, options)
    elif isinstance(data, Members):
        found = many.solve(functions, data, options)
    else:
        found = solving.solve(functions, data, options)
    unit = (data.data if isinstance(data, Members) else data).observed.unit
    return estimate_of(found, unit, task.model.options)
