"""Fitting each row with the shared parameters held, and what that says about those."""

import dataclasses
from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._api.batch import read_batch
from ..._api.least_squares import squares_settings
from ..._api.members import read_plan
from ..._batch import running
from ..._batch.members import Members
from ..._batch.plan import Plan
from ..._iteration.status import Status
from ..._iteration.stop import parts
from ..._numerics.aliases import EitherArray
from ..._numerics.factoring import column_lengths, joined_factor, square_factor
from ..._numerics.linalg import all_finite, combine, count, dot, times
from ..._problem.bounds import Sides
from ..._problem.box import Box, movable
from ..._problem.objective import Objective
from ..._problem.squares import SumOfTerms
from ..._solve.posing import Functions, Problem
from ..._solve.result import Result
from ..._solve.settings import Settings, Start
from ..errors.estimate import EstimateErrors, MeasureErrors, Measures
from ..errors.joint import Row
from ..posing.elimination import eliminate
from ..posing.terms import terms
from ..reading.call import Task
from .run import RunOptions

# A row with one of these takes no part in the joint fit.
_UNUSABLE = Status.TOO_FEW_POINTS, Status.NONFINITE_START, Status.INVALID_BOUNDS


class _Linearised(NamedTuple):
    """Factors of JᵀJ with the weights of the steps and of the errors, g, and the data's square."""

    factor: Array
    error_factor: Array | None
    g: Array
    height: Array


def _linearised(block: SumOfTerms, x: Array) -> _Linearised:
    rows, found = block.rows(x), block.terms(x)
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    factor, other = square_factor(rows * found.weights[None, :]), None
    if found.loss == "robust":
        other = square_factor(rows * found.error_weights[None, :])
    height = jnp.sum((found.weights * cast(Array, found.data)) ** 2)
    return _Linearised(factor, other, times(rows, found.slopes), height)


def _joined(a: _Linearised, b: _Linearised) -> _Linearised:
    other = None
    if a.error_factor is not None and b.error_factor is not None:
        other = joined_factor(a.error_factor, b.error_factor)
    return _Linearised(joined_factor(a.factor, b.factor), other, a.g + b.g, a.height + b.height)


@dataclasses.dataclass(frozen=True)
class _Elimination(MeasureErrors):
    """The postprocessor that eliminates a row's own parameters, while its data are in the cache."""

    def present(self, problem: Problem, result: Result, measures: Measures) -> Row:
        objective, box, (x,) = (
            cast(SumOfTerms, problem.objective),
            cast(Box, problem.box),
            result._x,
        )
        R, for_errors, g, height = objective.fold(lambda block: _linearised(block, x), _joined)
        shared, estimate = (
            self.options.shared,
            EstimateErrors(self.options).present(problem, result, measures),
        )
        status, free = estimate.status, measures.seen & ~box.binding(x, g)
        explained, remainder = eliminate(R, free, shared, objective.eps)
        # J says how the row's minimum moves only if that is a plain one.
        plain = (status == Status.SUCCESS.value) & (count(measures.errors.undetermined) == 0)
        explained = jnp.where(plain & all_finite(explained), explained, 0)
        slope = g[np.array(shared)] - combine(jnp.where(free, g, 0), explained)
        usable = all_finite(slope + result.fun) & all_finite(remainder)
        for code in _UNUSABLE:
            usable &= status != code.value
        moved = column_lengths(R) * x
        return Row(
            x=x,
            f=result.fun,
            g=g,
            slope=slope,
            explained=explained,
            remainder=remainder,
            factor=R if for_errors is None else for_errors,
            lost=movable(box, x) & ~measures.seen,
            rounding=objective.eps**2 * (height + dot(moved, moved)),
            points=measures.points,
            rank=measures.rank,
            status=status,
            cause=parts(result._rest.unpack())[2].cause,
            nfev=estimate.nfev,
            usable=usable,
        )


class RowFits(NamedTuple):
    """The batch of a task's rows, read once and then solved many times."""

    settings: Settings
    functions: Functions
    objective: Objective
    members: Members
    plan: Plan

    @classmethod
    def of(cls, task: Task, run: RunOptions) -> "RowFits":
        settings = squares_settings(None, run.maxiter, False, _Elimination(task.model.options))
        blank = np.zeros((len(task.points.y), task.start.shape[-1]), task.start.dtype)
        inputs = terms, blank, (task.points, task.model), (0, task.axes, None), None, (blank, blank)
        batch = read_batch(settings, *inputs)
        return cls(settings, *batch, read_plan(run.schedule, run.lanes, settings, *batch[1:]))

    def solve(self, start: EitherArray, lower: EitherArray, upper: EitherArray) -> Row:
        data = self.members.data
        x0 = Start([cast(Array, start)], data.layout)
        members = replace(self.members, data=data._replace(x0=x0, sides=Sides([lower], [upper])))
        return cast(Row, running.solve(*self[:3], members, self.plan, False, None))
