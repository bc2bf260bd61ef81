"""From checked tasks to their estimate: choose the starts, solve, and confirm the answers."""

import dataclasses

import numpy as np

from conic_jax._core.aliases import ArrayInput, Key, PyTree
from conic_jax._core.libraries import concatenated
from conic_jax._fit.reading.task import Task
from conic_jax._run.squares.single import Options

from .estimate import Estimate
from .restarts import best_start
from .solving import confirm_all, solve, solve_shared


def estimated(
    tasks: list[Task],
    starts: ArrayInput | None,
    key: Key,
    run: Options,
    order: np.ndarray | None,
) -> Estimate:
    """Fit the tasks, and join their rows in this `order`."""

    def joined(parts: list[PyTree]) -> PyTree:
        return parts[0] if order is None else concatenated(parts, order)

    shared = bool(tasks[0].model.options.shared and tasks[0].rows)
    # The observers of a shared fit see the joint problem, and not the rows' search for a start.
    apart = run._replace(callback=None, history=False) if shared else run
    started = [best_start(task, starts, key, apart) for task in tasks]
    tasks = [task for task, _ in started]
    run = run if starts is None else run._replace(progress=False)
    parts = [solve_shared(tasks, run)] if shared else [solve(v, run, last=True) for v in tasks]
    confirm_all(tasks, parts)
    estimate = joined(parts)
    if all(spent is None for _, spent in started):
        return estimate
    spent = [np.zeros(len(task.points.y), np.int32) if v is None else v for task, v in started]
    result = dataclasses.replace(estimate.result, nfev=estimate.result.nfev + joined(spent))
    return estimate._replace(result=result)
