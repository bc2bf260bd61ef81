"""One run of the solver on a task, with its answer in the user's units."""

import numpy as np

from ..._api import constrained_squares, memory
from ..._batch.members import Members
from ..._numerics.context import is_eager
from ..._numerics.host import concatenated
from ..._numpy.function import has_numpy_trace
from ..._solve.staging import compiled
from ..._squares import many, posing, solving
from ..._squares.confirming import confirm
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


def confirm_all(tasks: list[Task], parts: list[Estimate]) -> None:
    """`parts` has the estimate of each task, or one of all their rows."""
    if not has_numpy_trace(tasks[0].model.function) or not is_eager(parts):
        return
    ends, first = [(v.result.x, v.status) for v in parts], 0
    x, status = map(np.asarray, concatenated(ends) if len(ends) > 1 else ends[0])
    for task in tasks:
        rows = ... if task.rows is None else slice(first, first := first + task.rows)
        confirm(*of_task(task), x[rows], status[rows])
