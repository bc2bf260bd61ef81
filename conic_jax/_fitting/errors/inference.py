"""What follows from one finished fit: its profiles, and its residuals with their Jacobian."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._api.least_squares import squares_settings
from ..._api.minimize import read_problem
from ..._numerics.aliases import EitherArray, PyTree, UserCallable
from ..._numerics.trees import is_concrete
from ..._problem.objective import Objective
from ..._problem.squares import SumOfTerms
from ..._solve import posing
from ..._solve.settings import Data
from ..._solve.staging import compiled
from ..posing.terms import terms as fit_terms
from ..reading.model import FitOptions, Model, Points
from . import intervals, quantiles
from .estimate import Estimate, variance
from .intervals import Intervals, Request
from .profile import Likelihood

# χ² has changed once it differs by this fraction from the fit's.
_CHANGED = 1e-3


def read_at(function: UserCallable, fit: Estimate, *args: PyTree) -> tuple[Objective, Data]:
    """A function that gives `Terms`, at the fitted parameters."""
    settings = squares_settings(None, None, False, None)
    return read_problem(settings, function, fit.result.x, args, None, None)


def sigmas(fit: Estimate, options: FitOptions, level: float) -> Array:
    """How many standard errors an interval spans."""
    cost, dof = fit.result.fun, (fit.pooled or fit).dof
    if not options.scaled:
        return jnp.full_like(cost, quantiles.normal(level))
    return quantiles.student(level, dof.astype(cost.dtype))


def likelihood_of(
    objective: Objective,
    data: Data,
    request: Request,
    fit: Estimate,
    unit: Array,
    options: FitOptions,
) -> Likelihood:
    problem = posing.pose(objective, data, whole_x=True)._replace(
        box=fit.result._rest.unpack()._box
    )
    cost = fit.result.fun
    of_point = variance(options, cost, fit.dof) if options.scaled else (1 / unit) ** 2
    of_point = jnp.where(fit.sound, of_point, jnp.inf)
    return Likelihood(problem, cost, fit.errors, of_point, sigmas(fit, options, request.level))


def _value(objective: Objective, data: Data) -> tuple[Array, Array]:
    problem = posing.pose(objective, data, whole_x=True)
    terms = cast(SumOfTerms, problem.objective).terms(problem.x)
    return terms.value, jnp.sum((terms.weights * cast(Array, terms.data)) ** 2)


def check_unchanged(p: EitherArray, cost: EitherArray, points: Points, model: Model) -> None:
    """A copy of a model cannot hold all that it may read, such as a file or a library's state."""
    settings = squares_settings(None, None, False, None)
    with jax.ensure_compile_time_eval():
        objective, data = read_problem(settings, fit_terms, p, (points, model), None, None)
        if not is_concrete(objective):
            return
        now, size = map(float, compiled(_value, objective.program)(objective, data))
    if abs(now - float(cost)) > _CHANGED * abs(float(cost)) + objective.eps * size:
        raise ValueError(
            "model no longer gives the curve that was fitted, so something that it reads has "
            "changed. Restore that, or fit again."
        )


def _linearised(objective: Objective, data: Data) -> tuple[Array, Array]:
    problem = posing.pose(objective, data, whole_x=True)
    squares = cast(SumOfTerms, problem.objective)
    return squares.residuals(problem.x), squares.rows(problem.x).T


def linearised(fit: Estimate, points: Points, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The weighted residuals of the points that are present, and their Jacobian."""
    objective, data = read(fit, points, model)
    residuals, jacobian = compiled(_linearised, objective.program)(objective, data)
    present = np.tile(~np.isnan(np.ravel(points.y)), 1 + model.options.is_complex)
    return np.asarray(residuals)[present] * points.unit, np.asarray(jacobian)[present] * points.unit


def read(fit: Estimate, points: Points, model: Model) -> tuple[Objective, Data]:
    return read_at(fit_terms, fit, points, model)


def _profiled(objective: Objective, data: Data, request: Request, *fit: Any) -> Intervals:
    return intervals.search(likelihood_of(objective, data, request, *fit), request)


def profiled(fit: Estimate, points: Points, model: Model, request: Request) -> Intervals:
    objective, data = read(fit, points, model)
    return compiled(_profiled, objective.program)(
        objective, data, request, fit, points.unit, model.options
    )


def check_has_profiles(options: FitOptions) -> None:
    if options.shared or options.constrained:
        raise ValueError(
            "A fit with shared parameters or constraints has no profiles. Use stderr, or fit "
            "again with the parameter fixed and compare chisqr."
        )
