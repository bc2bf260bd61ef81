"""One run of the solver on a task, with its answer in the user's units."""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from jax.typing import ArrayLike

from ..._api.batch import solve_many
from ..._api.constraints import with_constraints
from ..._api.least_squares import squares_settings
from ..._api.minimize import solve_one
from ..._iteration.state import Callback, StepInfo
from ..._numerics.aliases import EitherArray
from ..._numerics.host import library, on_host
from ..._numerics.trees import is_concrete
from ..._solve.history import History
from ..errors.estimate import Estimate, EstimateErrors
from ..posing.terms import terms
from ..reading.call import Task
from ..reading.model import FitOptions

Trials = TypeVar("Trials", StepInfo, History)


class RunOptions(NamedTuple):
    """The user's arguments that steer the solver. Only a batch has the last two."""

    maxiter: ArrayLike | None
    history: bool | str
    callback: Callback | None
    progress: bool
    schedule: str = "auto"
    lanes: int | None = None


def solve(task: Task, start: EitherArray, run: RunOptions) -> Estimate:
    options, unit = task.model.options, task.points.unit
    settings = squares_settings(None, run.maxiter, run.history, EstimateErrors(options))
    stated = () if task.constraints is None else (task.constraints,)
    settings = with_constraints(settings) if stated else settings
    problem = settings, terms, start, (task.points, task.model, *stated)
    observers = run.callback, run.progress
    if task.rows is None:
        shown = None
        if unit is not None and is_concrete(unit):
            shown = functools.partial(_in_users_units, unit=np.asarray(unit))
        fit = solve_one(*problem, None, task.bounds, *observers, shown)
    else:
        axes = 0 if start.ndim == 2 else None, task.axes, None, *(None for _ in stated)
        fit = solve_many(*problem, axes, None, task.bounds, *observers, run.schedule, run.lanes)
    estimate = cast(Estimate, fit)
    return estimate if unit is None else _restored(estimate, unit, options)


def _in_users_units(trials: Trials, unit: EitherArray) -> Trials:
    """What the solver says of its trials. The radius is a length in the residuals."""
    f, grad_norm = trials.f * unit * unit, trials.grad_norm * unit * unit
    return trials._replace(f=f, grad_norm=grad_norm, delta=trials.delta * unit)


def _restored(fit: Estimate, unit: EitherArray, options: FitOptions) -> Estimate:
    """With its history and errors in the user's units. The cost stays in the solver's."""

    def absolute(root: EitherArray, stderr: EitherArray, unit: EitherArray) -> tuple[Any, Any]:
        """The solver took an error of one unit, where the user gave 1."""
        xp = library(stderr)
        per_entry = xp.where(xp.isfinite(stderr), unit[..., None], 1)
        return root / unit[..., None, None], stderr / per_entry

    def history(trials: History, unit: EitherArray) -> History:
        return _in_users_units(trials, unit[..., None])

    if fit.result.multipliers is not None:
        slopes = on_host(lambda v, unit: v * unit[..., None] ** 2, fit.result.multipliers, unit)
        fit = fit._replace(result=dataclasses.replace(fit.result, multipliers=slopes))
    if fit.result.history is not None:
        trials = on_host(history, fit.result.history, unit)
        fit = fit._replace(result=dataclasses.replace(fit.result, history=trials))
    if options.scaled:
        return fit
    root, stderr = on_host(absolute, fit.errors.root, fit.stderr, unit)
    return fit._replace(errors=fit.errors._replace(root=root), stderr=stderr)
