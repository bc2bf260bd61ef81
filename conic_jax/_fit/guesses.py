"""The starts that a ready model guesses for each row of a task."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from conic_jax._core.aliases import EitherArray, Numbers, XData
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.either import each, scan
from conic_jax._core.libraries import library
from conic_jax._core.trees import by_leaf, constant, extract, is_concrete
from conic_jax._fit.reading.model import FitOptions
from conic_jax._fit.reading.ready import ReadyModel, Sample
from conic_jax._fit.reading.task import Task
from conic_jax._inputs.arrays import known
from conic_jax._numpy.direct import widened

T = TypeVar("T")
# The points of all the rows that are guessed together. Each has some hundred candidates.
_POINTS_AT_ONCE = 2**13
# Up to so many points in all, NumPy has guessed before a compiler would be done.
_MOST_ON_HOST = 2**17


class _Inputs(NamedTuple):
    x: XData
    y: Array
    sigma: Array | None
    given: Numbers
    box: Array


def _weighed(options: FitOptions, y: Array, sigma: Array | None) -> tuple[Array, Array]:
    """One curve's flat values and weights."""
    xp, weights = library(y), library(y).ones((), y.real.dtype)
    if options.loss == "poisson":
        weights = xp.maximum(y.real, 1) ** -0.5
    elif sigma is not None and not options.correlated:
        weights = 1 / xp.broadcast_to(sigma.real, y.shape)
    usable = xp.isfinite(y.real) & xp.isfinite(weights)
    return xp.where(usable, y.real, 0).ravel(), xp.where(usable, weights, 0).ravel()


def _in_rows(function: Callable[..., T], tree: tuple, own: tuple) -> T:
    """`function(*tree)` for each row, or as one row for all if no array is marked as its own."""
    columns, with_columns = extract(tree, jax.tree.leaves(own))
    if not columns:
        return jax.tree.map(lambda v: v[None], function(*tree))
    return each(lambda *row: function(*with_columns(list(row))), *columns)


@leniently
def _guessed(
    model: ReadyModel, options: FitOptions, flags: tuple[bool, ...], inputs: _Inputs
) -> Array:
    """Guess one or more starts for each row. `flags` marks the arrays that have rows."""
    own, xp = jax.tree.unflatten(jax.tree.structure(inputs), flags), library(inputs.y)
    columns, with_columns = extract(inputs, flags)

    def together(columns: list[Array]) -> Array:
        some = with_columns(columns)
        variables = _in_rows(lambda x: model._variables(x, xp), some[:1], own[:1])
        y, weights = _in_rows(functools.partial(_weighed, options), some[1:3], own[1:3])
        if variables[0].shape[-1] != y.shape[-1]:
            raise ValueError(
                f"xdata has {variables[0].shape[-1]} values for {y.shape[-1]} points of ydata. A "
                "ready model needs one for each."
            )
        shape = (len(columns[0]) if columns else 1, y.shape[-1])
        sample = Sample(variables, xp.broadcast_to(y, shape), xp.broadcast_to(weights, shape))
        given, box = (
            xp.moveaxis(v, 0, -1) if mapped else v[..., None]
            for v, mapped in zip(some[3:], own[3:], strict=True)
        )
        found = model._guess(sample, given, box.astype(given.dtype), options.loss == "poisson")
        return xp.moveaxis(found, -1, 0)

    if not columns:
        return together([])[0]
    rows = len(columns[0])
    most = min(max(_POINTS_AT_ONCE * rows // inputs.y.size, 1), rows)
    # A remainder would be compiled a second time.
    order = np.minimum(np.arange(-(-rows // most) * most), rows - 1).reshape(-1, most)
    _, found = scan(
        lambda _, some: (None, together([v[some] for v in columns])), None, xp.asarray(order)
    )
    return found.reshape(-1, *found.shape[2:])[:rows].swapaxes(0, 1)


_compiled = jax.jit(_guessed, static_argnums=(0, 1, 2))


def guesses(task: Task) -> EitherArray | None:
    """The starts that a ready model guesses, along the first axis, or None if all are given."""
    start, n = task.start, task.start.shape[-1]
    if task.ready is None or (is_concrete(start) and not known(library(start).isnan(start))):
        return None
    if task.rows == 0:
        return np.ones((1, 0, n), start.dtype)
    sides = task.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
    xp, widest = library(*sides), max((v.shape for v in sides), key=len)
    box = xp.stack([xp.broadcast_to(v, widest) for v in sides], axis=-2)
    inputs = constant(_Inputs(task.points.x, task.points.y, task.points.sigma, start, box))
    axes = (None,) * 3 if task.axes is None else (task.axes.x, task.axes.y, task.axes.sigma)
    of_inputs = _Inputs._make([*axes, 0 if start.ndim == 2 else None, 0 if box.ndim == 3 else None])
    by_row = tuple(axis == 0 for axis in by_leaf(of_inputs, inputs))
    settings = task.ready, task.model.options, by_row
    # The user's own parts may have changed since an earlier call, so no program of theirs is kept.
    has_own_parts = bool(task.ready._defaults)
    is_small = is_eager(inputs) and (inputs.y.size <= _MOST_ON_HOST or has_own_parts)
    if task.model.direct is None and not is_small:
        if has_own_parts:
            return _guessed(*settings, jax.tree.map(jax.numpy.asarray, inputs))
        return _compiled(*settings, inputs)
    on_host = jax.tree.map(lambda v: np.asarray(widened(v)), inputs)
    return _guessed(*settings, on_host).astype(start.dtype)
