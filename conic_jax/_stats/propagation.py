"""The errors of what follows from a fit's parameters, by linear propagation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from conic_jax._core.aliases import Numbers, XData
from conic_jax._core.either import in_either
from conic_jax._core.libraries import complex_from, library
from conic_jax._fit.covariance import Errors
from conic_jax._fit.estimate import Estimate, variance
from conic_jax._fit.reading.model import FitModel, FitOptions, Points
from conic_jax._fit.sum_of_squares import functions_of
from conic_jax._inputs.layout import layout_of
from conic_jax._linalg.vectors import column_lengths, matmul
from conic_jax._problem.box import Box
from conic_jax._run.squares import single
from conic_jax._run.squares.called import Compiled
from conic_jax._run.squares.problem import FitData
from conic_jax._trace.cache import compiled

from .fit_profiles import sigmas
from .intervals import Request


def _values(function: Any, p: Numbers) -> tuple[Numbers]:
    return (function.values(p),)


def _with_slopes(function: Any, p: Numbers) -> tuple[Numbers, Numbers]:
    return function.linearised(p)[:2]


def _released(box: Box | None, options: FitOptions) -> Box | None:
    """The box without the bounds that held the tied parameters, since those have errors."""
    if box is None or not options.tied:
        return box
    xp = library(*box)
    return Box(
        xp.where(options.is_tied, -np.inf, box.lower), xp.where(options.is_tied, np.inf, box.upper)
    )


def _curve(fit: Estimate, x: XData, model: FitModel, slopes: bool) -> tuple[Numbers, ...]:
    """The model's real values at x, and if asked their slopes as a row for each parameter."""
    p, evaluate = fit.result.x, _with_slopes if slopes else _values
    functions, inputs = functions_of(model, x, shape := model.shape_at(x, p), False)
    data = FitData(
        p,
        _released(fit.result.box, model.options),
        inputs,
        None,
        layout_of(np.zeros(p.shape, p.dtype)),
    )
    problem, by_host = single.led(functions, data)
    if by_host:
        function = problem.function if model.direct else Compiled.of(problem.function, inputs)
        found = evaluate(function, np.asarray(p, float))
    else:
        function = dataclasses.replace(problem.function, inputs=inputs)
        found = compiled(evaluate, function.program)(function, p)
    values, *rows = (v.astype(p.dtype) for v in found)
    return values.reshape((2,) * model.options.is_complex + shape), *rows


def _as_given(parts: Numbers, options: FitOptions) -> Numbers:
    return complex_from(parts[0], parts[1]) if options.is_complex else parts


def predict(fit: Estimate, x: XData, model: FitModel) -> Numbers:
    return _as_given(_curve(fit, x, model, slopes=False)[0], model.options)


def _root(fit: Estimate, rows: Numbers) -> Numbers:
    """A root of the covariance of values that have these slopes."""
    xp, (root, undetermined) = library(fit.dof, rows), fit.errors
    # A fixed parameter has no part in it, whatever its slope.
    fixed = (column_lengths(root) == 0) & ~undetermined
    return matmul(root, xp.where(fixed[:, None], 0, rows))


def _errors(fit: Estimate, rows: Numbers) -> Numbers:
    xp, errors = library(fit.dof, rows), column_lengths(_root(fit, rows))
    return xp.where(fit.sound & ~xp.isnan(errors), errors, np.inf)


def _are_loose(fit: Estimate, rows: Numbers) -> Numbers:
    return (fit.errors.undetermined[:, None] & (rows != 0)).any(axis=0)


class Noise(NamedTuple):
    """The `sigma` of a new measurement, and the unit of the fit's residuals."""

    sigma: Numbers
    unit: Numbers


def _scatter(fit: Estimate, options: FitOptions, noise: Noise, values: Numbers) -> Numbers:
    """The standard deviation of a new measurement about the true curve."""
    xp = library(fit.dof, values, noise.sigma)
    if options.loss == "poisson":
        return xp.sqrt(xp.maximum(values, 0))
    sigma = xp.asarray(1.0 if noise.sigma is None else noise.sigma)
    if options.is_complex:
        sigma = xp.broadcast_to(sigma, values.shape[1:])
        sigma = xp.stack([sigma.real, sigma.imag if xp.iscomplexobj(sigma) else sigma])
    cost, dof = (
        (fit.result.fun, fit.dof) if fit.pooled is None else (fit.pooled.cost, fit.pooled.dof)
    )
    size = noise.unit * xp.sqrt(variance(options, cost, dof)) if options.scaled else 1
    return size * xp.broadcast_to(sigma, values.shape).astype(values.dtype)


@in_either
def _band(
    values: Numbers,
    rows: Numbers,
    fit: Estimate,
    options: FitOptions,
    request: Request,
    noise: Noise | None,
) -> tuple[Numbers, Numbers]:
    errors = _errors(fit, rows).reshape(values.shape)
    if noise is not None:
        scatter = _scatter(fit, options, noise, values)
        errors = library(errors, scatter).hypot(errors, scatter)
    width = sigmas(fit, options, request) * errors
    return _as_given(values - width, options), _as_given(values + width, options)


def band(
    fit: Estimate, x: XData, model: FitModel, level: float, noise: Noise | None
) -> tuple[Numbers, Numbers]:
    """The confidence band at x, or with `noise` the band of a new measurement."""
    return _band(*_curve(fit, x, model, slopes=True), fit, model.options, Request(level, ()), noise)


@in_either
def _derived(values: Numbers, rows: Numbers, fit: Estimate) -> tuple[Numbers, Numbers]:
    loose = _are_loose(fit, rows)
    return values, library(loose).where(loose, np.inf, _errors(fit, rows)).reshape(values.shape)


def derived(fit: Estimate, quantity: FitModel) -> tuple[Numbers, Numbers]:
    """The value and error of a model that takes no x."""
    return _derived(*_curve(fit, None, quantity, slopes=True), fit)


def with_ties(fit: Estimate, ties: FitModel) -> tuple[Numbers, Errors]:
    """The parameters and their errors, of which the tied ones follow from the others."""
    # The tied entries stay held, since the ties do not read them.
    held = ties._replace(options=dataclasses.replace(ties.options, tied=()))
    values, rows = _curve(fit, None, held, slopes=True)
    xp, tied = library(values, rows, fit.dof), ties.options.is_tied
    new = values, Errors(_root(fit, rows), _are_loose(fit, rows))
    return jax.tree.map(lambda u, v: xp.where(tied, u, v), new, (fit.result.x, fit.errors))


def point_errors(points: Points, options: FitOptions) -> Numbers:
    """Each point's own sigma, also if a covariance matrix was given."""
    if not options.correlated:
        return points.sigma
    xp = library(points.sigma)
    sizes = 1 / xp.diagonal(points.sigma)
    return (column_lengths(xp.linalg.inv(points.sigma * sizes).T) * sizes).reshape(points.y.shape)
