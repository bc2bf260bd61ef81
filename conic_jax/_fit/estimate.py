"""A fit with its errors, in the user's units."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import in_either
from conic_jax._core.libraries import library
from conic_jax._core.status import Status
from conic_jax._fit.reading.model import FitOptions
from conic_jax._problem.box import movable
from conic_jax._run.squares.joint import JointFound
from conic_jax._run.squares.outcome import FitOutcome, Found

from .covariance import Errors, stderr


class Pooled(NamedTuple):
    """The totals over all the rows of a shared fit. `fitted` counts the free parameters."""

    cost: Array
    points: Array
    fitted: Array
    dof: Array


class Estimate(NamedTuple):
    """The answer of a fit, with its errors.

    Its cost is in the solver's unit. A fit that is not `sound` has no scale for its errors.
    """

    result: FitOutcome
    errors: Errors
    stderr: Array
    dof: Array
    sound: Array
    pooled: Pooled | None = None

    @property
    def status(self) -> Array:
        return self.result.status


def variance(options: FitOptions, cost: Numbers, dof: Numbers) -> Numbers:
    """The variance of one whitened point: 1 if the errors are absolute, and otherwise χ²/dof."""
    xp = library(cost, dof)
    if not options.scaled:
        return xp.ones_like(cost)
    return xp.where(dof > 0, 2 * cost / xp.maximum(dof, 1).astype(cost.dtype), np.inf)


def _errors(
    found: Found, scale: Numbers, sound: Numbers, unit: Numbers, options: FitOptions
) -> Errors:
    """Scale the inverse of JᵀJ to a covariance, by the scatter or else by the solver's `unit`."""
    xp, outcome = library(found.outcome.x, unit), found.outcome
    assert found.inverse is not None
    size = xp.sqrt(xp.where(sound, scale, 1)) if options.scaled else 1 / unit
    unknown = movable(outcome.box, outcome.x) & ~sound[..., None]
    return Errors(found.inverse.root * size[..., None, None], found.inverse.undetermined | unknown)


@in_either
def estimate_of(found: Found, unit: Numbers, options: FitOptions) -> Estimate:
    """The estimate of one fit, or of rows that share nothing."""
    xp, outcome = library(found.outcome.x), found.outcome
    assert found.inverse is not None
    dof = found.points - found.inverse.rank
    few = found.points < movable(outcome.box, outcome.x).sum(-1)
    scale = variance(options, outcome.fun, dof)
    sound = (scale < np.inf) & xp.isfinite(outcome.fun) & ~few
    errors = _errors(found, scale, sound, unit, options)
    status = xp.where(few, np.int32(Status.TOO_FEW_POINTS), outcome.status)
    multipliers = (
        None if outcome.multipliers is None else outcome.multipliers * unit[..., None] ** 2
    )
    outcome = dataclasses.replace(outcome, status=status, multipliers=multipliers)
    return Estimate(outcome, errors, stderr(errors), dof, sound)


@in_either
def joint_estimate_of(found: JointFound, unit: Numbers, options: FitOptions) -> Estimate:
    """The estimate of a shared fit, whose errors are scaled by the scatter of all the rows."""
    xp, (rows, used, shared_rank, fitted) = library(found.used), found
    assert rows.inverse is not None
    own_dof = rows.points - rows.inverse.rank
    cost, points, dof = (
        xp.where(used, v, 0).sum(dtype=v.dtype) for v in (rows.outcome.fun, rows.points, own_dof)
    )
    pooled = Pooled(cost, points, fitted, dof - shared_rank)
    scale = variance(options, cost, pooled.dof)
    sound = (scale < np.inf) & (points >= fitted) & (points > 0)
    errors = _errors(rows, scale, sound, unit, options)
    pooled = Pooled(*(xp.broadcast_to(v, used.shape) for v in pooled))
    return Estimate(rows.outcome, errors, stderr(errors), own_dof, sound & used, pooled)
