"""A unit for the residuals of each fit, in which their squares neither underflow nor overflow.

It is a power of two, so it rounds nothing, and for data of an ordinary size it is 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from conic_jax._core.aliases import EitherArray
from conic_jax._core.libraries import library
from conic_jax._core.trees import constant
from conic_jax._fit.reading.task import Task
from conic_jax._inputs.arrays import known


def _ordinary(dtype: np.dtype) -> int:
    """The power of two within which data keep their rounding above the solver's floor."""
    return jnp.finfo(dtype).nmant * 7 // 8


def _is_surely_ordinary(y: EitherArray, sigma: Any, batch: bool) -> bool:
    """Whether all the units are 1, by a test that takes one pass over the data."""
    if type(y) is not np.ndarray or library(sigma) is not np or y.size == 0:
        return False
    rows, most = y.reshape(len(y) if batch else 1, -1), 2.0 ** _ordinary(y.dtype)
    with np.errstate(all="ignore"):
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        low, high = float(lengths.min()) / rows.shape[1] ** 0.5, float(lengths.max())
        if sigma is not None:
            low, high = low / sigma.max(), high / sigma.min()
    return bool(low * most > 1 and 0 < high < most)


def _units(y: EitherArray, weights: EitherArray, axes: tuple[int, ...]) -> EitherArray:
    """The unit of each fit, or NaN where the rounding of y is too small for its dtype."""
    xp, limits, ordinary = library(y, weights), jnp.finfo(y.dtype), _ordinary(y.dtype)

    def largest(values: EitherArray) -> EitherArray:
        return xp.where(xp.isfinite(values), xp.abs(values), 0).max(axis=axes)

    weights = weights.reshape((1,) * (y.ndim - weights.ndim) + weights.shape)
    height, weighted = largest(y), largest(y * weights)
    # `frexp` would lose the mesh of a sharded array.
    power = xp.ceil(xp.log2(xp.where(weighted > 0, weighted, 1))).astype(np.int32)
    excess = xp.clip(power - xp.clip(power, -ordinary, ordinary), limits.minexp, -limits.minexp)
    lost = (height > 0) & (height < limits.tiny / limits.eps)
    return xp.where(lost, np.nan, xp.ldexp(xp.ones_like(height), excess)).astype(y.dtype)


_jitted_units = jax.jit(_units, static_argnums=2)


def _with_units(task: Task) -> Task:
    """The task with a unit for its points, unless that is known to be 1."""
    points, options, batch = task.points, task.model.options, task.rows is not None
    if options.loss == "poisson" or options.of_events:
        return task
    y, sigma = constant((points.y, points.sigma))
    if options.is_complex:
        y, sigma = abs(y), None if sigma is None else abs(sigma)
    if not options.correlated and _is_surely_ordinary(y, sigma, batch):
        return task
    xp, over = library(y, sigma), tuple(range(batch, y.ndim))
    with np.errstate(all="ignore"):
        weights = np.ones((), y.dtype) if sigma is None else 1 / sigma
        if options.correlated:
            weights = xp.abs(sigma).max(axis=-1).reshape(*sigma.shape[:-2], *y.shape[batch:])
        units = _units(y, weights, over) if xp is np else _jitted_units(y, weights, over)
    if not batch and known(xp.isnan(units)):
        cure = 'call jax.config.update("jax_enable_x64", True)' * (y.dtype == np.float32)
        raise ValueError(
            f"ydata is too small to be fitted in {y.dtype}. Change its units"
            f"{cure and ', or '}{cure}."
        )
    if not isinstance(units, jax.core.Tracer) and not known(units != 1):
        return task
    axes = None if task.axes is None else task.axes._replace(unit=0)
    return task._replace(points=points._replace(unit=units), axes=axes)


def with_units(tasks: list[Task]) -> list[Task]:
    """Give each task its units. Rows that share parameters add their costs, so get the same."""
    tasks = list(map(_with_units, tasks))
    units = [task.points.unit for task in tasks]
    if not tasks[0].model.options.shared or all(v is None for v in units) or not tasks[0].rows:
        return tasks
    xp, dtype = library(*units), tasks[0].start.dtype
    unit = xp.nanmax(xp.concatenate([np.ones(1, dtype) if v is None else v for v in units]))
    return [
        task._replace(
            points=task.points._replace(unit=unit), axes=task.axes and task.axes._replace(unit=None)
        )
        for task in tasks
    ]
