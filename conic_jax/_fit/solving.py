"""One run of the solver on a task, or on rows that share parameters, in the user's units."""

from collections.abc import Sequence

import numpy as np

from conic_jax._calls import constrained_squares, memory
from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.context import is_eager
from conic_jax._core.libraries import concatenated, library, unless_placed
from conic_jax._core.trees import constant, is_concrete
from conic_jax._fit.reading.task import Task
from conic_jax._numpy.function import has_numpy_trace
from conic_jax._run.batches.members import Members
from conic_jax._run.squares import batch, posing, sharing, single
from conic_jax._run.squares.confirming import confirm
from conic_jax._run.squares.outcome import Found
from conic_jax._run.squares.posing import FitFunctions
from conic_jax._run.squares.problem import FitData
from conic_jax._run.squares.single import Options
from conic_jax._trace.cache import compiled

from . import tangent_errors
from .estimate import Estimate, estimate_of, joint_estimate_of
from .observed import with_observed_errors
from .sum_of_squares import of_rows, of_task


def _agreed(tasks: Sequence[Task]) -> list[Task]:
    """Start each shared parameter at the rows' median, within the bounds of all of them."""
    n, options = tasks[0].start.shape[-1], tasks[0].model.options

    def whole(parts: PyTree) -> Numbers:
        xp = library(*(parts := list(map(unless_placed, parts))))
        each = (xp.broadcast_to(v, (t.rows, n)) for v, t in zip(parts, tasks, strict=True))
        return xp.concatenate(list(each))

    sides = zip(*(task.bounds or (-np.inf, np.inf) for task in tasks), strict=True)
    start = whole([constant(task.start) for task in tasks])
    lower, upper = map(whole, sides)
    xp = library(start, lower, upper)
    shared = np.isin(np.arange(n), options.shared)[None, :]
    if bounded := tasks[0].bounds is not None:
        lower = xp.where(shared, lower.max(axis=0, keepdims=True), lower)
        upper = xp.where(shared, upper.min(axis=0, keepdims=True), upper)
        if is_concrete((lower, upper)) and np.any((lower > upper) & shared):
            raise ValueError("The rows' bounds on a shared parameter do not overlap. Widen them.")
    if any(task.start.ndim == 2 for task in tasks):
        start = xp.where(shared, xp.nanmedian(start, axis=0, keepdims=True), start)
    agreed, first = [], 0
    for task in tasks:
        rows = slice(first, first := first + len(task.points.y))
        agreed.append(
            task._replace(start=start[rows], bounds=(lower[rows], upper[rows]) if bounded else None)
        )
    return agreed


def solve_shared(tasks: Sequence[Task], options: Options) -> Estimate:
    """The joint fit, with the rows of one task after those of another. They have one unit."""
    if options.history is not False:
        raise ValueError("history cannot be combined with shared. Watch the fit with a callback.")
    parts = list(map(of_rows, _agreed(tasks)))
    of_fit = tasks[0].model.options
    found = sharing.solve(sharing.Shared.of(parts, of_fit.shared, options), options)
    return joint_estimate_of(found, parts[0][1].data.observed.unit, of_fit)


def _constrained(
    task: Task, functions: FitFunctions, data: FitData | Members, options: Options
) -> Found:
    assert task.constraints is not None
    axes = 0 if task.start.ndim == 2 else None, None
    stated = constrained_squares.Stated(task.constraints, task.start, (None,), axes, task.bounds)
    outcome = constrained_squares.solve(functions, data, stated, options)
    problem = posing.traced_problem(functions, data)
    equalities = tangent_errors.equalities(
        task.constraints, np.zeros(task.start.shape[-1], task.start.dtype)
    )
    if isinstance(data, FitData):
        at_end = compiled(tangent_errors.inverse, problem.function.program)(
            (problem, equalities), data, outcome.x
        )
    else:
        at_end = batch.for_each(tangent_errors.inverse, problem, equalities, data, outcome.x)
    return Found(outcome, at_end[1], None, at_end[0])


def solve(task: Task, options: Options, last: bool = False) -> Estimate:
    """Run the solver once, from the task's start. Only the `last` run needs the right errors."""
    functions, data = of_task(task)
    if isinstance(data, Members):
        memory.check_results(
            data, task.start.shape[-1] * (task.start.shape[-1] + 6), options.history
        )
    if task.constraints is not None:
        found = _constrained(task, functions, data, options)
    elif isinstance(data, Members):
        found = batch.solve(functions, data, options)
    else:
        found = single.solve(functions, data, options)
    if last and task.model.options.observed:
        found = with_observed_errors(functions, data, found)
    unit = (data.data if isinstance(data, Members) else data).observed.unit
    return estimate_of(found, unit, task.model.options)


def confirm_all(tasks: list[Task], parts: list[Estimate]) -> None:
    """Compare a traced NumPy model with itself at the answers, which `parts` hold in order."""
    if not has_numpy_trace(tasks[0].model.function) or not is_eager(parts):
        return
    ends, first = [(v.result.x, v.status) for v in parts], 0
    x, status = map(np.asarray, concatenated(ends) if len(ends) > 1 else ends[0])
    for task in tasks:
        rows = ... if task.rows is None else slice(first, first := first + task.rows)
        confirm(*of_task(task), x[rows], status[rows])
