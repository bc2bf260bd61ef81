"""The best of several starts for each fit. They take turns, so memory does not grow with them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax import lax

from conic_jax._calls import starts as filling
from conic_jax._core.aliases import Key, Numbers
from conic_jax._core.context import is_eager
from conic_jax._core.either import in_either
from conic_jax._core.libraries import library, unless_placed
from conic_jax._core.status import Status
from conic_jax._core.trees import constant
from conic_jax._fit.reading import ties
from conic_jax._fit.reading.task import Task
from conic_jax._inputs.arrays import as_numbers
from conic_jax._lm.rounding import LEVEL
from conic_jax._run.listener import progress_bar
from conic_jax._run.squares.single import Options

from .estimate import Estimate
from .guesses import guesses
from .solving import solve

# A further start gets so many steps a parameter to show its worth. The best one then goes on.
_STEPS = 20
# Costs that differ by fewer roundings than this are equal.
_ROUNDINGS = 100


class _Best(NamedTuple):
    x: Numbers
    cost: Numbers
    sound: Numbers
    nfev: Numbers


@in_either
def _summary(fit: Estimate) -> _Best:
    result, xp = fit.result, library(fit.status)
    sound = result.success | (result.status == Status.MAX_ITERATIONS.value)
    return _Best(result.x, xp.where(xp.isnan(result.fun), xp.inf, result.fun), sound, result.nfev)


@in_either
def _better(old: _Best, new: _Best) -> _Best:
    xp = library(old.x, new.x)
    # Rounding is not to decide a tie, as between a frequency and its negative.
    margin = max(LEVEL, _ROUNDINGS * float(xp.finfo(old.cost.dtype).eps))
    wins = xp.where(old.sound == new.sound, new.cost < (1 - margin) * old.cost, new.sound)
    x, cost = xp.where(wins[..., None], new.x, old.x), xp.where(wins, new.cost, old.cost)
    return _Best(x, cost, old.sound | new.sound, old.nfev + new.nfev)


def _further_starts(task: Task, starts: Any, key: Key) -> tuple[Numbers, Sequence | None]:
    """The user's further starts, and the bounds in which they are yet to be placed, if any."""
    n, dtype = task.start.shape[-1], task.start.dtype
    if starts is None:
        return (), None
    if filling.is_count(starts, key):
        box = filling.finite_box(task.bounds)
        filling.check_room(starts, n, results=False)
        return unless_placed(filling.unit_points(starts - 1, n, key, dtype)), box
    others = as_numbers(starts, "starts").astype(dtype)
    if others.ndim != 2 or others.shape[1] != n:
        raise ValueError(f"starts has shape {others.shape}. Give a count, or rows of {n}.")
    return others, None


def best_start(task: Task, starts: Any, key: Key, run: Options) -> tuple[Task, Numbers]:
    """The task with the start for its last solve, and any evaluations that it took to find.

    Of several starts, the user's or those that a model guesses, that is the end of the best.
    """
    guessed = guesses(task)
    task = task if guessed is None else task._replace(start=unless_placed(guessed)[0])
    others, spent = () if guessed is None else list(unless_placed(guessed)[1:]), None
    start, bounds = ties.held(task.start, task.bounds, task.model.options.is_tied)
    task = task._replace(start=start, bounds=bounds)
    if task.points.sigma_x is not None:
        task, spent = _from_ordinary_fit(task, run)
    if starts is None and not others:
        return task, spent
    end, more = _best_end(constant(task), others, starts, key, run)
    return task._replace(start=end), more if spent is None else more + spent


@in_either
def _end_if_plain(fit: Estimate, start: Numbers) -> Numbers:
    plain = fit.result.success & ~fit.errors.undetermined.any(axis=-1)
    return library(plain, start).where(plain[..., None], fit.result.x, start)


def _from_ordinary_fit(task: Task, run: Options) -> tuple[Task, Numbers]:
    """Start from the fit without `sigma_x`, since distances have more local minima."""
    axes = None if task.axes is None else task.axes._replace(sigma_x=None)
    ordinary = constant(task._replace(points=task.points._replace(sigma_x=None), axes=axes))
    fit = solve(ordinary, run._replace(history=False, callback=None, progress=False))
    return task._replace(start=_end_if_plain(fit, ordinary.start)), fit.result.nfev


def _best_end(
    task: Task, guessed: Sequence[Numbers], starts: Any, key: Key, run: Options
) -> tuple[Numbers, Numbers]:
    """The end of the best solve, and the evaluations of all."""
    p0, limit = task.start, unless_placed(run.limits.maxiter)
    if task.rows is not None:
        p0 = library(p0).broadcast_to(p0, (task.rows, p0.shape[-1]))
    others, box = _further_starts(task, starts, key)
    progress = run.progress and starts is not None
    run = run._replace(progress=False)
    most = library(limit).minimum(limit, _STEPS * (p0.shape[-1] + 1))
    brief = run._replace(limits=run.limits._replace(maxiter=most))

    def better(best: _Best, start: Numbers) -> _Best:
        start = library(start).broadcast_to(start, p0.shape)
        return _better(best, _summary(solve(task._replace(start=start), brief)))

    def placed(point: Numbers) -> Numbers:
        return point if box is None else filling.place(point, *box).astype(p0.dtype)

    best = _summary(solve(task._replace(start=p0), run))
    if is_eager(best):
        best = functools.reduce(better, guessed, best)
        counted = {"total": len(others) + 1, "initial": 1, "unit": "start"}
        for point in progress_bar(iterable=others, **counted) if progress else others:
            best = better(best, placed(point))
    elif progress:
        raise ValueError("With starts, progress=True needs an eager call. Drop progress.")
    else:
        if guessed:
            best = lax.scan(
                lambda best, v: (better(best, v), None), best, library(best.x).stack(guessed)
            )[0]
        if len(others):
            best = lax.scan(lambda best, v: (better(best, placed(v)), None), best, others)[0]
    return constant(best.x), best.nfev
