"""The starts that a ready model guesses for each row of a task."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._data.arrays import known
from ..._numerics.aliases import EitherArray
from ..._numerics.host import library
from ..._numerics.trees import constant, extract, is_concrete
from ..reading.call import Task
from ..reading.model import FitOptions, Points
from ..reading.ready import ReadyModel, Sample

# The points of all the rows that are guessed together. Each has some hundred candidates.
_POINTS_AT_ONCE = 2**13


def _sample(points: Points, options: FitOptions) -> Sample:
    y, weights = jnp.real(points.y).ravel(), jnp.ones((), points.y.real.dtype)
    if options.loss == "poisson":
        weights = lax.rsqrt(jnp.maximum(y, 1))
    elif points.sigma is not None and not options.correlated:
        weights = 1 / jnp.broadcast_to(jnp.real(points.sigma), points.y.shape).ravel()
    usable = jnp.isfinite(y) & jnp.isfinite(weights)
    return Sample(points.x, jnp.where(usable, y, 0), jnp.where(usable, weights, 0))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _guessed(
    model: ReadyModel,
    options: FitOptions,
    own: tuple[bool, ...],
    inputs: tuple[Points, Array, Array],
) -> Array:
    """`own` marks the arrays that have an axis over the rows."""
    columns, with_columns = extract(inputs, own)

    def one(row: list[Array]) -> Array:
        points, given, box = with_columns(row)
        sample = _sample(points, options)
        return model._guess(sample, given, box.astype(given.dtype), options.loss == "poisson")

    if not columns:
        return one([])
    rows, y = len(columns[0]), inputs[0].y
    together = min(max(_POINTS_AT_ONCE * rows // y.size, 1), rows)
    # A remainder would be compiled a second time.
    order = np.minimum(np.arange(-(-rows // together) * together), rows - 1).reshape(-1, together)
    found = lax.map(lambda some: jax.vmap(one)([v[some] for v in columns]), order)
    return found.reshape(-1, *found.shape[2:])[:rows].swapaxes(0, 1)


def guesses(task: Task) -> EitherArray | None:
    """Along its first axis one or more starts, if the task leaves any parameter to its model."""
    start, n = task.start, task.start.shape[-1]
    if task.ready is None or (is_concrete(start) and not known(library(start).isnan(start))):
        return None
    if task.rows == 0:
        return np.ones((1, 0, n), start.dtype)
    sides = task.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
    xp, widest = library(*sides), max((v.shape for v in sides), key=len)
    box = xp.stack([xp.broadcast_to(v, widest) for v in sides], axis=-2)
    inputs = constant((task.points._replace(f_scale=None, unit=None, sigma_x=None), start, box))
    axes = task.axes and task.axes._replace(f_scale=None, unit=None, sigma_x=None)
    by_row = jax.tree.map(
        lambda axis, part: jax.tree.map(lambda _: axis == 0, part),
        (axes, 0 if start.ndim == 2 else None, 0 if box.ndim == 3 else None),
        inputs,
        is_leaf=lambda axis: axis is None,
    )
    return _guessed(task.ready, task.model.options, tuple(jax.tree.leaves(by_row)), inputs)
