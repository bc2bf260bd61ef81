"""Rows that share parameters."""

from collections.abc import Sequence

import numpy as np

from ..._numerics.aliases import Numbers, PyTree
from ..._numerics.host import library, unless_placed
from ..._numerics.trees import constant, is_concrete
from ..._squares import sharing
from ..._squares.solving import Options
from ..errors.estimate import Estimate, joint_estimate_of
from ..posing.squares import of_rows
from ..reading.call import Task


def _agreed(tasks: Sequence[Task]) -> list[Task]:
    """A shared parameter starts at the median of the rows', and keeps within the bounds of all."""
    n, options = tasks[0].start.shape[-1], tasks[0].model.options

    def whole(parts: PyTree) -> Numbers:
        xp = library(*(parts := list(map(unless_placed, parts))))
        each = (xp.broadcast_to(v, (t.rows, n)) for v, t in zip(parts, tasks, strict=True))
        return xp.concatenate(list(each))

    sides = zip(*(task.bounds or (-np.inf, np.inf) for task in tasks), strict=True)
    start, (lower, upper) = whole([constant(task.start) for task in tasks]), map(whole, sides)
    xp, shared = library(start, lower, upper), np.isin(np.arange(n), options.shared)[None, :]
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
