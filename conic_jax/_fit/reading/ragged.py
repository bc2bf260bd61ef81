"""Rows of unequal length, as a few batches of rows that are about equally long.

Within such a group each row repeats its last point, and the repeats are left out as gaps are. That
needs a pointwise model. For any other, each length is a group.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from conic_jax._core.aliases import EitherArray, PyTree, XData
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_array, is_concrete
from conic_jax._inputs.arrays import as_numbers, in_dtype
from conic_jax._inputs.containers import Units, as_inputs
from conic_jax._inputs.units import in_own_unit, in_units

from . import gaps
from .call import Call, check_options, quiet_model, read_unknowns
from .points import BadPoint
from .task import Arrays, Task, task_for
from .unknowns import Unknowns

# A group joins a longer one if that adds at most so many points, which take about a millisecond.
# To compile for another length takes seconds.
_FREE_POINTS = 2**16


class Grouping(NamedTuple):
    """Each group's `rows`, each row's length, and by array of xdata its axis over the points."""

    rows: list[np.ndarray]
    lengths: np.ndarray
    x_axes: list[int | None]

    @property
    def order(self) -> np.ndarray:
        """For each row, its place among those of one group after another."""
        return np.argsort(np.concatenate(self.rows))


def _is_sequence(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return type(value) in (list, tuple) or (kind == "O" and value.ndim == 1)


def is_ragged(ydata: Any) -> bool:
    try:
        return _is_sequence(ydata) and len(set(map(len, ydata))) > 1
    except TypeError:  # It holds numbers.
        return False


def _each(value: Any, name: str, rows: int | None = None) -> list[Any]:
    if not _is_sequence(value) or rows not in (None, len(value)):
        raise ValueError(
            f"The {rows} rows of ydata differ in length, so {name} must be a list with an entry "
            "for each row."
        )
    return list(value)


def _point_axis(column: Sequence[Any], lengths: np.ndarray, name: str) -> int | None:
    """The axis over the points, counted from the end, of one array in each row's xdata."""
    shapes = [np.shape(v) for v in column]
    if len(set(shapes)) == 1:
        return None
    for axis in -1, -2:
        if all(len(s) >= -axis and s[axis] == m for s, m in zip(shapes, lengths, strict=True)):
            return axis
    row = next(i for i, s in enumerate(shapes) if s[-1:] != (lengths[i],))
    raise ValueError(
        f"{name}[{row}] has shape {shapes[row]}, but ydata[{row}] has {lengths[row]} points."
    )


def _errors(value: Any, name: str, lengths: np.ndarray) -> list[EitherArray] | None:
    """Read `sigma` or `sigma_x` as an array for each row, or None if one number serves all."""
    if not _is_sequence(value) and not isinstance(value, dict) and np.ndim(value) == 0:
        return None
    given = list(value) if is_array(value) else value
    found = []
    for i, (v, m) in enumerate(zip(_each(given, name, len(lengths)), lengths, strict=True)):
        array = as_numbers(v, name, complex_too=name == "sigma")
        if array.shape[-1:] not in ((), (m,)) or (name == "sigma" and array.ndim > 1):
            raise ValueError(
                f"{name}[{i}] has shape {array.shape}. With rows of unequal length, give a number "
                f"or the errors of its {m} points."
            )
        found.append(array if array.ndim else library(array).broadcast_to(array, (m,)))
    return found


def _groups(lengths: np.ndarray, padded: bool) -> list[np.ndarray]:
    """The rows of each group, from the longest on. Padding at most doubles a large group."""
    keys = np.ceil(np.log2(lengths)) if padded else lengths
    groups: list[np.ndarray] = []
    for key in np.unique(keys)[::-1]:
        rows = np.flatnonzero(keys == key)
        if padded and groups and len(rows) * lengths[groups[-1]].max() <= _FREE_POINTS:
            rows = np.concatenate([groups.pop(), rows])
        groups.append(np.sort(rows))
    return groups


def _stacked(column: Sequence[Any], rows: np.ndarray, axis: int | None) -> Any:
    """These rows as one array, with each one's last point repeated along `axis`."""
    chosen = [column[i] for i in rows]
    xp = library(*chosen)
    if axis is None:
        same = not is_array(chosen[0]) and all(v == chosen[0] for v in column)
        return chosen[0] if same else xp.stack([xp.asarray(v) for v in chosen])
    lengths = np.array([v.shape[axis] for v in chosen])
    if xp is np and chosen[0].ndim == 1:  # A mask fills this several times faster than `take`.
        flat, own = np.concatenate(chosen), np.arange(lengths.max()) < lengths[:, None]
        rectangle = np.repeat(flat[lengths.cumsum() - 1, None], lengths.max(), axis=1)
        rectangle[own] = flat
        return rectangle
    places = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    whole = xp.take(
        xp.concatenate(chosen, axis), places + (lengths.cumsum() - lengths)[:, None], axis
    )
    return xp.moveaxis(whole, axis - 1, 0)


