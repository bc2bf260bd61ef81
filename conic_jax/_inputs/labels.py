"""What the labels of pandas and xarray mean where a plain array is expected."""

from collections.abc import Collection, Iterable
from typing import Any

import jax

from conic_jax._core.aliases import Bounds, PyTree

from .arrays import is_foreign


def _indexes(value: Any, axis: int | None = None) -> list[Any]:
    """The pandas index of each labelled axis, or of this one."""
    axes = slice(None) if axis is None else slice(axis, axis + 1 or None)
    if hasattr(type(value), "iloc"):
        return value.axes[axes]
    labelled = value.indexes if hasattr(type(value), "isel") else {}
    return [labelled[dim] for dim in labelled if dim in list(value.dims)[axes]]


def by_label(values: Any, names: Collection[str]) -> PyTree:
    """Read a Series, a frame or a `DataArray` as a dict, if its labels are among the names."""
    if not is_foreign(values):
        return values
    if hasattr(values, "keys"):
        labels = list(values.keys())
        return {k: values[k] for k in labels} if labels and set(labels) <= set(names) else values
    for index in _indexes(values):
        if len(index) and set(index) <= set(names):
            return {k: values.sel({index.name: k}).values for k in index}
    return values


def sides_by_label(bounds: Bounds, names: Collection[str]) -> Bounds:
    """Read each side by name if it can be. Two that pair by place must have one order."""
    bounds = jax.tree.map(lambda side: by_label(side, names), bounds)
    if type(bounds) in (tuple, list) and len(bounds) == 2:
        check_same_order(bounds[0], "the lower bound", bounds[1], "The upper bound")
    return bounds


def check_same_order(reference: Any, its_name: str, other: PyTree, name: str) -> None:
    """Refuse data that have the labels of the reference in another order.

    They could be meant to pair by label, as in pandas, or by place, as in SciPy.
    """
    if type(reference) is list and reference and _indexes(reference[0]):  # Unequal curves.
        for row, own in zip(reference, other if type(other) is list else (), strict=False):
            check_same_order(row, its_name, own, name)
    wanted = _indexes(reference)
    for leaf in jax.tree.leaves(other) if wanted else ():
        for index in _indexes(leaf):
            _check_index(wanted, its_name, index, name)


def check_same_members(mapped: Iterable[tuple[str, Any, int]]) -> None:
    """The same for the arrays of a batch, each with its name and the axis of its members."""
    found = [(name, v) for name, leaf, axis in mapped for v in _indexes(leaf, axis)]
    for name, index in found[1:]:
        _check_index([found[0][1]], found[0][0], index, name)


def _check_index(wanted: list[Any], its_name: str, index: Any, name: str) -> None:
    alike = [v for v in wanted if len(v) == len(index)]
    if not any(map(index.equals, alike)) and any(set(v) == set(index) for v in alike):
        raise ValueError(
            f"{name} has the labels of {its_name} in another order. Reindex it to pair "
            "them by label, or use .to_numpy() to pair them by place."
        )
