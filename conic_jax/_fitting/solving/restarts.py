"""The best of several starts for each fit. They take turns, so memory does not grow with them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._api import call
from ..._api import starts as filling
from ..._data.arrays import as_numbers
from ..._iteration.methods import GaussNewton
from ..._iteration.status import Status
from ..._numerics.aliases import Key
from ..._numerics.context import is_eager
from ..._numerics.host import library, on_host, unless_placed
from ..._numerics.trees import constant
from ..._solve.listener import progress_bar
from ..errors.estimate import Estimate
from ..posing.guesses import guesses
from ..reading.call import Task
from ..reading.model import Points
from .run import RunOptions, solve

# A further start gets so many steps a parameter to show its worth. The best one then goes on.
_STEPS = 20


class _Best(NamedTuple):
    x: Array
    cost: Array
    sound: Array
    nfev: Array


@jax.jit
def _summary(fit: Estimate) -> _Best:
    result = fit.result
    sound = result.success | (result.status == Status.MAX_ITERATIONS.value)
    return _Best(result.x, jnp.where(jnp.isnan(result.fun), jnp.inf, result.fun), sound, fit.nfev)


@jax.jit
def _better(old: _Best, new: _Best) -> _Best:
    wins = jnp.where(old.sound == new.sound, new.cost < old.cost, new.sound)
    x, cost = jnp.where(wins[..., None], new.x, old.x), jnp.where(wins, new.cost, old.cost)
    return _Best(x, cost, old.sound | new.sound, old.nfev + new.nfev)


def _further_starts(task: Task, starts: Any, key: Key) -> tuple[Array, Sequence | None]:
    """The user's further starts, and the bounds in which they are yet to be placed, if any."""
    n, dtype = task.start.shape[-1], task.start.dtype
    if starts is None:
        return jnp.zeros((0, n), dtype), None
    if filling.is_count(starts, key):
        box = filling.finite_box(task.bounds)
        filling.check_room(starts, n, results=False)
        return filling.unit_points(starts - 1, n, key, dtype), box
    others = jnp.asarray(as_numbers(starts, "starts"), dtype)
    if others.ndim != 2 or others.shape[1] != n:
        raise ValueError(f"starts has shape {others.shape}. Give a count, or rows of {n}.")
    return others, None


def best_start(task: Task, starts: Any, key: Key, run: RunOptions) -> tuple[Task, Array | None]:
    """The task with the start for its last solve, and the evaluations that it took to find.

    Of several starts, the user's or those that a model guesses, that is the end of the best.
    """
    guessed = guesses(task)
    task = task if guessed is None else task._replace(start=on_host(lambda v: v[0], guessed))
    others, spent = () if guessed is None else list(unless_placed(guessed)[1:]), None
    if task.points.sigma_x is not None:
        task, spent = _from_ordinary_fit(task, run)
    if starts is None and not others:
        return task, spent
    end, more = _best_end(constant(task), others, starts, key, run)
    return task._replace(start=end), more if spent is None else more + spent


@jax.jit
def _end_if_plain(fit: Estimate, start: Array) -> Array:
    plain = fit.result.success & ~jnp.any(fit.errors.undetermined, axis=-1)
    return jnp.where(plain[..., None], fit.result.x, jnp.broadcast_to(start, fit.result.x.shape))


def _from_ordinary_fit(task: Task, run: RunOptions) -> tuple[Task, Array]:
    """Distances have more local minima than residuals do: even a line has two."""
    points, axes = (v and v._replace(sigma_x=None) for v in (task.points, task.axes))
    ordinary = constant(task._replace(points=cast(Points, points), axes=axes))
    fit = solve(
        ordinary, ordinary.start, run._replace(history=False, callback=None, progress=False)
    )
    return task._replace(start=_end_if_plain(fit, ordinary.start)), fit.nfev


def _best_end(
    task: Task, guessed: Sequence[Array], starts: Any, key: Key, run: RunOptions
) -> tuple[Array, Array]:
    """The end of the best solve, and the evaluations of all."""
    p0, limit = task.start, call.read_limits(None, run.maxiter, GaussNewton()).maxiter
    if task.rows is not None:
        p0 = library(p0).broadcast_to(p0, (task.rows, p0.shape[-1]))
    others, box = _further_starts(task, starts, key)
    progress = run.progress and starts is not None
    run = run._replace(progress=False)
    brief = run._replace(maxiter=jnp.minimum(limit, _STEPS * (p0.shape[-1] + 1)))

    def better(best: _Best, start: Array) -> _Best:
        return _better(best, _summary(solve(task, jnp.broadcast_to(start, p0.shape), brief)))

    def placed(point: Array) -> Array:
        return point if box is None else filling.place(point, *box).astype(p0.dtype)

    best = _summary(solve(task, jnp.asarray(p0), run))
    if is_eager(best):
        best = functools.reduce(better, guessed, best)
        counted = {"total": len(others) + 1, "initial": 1, "unit": "start"}
        for point in progress_bar(iterable=others, **counted) if progress else others:
            best = better(best, placed(point))
    elif progress:
        raise ValueError("With starts, progress=True needs an eager call. Drop progress.")
    else:
        if guessed:
            best = lax.scan(lambda best, v: (better(best, v), None), best, jnp.stack(guessed))[0]
        if len(others):
            best = lax.scan(lambda best, v: (better(best, placed(v)), None), best, others)[0]
    return lax.stop_gradient(best.x), best.nfev
