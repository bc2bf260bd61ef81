"""The errors of a curve fit."""

import dataclasses
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from ..._iteration.status import Status
from ..._numerics.factoring import column_lengths, joined_factor, square_factor
from ..._numerics.linalg import combine, count, divide, dot, matmul, norm
from ..._problem.box import movable
from ..._problem.squares import SumOfTerms, Terms
from ..._solve.posing import Problem
from ..._solve.postprocessing import ABOVE_ROUNDING, PROBED, Postprocessor
from ..._solve.result import Result
from ..reading.model import FitOptions
from . import ties
from .covariance import Errors, following, from_factor, on_plateaus, stderr


class Pooled(NamedTuple):
    """Of all the rows of a shared fit together. `fitted` counts the free parameters."""

    cost: Array
    unit: Array
    points: Array
    fitted: Array
    dof: Array


class Estimate(NamedTuple):
    """A fit that is not `sound` has no scale for its errors."""

    result: Result
    errors: Errors
    stderr: Array
    dof: Array
    nfev: Array
    sound: Array
    pooled: Pooled | None = None

    @property
    def status(self) -> Array:
        return self.result.status


def variance(options: FitOptions, cost: Array, dof: Array) -> Array:
    """That of one whitened point."""
    if not options.scaled:
        return jnp.ones_like(cost)
    return jnp.where(dof > 0, 2 * cost / jnp.maximum(dof, 1).astype(cost.dtype), jnp.inf)


class Measures(NamedTuple):
    """The errors for points of unit variance. J shows the parameters that are `seen`.

    `ties` counts the independent equalities among the constraints, if there are any of those.
    """

    errors: Errors
    seen: Array
    rank: Array
    points: Array
    ties: Array | None = None


def _weighted_data(terms: Terms) -> Array:
    return terms.error_weights * cast(Array, terms.data)


def weighted_rows(block: SumOfTerms, x: Array) -> Array:
    rows = block.rows(x) * block.terms(x).error_weights[None, :]
    return jnp.where(jnp.isfinite(rows), rows, 0)


def points_of(objective: SumOfTerms, x: Array, options: FitOptions) -> Array:
    """The number of those that are present."""
    if not options.omit:
        return jnp.asarray(objective.count, jnp.int32)
    return objective.fold(lambda b: count(cast(Array, b.terms(x).present) > 0), jnp.add)


@dataclasses.dataclass(frozen=True)
class MeasureErrors(Postprocessor):
    """A postprocessor that measures the errors of a fit."""

    options: FitOptions

    def resolution(self, objective: SumOfTerms, x: Array) -> Array:
        height = jnp.sqrt(objective.total(lambda b: jnp.sum(_weighted_data(b.terms(x)) ** 2)))
        return jnp.maximum(
            ABOVE_ROUNDING * objective.eps * height, 0 if self.options.scaled else PROBED
        )

    def measure(self, problem: Problem, result: Result, root: Array | None) -> Measures:
        objective, (x,) = cast(SumOfTerms, problem.objective), result._x
        free = movable(problem.box, problem.x)
        points = points_of(objective, x, self.options)
        if root is not None:
            return Measures(Errors(root, jnp.zeros_like(free)), free, count(free), points)

        R = objective.fold(lambda b: square_factor(weighted_rows(b, x)), joined_factor)
        height = objective.fold(lambda b: norm(_weighted_data(b.terms(x))), jnp.hypot)
        # An exact fit to zeros ends at the solver's floor.
        if (stop := result._rest.unpack()._stop_state) is not None:
            height += jnp.sqrt(stop.floor) / objective.eps
        scatter = jnp.sqrt(variance(self.options, result.fun, jnp.maximum(points - count(free), 1)))
        lost = _undetectable(problem, x, column_lengths(R), height, scatter)
        tied = None
        if objective.constraints is not None:
            slopes = ties.slopes_of_ties(objective, x, free)
            R, tied = ties.augmented(R, slopes, x, objective.eps)
            lost &= ~jnp.any(slopes != 0, axis=0)
        errors, rank = from_factor(R, free, lost, objective.eps)
        return Measures(errors, free & ~lost, rank, points, tied)


@dataclasses.dataclass(frozen=True)
class EstimateErrors(MeasureErrors):
    """The one that adds them to a result."""

    def differentiable(self, problem: Problem, result: Result, measures: Measures) -> Measures:
        objective, (x,), root = cast(SumOfTerms, problem.objective), result._x, measures.errors.root

        def whitened(block: SumOfTerms) -> Array:
            rows = matmul(root, jnp.where(measures.seen[:, None], weighted_rows(block, x), 0))
            return matmul(rows, rows.T)

        root = following(lax.stop_gradient(root), objective.total(whitened))
        return measures._replace(errors=measures.errors._replace(root=root))

    def present(self, problem: Problem, result: Result, measures: Measures) -> Estimate:
        (root, undetermined), _, rank, points, tied = measures
        free = movable(problem.box, problem.x)
        if tied is not None:
            slopes = ties.slopes_of_ties(problem.objective, result._x[0], free)
            root, points = ties.tangential(root, slopes, problem.objective.eps), points + tied
        dof, few = points - rank, points < count(free)
        scale = variance(self.options, result.fun, dof)
        sound = (scale < jnp.inf) & jnp.isfinite(result.fun) & ~few
        errors = Errors(root * jnp.sqrt(jnp.where(sound, scale, 1)), undetermined | (free & ~sound))
        status = jnp.where(few, Status.TOO_FEW_POINTS.value, result.status)
        result = dataclasses.replace(result, status=status)
        nfev = result._whole(result._rest.unpack()).nfev
        return Estimate(result, errors, stderr(errors), dof, nfev, sound)


def nonlinearity(objective: SumOfTerms, x: Array, point: Array, move: Array) -> Array:
    """How far the residuals at `point` are from what J says of a `move` from x."""

    def misfit(block: SumOfTerms) -> Array:
        change = block.terms(x).error_weights * (block.residuals(point) - block.residuals(x))
        return norm(change - combine(move, weighted_rows(block, x)))

    return objective.fold(misfit, jnp.hypot)


def _undetectable(
    problem: Problem, x: Array, lengths: Array, height: Array, scatter: Array
) -> Array:
    objective = cast(SumOfTerms, problem.objective)
    rounding = ABOVE_ROUNDING * objective.eps * (height + dot(lengths, jnp.abs(x)))
    shows = jnp.maximum(rounding, PROBED * scatter)

    def is_linear(point: Array, move: Array) -> Array:
        return nonlinearity(objective, x, point, move) <= shows / 2

    return on_plateaus(is_linear, x, divide(shows, lengths, jnp.inf), problem.box)
