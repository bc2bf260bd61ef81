"""The best of several starts for each fit. They take turns, so memory does not grow with them."""

from typing import Any, NamedTuple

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
from ..._numerics.host import library
from ..._numerics.trees import constant
from ..._solve.listener import progress_bar
from ..errors.estimate import Estimate
from ..reading.call import Task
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


def solve_from_starts(task: Task, starts: Any, key: Key, run: RunOptions) -> Estimate:
    """Try each start, and go on from the best end. Only that last solve is differentiated."""
    quiet = run._replace(progress=False)
    start, spent = _best_end(constant(task), starts, key, quiet, run.progress)
    best = solve(task, start, quiet)
    return best._replace(nfev=best.nfev + spent)


def _best_end(
    task: Task, starts: Any, key: Key, run: RunOptions, progress: bool
) -> tuple[Array, Array]:
    """The end of the best solve, and the evaluations of all."""
    p0, limit = task.start, call.read_limits(None, run.maxiter, GaussNewton()).maxiter
    if task.rows is not None:
        p0 = library(p0).broadcast_to(p0, (task.rows, p0.shape[-1]))
    n, drawn = p0.shape[-1], filling.is_count(starts, key)
    if drawn:
        bounds = filling.finite_box(task.bounds)
        filling.check_room(starts, n, results=False)
        others = filling.unit_points(starts - 1, n, key, p0.dtype)
    else:
        others = jnp.asarray(as_numbers(starts, "starts"), p0.dtype)
        if others.ndim != 2 or others.shape[1] != n:
            raise ValueError(f"starts has shape {others.shape}. Give a count, or rows of {n}.")

    def attempt(point: Array) -> _Best:
        start = filling.place(point, *bounds).astype(p0.dtype) if drawn else point
        brief = run._replace(maxiter=jnp.minimum(limit, _STEPS * (n + 1)))
        return _summary(solve(task, jnp.broadcast_to(start, p0.shape), brief))

    best = _summary(solve(task, jnp.asarray(p0), run))
    if is_eager(best):
        counted = {"total": len(others) + 1, "initial": 1, "unit": "start"}
        for point in progress_bar(iterable=others, **counted) if progress else others:
            best = _better(best, attempt(point))
    elif progress:
        raise ValueError("With starts, progress=True needs an eager call. Drop progress.")
    else:
        best = lax.scan(lambda best, point: (_better(best, attempt(point)), None), best, others)[0]
    return lax.stop_gradient(best.x), best.nfev
