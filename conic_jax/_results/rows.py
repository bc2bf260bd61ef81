"""The data that a batch of fits keeps, and running a function of one fit on each of its rows."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import EitherArray, PyTree
from conic_jax._core.libraries import concatenated, library, unless_placed
from conic_jax._core.trees import extract, is_array, is_concrete, is_data
from conic_jax._fit.estimate import Estimate
from conic_jax._fit.reading.model import Points
from conic_jax._fit.reading.ragged import Grouping
from conic_jax._fit.reading.task import Task
from conic_jax._run.batches import sharding
from conic_jax._run.batches.members import Members

R = TypeVar("R")


def over_rows(function: Callable[[Estimate, Points], R], fits: Estimate, points: Points) -> R:
    def one(arrays: list[Array]) -> PyTree:
        return function(*with_arrays(arrays))

    arrays, with_arrays = extract((fits, points), is_data)
    for _ in range(fits.status.ndim):
        one = jax.vmap(one)
    if fits.status.ndim:
        rows = Members(arrays, (True,) * len(arrays), len(fits.status))  # type: ignore[arg-type]
        if placement := sharding.placement(rows):
            shards = functools.partial(sharding.shard_by_shard, lambda own: one(own.data))
            return jax.jit(shards)(placement, rows)
    return one(arrays)


def joined(
    found: list[PyTree], groups: Sequence[tuple[np.ndarray, Points, np.ndarray]], by_point: bool
) -> PyTree:
    """Put what was found for each group of `by_group` back in the order of the rows."""
    places, _, lengths = zip(*groups, strict=True)
    order = np.argsort(np.concatenate(places))

    def listed(*parts: EitherArray) -> list[EitherArray]:
        rows = [row for part in parts for row in unless_placed(part)]
        trimmed = [
            row[:m] if row.ndim else row
            for row, m in zip(rows, np.concatenate(lengths), strict=True)
        ]
        return [trimmed[i] for i in order]

    return jax.tree.map(listed, *found) if by_point else concatenated(found, order)


def points_by_row(task: Task) -> Points:
    data, axes = task.points, task.axes

    def spread(axis: int | None, part: PyTree) -> PyTree:
        """What rows share gets their axis too, so that one can be picked. It is not copied."""

        def one(leaf: PyTree) -> PyTree:
            xp = jnp if isinstance(leaf, jax.core.Tracer) else np
            return xp.broadcast_to(leaf, (len(data.y), *np.shape(leaf))) if is_data(leaf) else leaf

        return part if axis == 0 else jax.tree.map(one, part)

    if data.unit is None:  # All fits have one structure, whatever the size of their data.
        data = data._replace(unit=np.ones((), data.y.real.dtype))
    return data if axes is None else jax.tree.map(spread, axes, data, is_leaf=lambda v: v is None)


def picked(tree: PyTree, index: np.ndarray | int | tuple) -> PyTree:
    return jax.tree.map(lambda v: v[index] if is_data(v) else v, tree)


@dataclasses.dataclass(frozen=True, eq=False)
class _Setting:
    """The static part of `RaggedPoints`, which holds the `groups` unless they are leaves."""

    grouping: Grouping
    groups: Sequence[Points] | None


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class RaggedPoints:
    """The points of rows of unequal length, in their padded groups.

    As one array they would take the length of the longest for every row. So the leaves are each
    row's `index` and `unit`, and the groups are a setting, unless they are traced.
    """

    index: EitherArray
    unit: EitherArray
    groups: Sequence[Points]
    setting: _Setting

    @classmethod
    def of(cls, tasks: Sequence[Task], grouping: Grouping) -> "RaggedPoints":
        groups = list(map(points_by_row, tasks))
        units = [group.unit for group in groups]
        index, unit = np.arange(len(grouping.lengths)), library(*units).concatenate(units)
        return cls.of_plain(index, unit[grouping.order], groups, grouping)

    def as_plain(self) -> dict[str, PyTree]:
        groups, grouping = list(self.groups), self.setting.grouping
        return {"index": self._rows(), "unit": self.unit, "groups": groups, "grouping": grouping}

    @classmethod
    def of_plain(
        cls, index: EitherArray, unit: EitherArray, groups: Sequence[Points], grouping: Grouping
    ) -> "RaggedPoints":
        return cls.tree_unflatten(_Setting(grouping, None), (index, unit, groups))

    def tree_flatten(self) -> tuple[tuple, _Setting]:
        return (self.index, self.unit, None if self.setting.groups else self.groups), self.setting

    @classmethod
    def tree_unflatten(cls, setting: _Setting, leaves: tuple) -> "RaggedPoints":
        index, unit, groups = leaves
        if groups is not None and _are_whole(groups, setting.grouping) and is_concrete(groups):
            setting = _Setting(setting.grouping, groups)
        return cls(index, unit, setting.groups or groups, setting)

    def _rows(self) -> np.ndarray:
        if not (is_concrete(self.index) and _are_whole(self.groups, self.setting.grouping)):
            raise TypeError(
                "The data of rows of unequal length are lost when their fit is passed into jit, or "
                "stacked or indexed while traced. Ask for this where the fit is made."
            )
        return np.asarray(self.index)

    def by_group(self) -> Iterator[tuple[np.ndarray, Points, np.ndarray]]:
        """For each group its places in a batch, and the padded points and lengths of those."""
        rows, grouping = self._rows().ravel(), self.setting.grouping
        for own, points in zip(grouping.rows, self.groups, strict=True):
            if (places := np.flatnonzero(np.isin(rows, own))).size:
                chosen = rows[places]
                yield places, picked(points, np.searchsorted(own, chosen)), grouping.lengths[chosen]

    def single(self) -> Points:
        """The points of one row, without their padding."""
        ((_, points, (length,)),) = self.by_group()
        points, x_axes = picked(points, 0), self.setting.grouping.x_axes

        def cut(v: PyTree, axis: int | None) -> PyTree:
            over = axis is not None and np.ndim(v) > 0
            return v[..., : max(length, 1), *(slice(None),) * (-1 - (axis or 0))] if over else v

        leaves, treedef = jax.tree.flatten(points.x)
        x = jax.tree.unflatten(treedef, map(cut, leaves, x_axes))
        sigma_x = points.sigma_x and {i: cut(v, x_axes[i]) for i, v in points.sigma_x.items()}
        return points._replace(
            y=cut(points.y, -1), sigma=cut(points.sigma, -1), x=x, sigma_x=sigma_x
        )


def _are_whole(groups: Sequence[Points], grouping: Grouping) -> bool:
    """Whether they are still the arrays that were fitted, as far as their shapes show."""
    ys = list(map(operator.attrgetter("y"), groups))
    pairs = zip(ys, grouping.rows, strict=True)
    return all(is_array(y) and y.shape[:-1] == (len(rows),) for y, rows in pairs)
