"""The errors of what follows from a fit's parameters, by linear propagation."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.aliases import EitherArray, XData
from ..._numerics.factoring import column_lengths
from ..._numerics.linalg import matmul
from ..._problem import losses
from ..._problem.objective import Objective
from ..._problem.squares import SumOfTerms, Terms
from ..._solve import posing
from ..._solve.settings import Data
from ..._solve.staging import compiled
from ..reading.model import FitOptions, Model, Points
from .estimate import Estimate, variance
from .inference import read_at, sigmas
from .intervals import Request


def _prediction(p: Array, x: XData, model: Model) -> tuple[Terms, Array]:
    values = model.as_real(own := model(x, p)).astype(p.dtype)
    terms = losses.squares(values.ravel(), "linear", jnp.ones(()))
    return dataclasses.replace(terms, jacobian=model.jacobian(x, p, own.size)), values


def _as_given(parts: Array, options: FitOptions) -> Array:
    return jax.lax.complex(*parts) if options.is_complex else parts


def _values(objective: Objective, data: Data, options: FitOptions) -> Array:
    problem = posing.pose(objective, data, whole_x=True)
    return _as_given(problem.objective.aux(problem.x), options)


def predict(fit: Estimate, x: XData, model: Model) -> Array:
    objective, data = read_at(_prediction, fit, x, model)
    return compiled(_values, objective.program)(objective, data, model.options)


class _Propagated(NamedTuple):
    """`loose` marks the values that depend on a parameter which the data do not determine."""

    values: Array
    stderr: Array
    loose: Array


def _propagated(objective: Objective, data: Data, fit: Estimate) -> _Propagated:
    problem = posing.pose(objective, data, whole_x=True)
    squares, (root, undetermined) = cast(SumOfTerms, problem.objective), fit.errors
    values, rows = squares.aux(problem.x), squares.rows(problem.x)
    # A fixed parameter has no part in it, whatever its slope.
    fixed = (column_lengths(root) == 0) & ~undetermined
    errors = column_lengths(matmul(root, jnp.where(fixed[:, None], 0, rows)))
    errors = jnp.where(fit.sound & ~jnp.isnan(errors), errors, jnp.inf)
    loose = jnp.any(undetermined[:, None] & (rows != 0), axis=0)
    return _Propagated(values, errors.reshape(values.shape), loose.reshape(values.shape))


class Noise(NamedTuple):
    """The `sigma` of a new measurement, and the unit of the fit's residuals."""

    sigma: EitherArray | None
    unit: Array


def _scatter(fit: Estimate, options: FitOptions, noise: Noise, values: Array) -> Array:
    """The standard deviation of a new measurement about the true curve."""
    if options.loss == "poisson":
        return jnp.sqrt(jnp.maximum(values, 0))
    sigma = jnp.ones(()) if noise.sigma is None else jnp.asarray(noise.sigma)
    if options.is_complex:
        sigma = jnp.broadcast_to(sigma, values.shape[1:])
        sigma = jnp.stack([sigma.real, sigma.imag if jnp.iscomplexobj(sigma) else sigma])
    cost, unit, dof = fit.result.fun, noise.unit, fit.dof
    if fit.pooled is not None:
        cost, unit, dof = fit.pooled.cost, fit.pooled.unit, fit.pooled.dof
    size = unit * jnp.sqrt(variance(options, cost, dof)) if options.scaled else 1
    return size * jnp.broadcast_to(sigma, values.shape).astype(values.dtype)


def _band(
    objective: Objective,
    data: Data,
    fit: Estimate,
    options: FitOptions,
    request: Request,
    noise: Noise | None,
) -> tuple[Array, Array]:
    values, errors, _ = _propagated(objective, data, fit)
    if noise is not None:
        errors = jnp.hypot(errors, _scatter(fit, options, noise, values))
    width = jnp.where(errors == jnp.inf, jnp.inf, sigmas(fit, options, request.level) * errors)
    return _as_given(values - width, options), _as_given(values + width, options)


def band(
    fit: Estimate, x: XData, model: Model, level: float, noise: Noise | None
) -> tuple[Array, Array]:
    """With `noise` it is the band of a new measurement."""
    objective, data = read_at(_prediction, fit, x, model)
    inputs = objective, data, fit, model.options, Request(level, ()), noise
    return compiled(_band, objective.program)(*inputs)


def _derived(objective: Objective, data: Data, fit: Estimate) -> tuple[Array, Array]:
    values, errors, loose = _propagated(objective, data, fit)
    return values, jnp.where(loose, jnp.inf, errors)


def derived(fit: Estimate, quantity: Model) -> tuple[Array, Array]:
    """The value and error of a model that takes no x."""
    objective, data = read_at(_prediction, fit, None, quantity)
    return compiled(_derived, objective.program)(objective, data, fit)


def point_errors(points: Points, options: FitOptions) -> Array | None:
    """Each point's own sigma, also if a covariance matrix was given."""
    if not options.correlated:
        return points.sigma
    root = jax.scipy.linalg.solve_triangular(
        points.sigma, jnp.eye(len(points.sigma), dtype=points.sigma.dtype), lower=True
    )
    return column_lengths(root.T).reshape(points.y.shape)
