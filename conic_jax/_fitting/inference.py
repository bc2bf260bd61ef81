"""What follows from one finished fit: its confidence band and its profiles."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from .._api.least_squares import squares_settings
from .._api.minimize import read_problem
from .._numerics.factoring import column_lengths
from .._numerics.linalg import matmul
from .._problem import losses
from .._problem.objective import Objective
from .._problem.squares import SumOfTerms, Terms
from .._solve import posing
from .._solve.settings import Data
from .._solve.staging import compiled
from . import curve, intervals, quantiles
from .assessment import Assessment, variance
from .curve import Model, Points, Rules
from .intervals import Intervals, Request
from .profile import Likelihood


def _read(function: Callable[..., Any], fit: Assessment, *args: Any) -> tuple[Objective, Data]:
    settings = squares_settings(None, None, False, None)
    return read_problem(settings, function, fit.result.x, args, None, None)


def _sigmas(fit: Assessment, rules: Rules, level: float) -> Array:
    cost = fit.result.fun
    if not rules.scaled:
        return jnp.full_like(cost, quantiles.normal(level))
    return quantiles.student(level, fit.dof.astype(cost.dtype))


def _prediction(p: Array, x: Any, model: Model) -> tuple[Terms, Array]:
    values = model(x, p).astype(p.dtype)
    terms = losses.squares(values.ravel(), "linear", jnp.ones(()))
    return dataclasses.replace(terms, jacobian=model.jacobian(x, p, values.size)), values


def _band(
    objective: Objective, data: Data, fit: Assessment, rules: Rules, request: Request
) -> tuple[Array, Array]:
    problem = posing.pose(objective, data, whole_x=True)
    values, rows = (
        problem.objective.aux(problem.x),
        cast(SumOfTerms, problem.objective).rows(problem.x),
    )
    root, undetermined = fit.errors
    # A fixed parameter has no part in it, whatever its slope.
    fixed = (column_lengths(root) == 0) & ~undetermined
    width = column_lengths(matmul(root, jnp.where(fixed[:, None], 0, rows))).reshape(values.shape)
    width = jnp.where(
        fit.sound & ~jnp.isnan(width), _sigmas(fit, rules, request.level) * width, jnp.inf
    )
    return values - width, values + width


def band(fit: Assessment, x: Any, model: Model, level: float) -> tuple[Array, Array]:
    objective, data = _read(_prediction, fit, x, model)
    return compiled(_band, objective.program)(objective, data, fit, model.rules, Request(level, ()))


def likelihood_of(
    objective: Objective, data: Data, request: Request, fit: Assessment, rules: Rules
) -> Likelihood:
    problem = posing.pose(objective, data, whole_x=True)._replace(
        box=fit.result._rest.unpack()._box
    )
    cost = fit.result.fun
    unit = jnp.where(fit.sound, variance(rules, cost, fit.dof), jnp.inf)
    return Likelihood(problem, cost, fit.errors, unit, _sigmas(fit, rules, request.level))


def read(fit: Assessment, points: Points, model: Model) -> tuple[Objective, Data]:
    return _read(curve.terms, fit, points, model)


def _profiled(objective: Objective, data: Data, request: Request, *fit: Any) -> Intervals:
    return intervals.search(likelihood_of(objective, data, request, *fit), request)


def profiled(fit: Assessment, points: Points, model: Model, request: Request) -> Intervals:
    objective, data = read(fit, points, model)
    return compiled(_profiled, objective.program)(objective, data, request, fit, model.rules)