def _can_pad(given: Call, unknowns: Unknowns, xs: Sequence[XData]) -> bool:
    """Whether the model does the same to a point in rows of these different lengths."""
    p, forms = unknowns.example(), []
    for x in xs:
        x = gaps.without_nans(in_dtype(x, p.dtype))
        forms.append(gaps.pointwise_form(quiet_model(given, unknowns, x), p, x))
    return forms[0] is not None and len(set(forms)) == 1


def _masked(task: Task, lengths: np.ndarray) -> Task:
    """The task without the repeated points."""
    y, options = task.points.y, replace(task.model.options, omit=True)
    xp = library(y)
    if not task.model.options.omit and not is_concrete(y):
        y = xp.where(xp.isnan(y), np.inf, y)  # It was not to be left out, so it must spoil the fit.
    y = xp.where(np.arange(y.shape[1]) < lengths[:, None], y, np.nan).astype(y.dtype)
    return task._replace(
        model=task.model._replace(options=options),
        points=task.points._replace(y=y),
        saved=replace(task.saved, options=options),
    )


def read(given: Call) -> tuple[list[Task], Grouping]:
    check_options(given)
    if given.data.axis is not None:
        raise ValueError("axis has no meaning for rows of unequal length. Drop it.")
    ydata, y_unit = in_own_unit(_each(given.data.y, "ydata"), "ydata")
    ys = [as_numbers(v, "ydata", complex_too=True) for v in ydata]
    if any(y.ndim != 1 for y in ys):
        raise ValueError("Rows of ydata that differ in length must be flat. Ravel them and xdata.")
    lengths, units = np.array(list(map(len, ys))), Units()
    xs = _each(given.data.x, "xdata", len(ys))
    xs = xs if given.of_events else [as_inputs(v, "xdata", units) for v in xs]
    treedef, *others = set(map(jax.tree.structure, xs))
    if others:
        raise ValueError("The entries of xdata differ in their structure. Give each the same.")
    columns = list(zip(*map(jax.tree.leaves, xs), strict=True))
    x_axes = [_point_axis(column, lengths, "xdata") for column in columns]
    sigma = in_units(given.data.sigma, "sigma", [y_unit])
    sigma_x = in_units(given.data.sigma_x, "sigma_x", list(units.values()))
    errors = [
        (v, _errors(v, name, lengths)) for v, name in ((sigma, "sigma"), (sigma_x, "sigma_x"))
    ]

    # An empty row borrows the points of the shortest, and leaves them all out.
    shortest = int(np.where(lengths > 0, lengths, np.inf).argmin())
    source = np.where(lengths > 0, np.arange(len(ys)), shortest)
    dtype = np.result_type(*{y.dtype for y in ys if y.size})
    unknowns = read_unknowns(given, dtype, len(ys), [y_unit, *units.values()])
    several = np.flatnonzero(lengths == lengths[lengths > 1].min(initial=lengths.max()))[0]
    padded = _can_pad(given, unknowns, [xs[several], xs[lengths.argmax()]])

    def task_of(rows: np.ndarray, first: bool) -> Task:
        own = source[rows]
        x = jax.tree.unflatten(treedef, map(_stacked, columns, [own] * len(columns), x_axes))
        axes: PyTree = jax.tree.map(lambda leaf: 0 if is_array(leaf) else None, x)
        sigmas = (one if each is None else _stacked(each, own, -1) for one, each in errors)
        y = _stacked(ys, own, -1).astype(dtype)
        arrays = Arrays(x, y, next(sigmas), next(sigmas), y_unit, units, True, axes, len(ys))
        try:
            task = task_for(given, arrays, unknowns.of_rows(rows), True, first)
        except BadPoint as error:
            raise error.moved(lambda place: [int(own[place[0]]), *place[1:]]) from None
        return _masked(task, lengths[rows])

    groups = _groups(lengths[source], padded)
    tasks = [task_of(rows, i == 0) for i, rows in enumerate(groups)]
    return tasks, Grouping(groups, lengths, x_axes)
