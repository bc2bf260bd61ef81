"""What follows from one finished fit: its profiles, and its residuals with their Jacobian."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from conic_jax._core.aliases import Numbers
from conic_jax._core.context import is_staging, leniently
from conic_jax._core.libraries import at_hand, in_float64, in_precision, library
from conic_jax._core.trees import is_concrete
from conic_jax._fit.estimate import Estimate, variance
from conic_jax._fit.reading.model import FitModel, FitOptions, Points
from conic_jax._fit.reading.snapshot import Snapshot
from conic_jax._fit.sum_of_squares import posed, posed_rows
from conic_jax._numpy.adapting import Lead
from conic_jax._problem.box import Box
from conic_jax._run.squares import posing, single
from conic_jax._run.squares.descents import Engine
from conic_jax._run.squares.posing import FitLimits
from conic_jax._run.squares.problem import FitData, padded
from conic_jax._run.squares.sharing import Shared
from conic_jax._run.squares.single import Options, Wanted
from conic_jax._run.squares.traced import Traced
from conic_jax._trace.cache import compiled

from . import quantiles
from .intervals import Job, Request
from .landscapes import MOST_STEPS, OfFit, OfSharedFit
from .profile import Landscape, Likelihood

T = TypeVar("T")
# χ² has changed once it differs by this fraction from the fit's.
_CHANGED = 1e-3
# A likelihood has no natural zero. It counts as 1 for so many events.
_EVENTS_PER_UNIT = 10
_OPTIONS = Options(FitLimits(None, np.int32(MOST_STEPS)))

NEEDS_ALL_ROWS = (
    "The profiles of a fit with shared parameters need all its rows. Call profile_intervals on "
    "what curve_fit_batch returned."
)


def sigmas(fit: Estimate, options: FitOptions, request: Request) -> Numbers:
    """How many standard errors an interval spans, or a contour."""
    cost, level = fit.result.fun, request.level
    xp, dof = library(cost), (fit.pooled or fit).dof.astype(cost.dtype)
    if request.rays:
        return quantiles.of_two(level, dof if options.scaled else xp.full_like(cost, np.inf))
    if not options.scaled:
        return xp.full_like(cost, quantiles.normal(level))
    return quantiles.student(level, dof)


def _posed(
    model: FitModel, p: Numbers, box: Box | None, points: Points
) -> tuple[Engine, FitData, bool]:
    """The engine and data of a fit, and whether the host may lead. If so, they are joined."""
    functions, data = posed(model, points, p, box)
    problem, by_host = single.led(functions, data)
    if by_host and isinstance(problem.function, Traced):
        problem = single.for_the_host(problem, data)
    return single.engine_of(functions, problem, data, _OPTIONS, None), data, by_host


@leniently
def check_unchanged(
    saved: Snapshot, p: Numbers, box: Box | None, cost: Numbers, points: Points
) -> None:
    """Raise if the model no longer gives its χ², as after a file that it reads has changed."""
    if {"loss", "total"} & set(saved.lacks):
        return
    with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
        model = saved.adapted(p, points.x, np.size(points.y), Lead.HOST, box)
        engine, data, by_host = _posed(model, p, box, points)
        if not by_host:
            return
        problem, eps = engine.problem, max(engine.rules.eps, float(np.finfo(p.dtype).eps))
        task = posing.task_of(problem, data, None, _OPTIONS.limits, eps, np.dtype(float))
        now = problem.true_cost(single.cost_at(problem, task))[0] / 2
    size = task.points / _EVENTS_PER_UNIT if saved.options.of_events else abs(cost)
    if abs(now - cost) > _CHANGED * size + 100 * eps * abs(cost) + eps * task.height:
        raise ValueError(
            "model no longer gives the curve that was fitted, so something that it reads has "
            "changed. Restore that, or fit again."
        )


@leniently
def linearised(model: FitModel, fit: Estimate, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The weighted residuals of the points that are present, and their Jacobian."""
    engine, data, _ = _posed(model, fit.result.x, fit.result.box, points)
    residuals, jacobian, _ = single.evaluated_by_host(engine.problem, Wanted(False, True), data.x0)[
        0
    ]
    present = np.flatnonzero(~np.isnan(data.observed.y))
    found = residuals[present] * points.unit, jacobian[present] * points.unit
    return in_precision(found, data.x0.dtype)


