"""The starts that a ready model guesses for each row of a task."""

import jax
import numpy as np
from jax import Array, lax

from ..._data.arrays import known
from ..._numerics.aliases import EitherArray
from ..._numerics.context import leniently
from ..._numerics.either import each
from ..._numerics.host import library
from ..._numerics.trees import constant, extract, is_concrete
from ..._numpy.direct import widened
from ..reading.call import Task
from ..reading.model import FitOptions, Points
from ..reading.ready import ReadyModel, Sample

# The points of all the rows that are guessed together. Each has some hundred candidates.
_POINTS_AT_ONCE = 2**13


def _sample(points: Points, options: FitOptions) -> Sample:
    xp, y = library(points.y), points.y.real.ravel()
    weights = xp.ones((), y.dtype)
    if options.loss == "poisson":
        weights = xp.maximum(y, 1) ** -0.5
    elif points.sigma is not None and not options.correlated:
        weights = 1 / xp.broadcast_to(points.sigma.real, points.y.shape).ravel()
    usable = xp.isfinite(y) & xp.isfinite(weights)
    return Sample(points.x, xp.where(usable, y, 0), xp.where(usable, weights, 0))


@leniently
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
    if library(*columns) is np:
        return each(lambda *row: one(list(row)), *columns).swapaxes(0, 1)
    rows, y = len(columns[0]), inputs[0].y
    together = min(max(_POINTS_AT_ONCE * rows // y.size, 1), rows)
    # A remainder would be compiled a second time.
    order = np.minimum(np.arange(-(-rows // together) * together), rows - 1).reshape(-1, together)
    found = lax.map(lambda some: jax.vmap(one)([v[some] for v in columns]), order)
    return found.reshape(-1, *found.shape[2:])[:rows].swapaxes(0, 1)


_compiled = jax.jit(_guessed, static_argnums=(0, 1, 2))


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
    settings = task.ready, task.model.options, tuple(jax.tree.leaves(by_row))
    if task.model.direct is None:
        return _compiled(*settings, inputs)
    return _guessed(*settings, jax.tree.map(lambda v: np.asarray(widened(v)), inputs)).astype(
        start.dtype
    )
