"""Rows that share parameters: a quick stage on all at once, and a careful one if that fails."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._api import call
from ..._numerics.aliases import PyTree
from ..._numerics.context import is_eager
from ..._numerics.control import cond
from ..._numerics.host import library, unless_placed
from ..._numerics.trees import constant, is_concrete
from ..._problem.box import Box
from ..._solve.listener import listening, wait
from ..errors import joint
from ..errors.estimate import Estimate
from ..errors.joint import JointEnding, Setting
from ..posing.elimination import is_shared
from ..posing.joint import Groups
from ..reading.call import Task
from . import joint_quick, projection
from .rows import RowFits
from .run import RunOptions

_attempt = jax.jit(joint_quick.attempt, static_argnums=3)


def _setting(tasks: Sequence[Task]) -> Setting:
    """A shared parameter starts at the median of the rows', and keeps within the bounds of all."""
    n, options = tasks[0].start.shape[-1], tasks[0].model.options

    def whole(parts: PyTree, *tail: int) -> Array:
        xp = library(*(parts := list(map(unless_placed, parts))))
        each = (xp.broadcast_to(v, (t.rows, *tail)) for v, t in zip(parts, tasks, strict=True))
        return xp.concatenate(list(each)).astype(tasks[0].start.dtype)

    sides = zip(*(task.bounds or (-np.inf, np.inf) for task in tasks), strict=True)
    start, (lower, upper) = (
        whole([constant(t.start) for t in tasks], n),
        (whole(v, n) for v in sides),
    )
    units = whole([1.0 if t.points.unit is None else constant(t.points.unit) for t in tasks])
    xp, shared = library(start, lower, upper), is_shared(options.shared, n)[None, :]
    if tasks[0].bounds is not None:
        lower = xp.where(shared, lower.max(axis=0, keepdims=True), lower)
        upper = xp.where(shared, upper.min(axis=0, keepdims=True), upper)
        if is_concrete((lower, upper)) and np.any((lower > upper) & shared):
            raise ValueError("The rows' bounds on a shared parameter do not overlap. Widen them.")
    if any(task.start.ndim == 2 for task in tasks):
        start = xp.where(shared, xp.nanmedian(start, axis=0, keepdims=True), start)
    return Setting(constant(xp.clip(start, lower, upper)), Box(lower, upper), units, options)


def _groups(batches: Sequence[RowFits]) -> Groups:
    return tuple((batch.objective, batch.members) for batch in batches)


def _careful(
    batches: Sequence[RowFits], setting: Setting, bounded: bool, run: RunOptions
) -> JointEnding:
    with listening(run.callback, run.progress) as (handle, listener):
        state, rows = projection.search(batches, setting, handle)
        wait(listener, state)
    return joint.ending(_groups(batches), setting, state, rows, bounded)


def _ending(
    batches: list[RowFits], setting: Setting, bounded: bool, run: RunOptions
) -> JointEnding:
    careful = functools.partial(_careful, setting=setting, bounded=bounded, run=run)
    settings = batches[0].settings
    if run.callback is not None or run.progress or (padded := joint_quick.padded(batches)) is None:
        return careful(batches)
    end, finished = _attempt(settings, padded, setting, bounded)
    if is_eager(finished):
        return end if np.asarray(finished) else careful(batches)
    # Under vmap both branches run, and a fit that is finished must take no steps in this one.
    limits = settings.limits._replace(maxiter=jnp.where(finished, 0, settings.limits.maxiter))
    limited = [batch._replace(settings=replace(settings, limits=limits)) for batch in batches]
    return cond(finished, lambda: end, lambda: careful(limited))


def solve_shared(tasks: Sequence[Task], run: RunOptions) -> Estimate:
    """The joint fit, with the rows of one task after those of another."""
    if run.history is not False:
        raise ValueError("history cannot be combined with shared. Watch the fit with a callback.")
    call.check_observers(run.callback, run.progress)
    setting, batches = _setting(tasks), [RowFits.of(task, run) for task in tasks]
    still = [
        v._replace(objective=constant(v.objective), members=constant(v.members)) for v in batches
    ]
    end = _ending(still, constant(setting), tasks[0].bounds is not None, run)
    if not is_concrete((_groups(batches), setting)):
        end = jax.jit(joint.differentiable)(_groups(batches), setting, end)
    return joint.presented(setting, end)