def _likelihood(
    landscape: Landscape, fit: Estimate, unit: Numbers, options: FitOptions, request: Request
) -> Likelihood:
    """The likelihood of a fit. The rows of a shared one all have the same pooled numbers."""
    xp, (x, box) = library(fit.dof), (fit.result.x, fit.result.box)
    cost, dof = (
        (fit.result.fun, fit.dof) if fit.pooled is None else (fit.pooled.cost, fit.pooled.dof)
    )
    of_point = variance(options, cost, dof) if options.scaled else (1 / unit) ** 2
    of_point = xp.where(fit.sound.any(), of_point, np.inf)
    numbers = (v.ravel()[0] for v in (cost, of_point, sigmas(fit, options, request)))
    return Likelihood.of(landscape, x, box, fit.errors, *numbers)


@leniently
def _in_program(job: Job[T], engine: Engine, data: FitData, *fit: Any) -> T:
    problem, dtype = engine.problem, data.x0.dtype
    task = posing.task_of(problem, data, None, _OPTIONS.limits, engine.rules.eps, dtype)
    problem, data = padded(problem, data, None)
    landscape = OfFit(
        dataclasses.replace(engine, problem=problem.given(data)), task, engine.rules.eps
    )
    return job(_likelihood(landscape, *fit), fit[-1])


def _widened(fit: Estimate) -> Estimate:
    return jax.tree.map(lambda v: np.asarray(v, float if v.dtype.kind == "f" else None)[()], fit)


def on_profiles(job: Job[T], request: Request, model: FitModel, fit: Estimate, points: Points) -> T:
    """`job(likelihood, request)` for one fit."""
    engine, data, by_host = _posed(model, fit.result.x, fit.result.box, points)
    if not by_host:
        run = compiled(_in_program, engine.problem.function.program)
        return run(Partial(job), engine, data, fit, points.unit, model.options, request)
    dtype = data.x0.dtype
    task = posing.task_of(
        engine.problem, data, None, _OPTIONS.limits, engine.rules.eps, np.dtype(float)
    )
    landscape = OfFit(engine, task, max(engine.rules.eps, float(np.finfo(dtype).eps)))
    likelihood = _likelihood(
        landscape, _widened(fit), in_float64(points.unit), model.options, request
    )
    return in_precision(job(likelihood, request), dtype)


def on_joint_profiles(
    job: Job[T],
    request: Request,
    groups: Sequence[tuple[np.ndarray, Points, FitModel]],
    fit: Estimate,
) -> T:
    """Run a job on the profiles of a shared fit. Each group of rows comes with its places."""
    assert fit.pooled is not None
    fit = at_hand(fit) if is_concrete(fit) else fit
    options, dtype, parts = groups[0][2].options, fit.result.x.dtype, []
    for places, points, model in groups:
        x, box = jax.tree.map(lambda v, places=places: v[places], (fit.result.x, fit.result.box))
        axes = jax.tree.map(lambda v: 0 if np.ndim(v) else None, points)
        parts.append(posed_rows(model, points, axes, x, box))
    order = np.concatenate([places for places, *_ in groups])
    fit = jax.tree.map(lambda v: v[order], fit)
    shared = Shared.of(parts, options.shared, _OPTIONS)
    if is_concrete(fit):
        used = np.where(fit.sound, shared.joint().task.points, 0).sum() if shared.is_eager else None
        if fit.sound.any() and used is not None and np.any(used != fit.pooled.points):
            raise ValueError(NEEDS_ALL_ROWS)
    fit = _widened(fit) if shared.is_eager else jax.tree.map(jax.numpy.asarray, fit)
    landscape = OfSharedFit(shared, fit.sound, max(shared.eps, float(np.finfo(dtype).eps)))
    unit = library(fit.dof).asarray(groups[0][1].unit, fit.stderr.dtype)[0]
    found = job(_likelihood(landscape, fit, unit, options, request), request)
    return in_precision(jax.tree.map(lambda v: v[np.argsort(order)], found), dtype)


def check_has_profiles(saved: Snapshot) -> None:
    if saved.lacks:
        raise ValueError(
            f"Profiles need this fit's {' and '.join(saved.lacks)}. Pass that to load."
        )
    if saved.options.constrained:
        raise ValueError(
            "A fit with constraints has no profiles. Use stderr, or fit again with the parameter "
            "fixed and compare chisqr."
        )
