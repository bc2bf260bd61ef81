"""The arrays inside the user's pytrees: `xdata`, `args`, `x0` and `bounds`."""

import array
from collections import deque
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from conic_jax._core.aliases import EitherArray, PyTree, Unit, XData
from conic_jax._core.trees import is_array

from .arrays import as_array, as_numbers, is_foreign
from .tables import Table, Text, as_table, column_names, with_text
from .units import in_own_unit, in_units

_USUAL = frozenset(map(np.dtype, "f4 f8 i4 c8 c16 ?".split()))  # noqa: SIM905
# By the name of each quantity in xdata, its unit.
Units = dict[str, Unit]


def _is_plain(leaf: object) -> bool:
    return leaf.dtype in _USUAL if type(leaf) is np.ndarray else not isinstance(leaf, np.ndarray)


def _column(value: object, name: str) -> Any:
    values = as_array(value, name)
    return values if is_array(values) else Text(np.asarray(values))


def _converted(leaf: object, name: str) -> EitherArray | Table:
    return as_table(leaf, name, _column) or as_array(leaf, name)


def with_plain_arrays(tree: PyTree, name: str, foreign: bool) -> PyTree:
    """The tree, with its NumPy arrays made plain, and if asked those of other libraries too."""

    def wanted(leaf: object) -> bool:
        return not _is_plain(leaf) or (foreign and is_foreign(leaf))

    def convert(path: jax.tree_util.KeyPath, leaf: object) -> object:
        return _converted(leaf, name + jax.tree_util.keystr(path)) if wanted(leaf) else leaf

    return (
        jax.tree.map_with_path(convert, tree) if any(map(wanted, jax.tree.leaves(tree))) else tree
    )


def as_jax_arrays(args: tuple) -> tuple:
    """The arguments of a function that is being traced, with every array in them JAX's."""
    plain = with_plain_arrays(args, "args", foreign=True)
    return with_text(jax.tree.map(lambda v: jnp.asarray(v) if is_array(v) else v, plain))


def as_rows(leaf: object, axis: int, name: str) -> EitherArray | Table:
    """Another library's array, which a batch maps. A row of a frame keeps its numbers' names."""
    names = column_names(leaf)
    if axis != 0 or names is None or names == list(range(len(names))):
        return as_array(leaf, name) if names is None else as_numbers(leaf, name)
    columns = as_table(leaf, name, _column) or Table()
    return Table((key, v) for key, v in columns.items() if not isinstance(v, Text))


def _holds_array(value: object) -> bool:
    return hasattr(type(value), "__array__") or type(value) in (list, range, array.array, deque)


def as_inputs(
    xdata: XData, name: str, units: Units, batch: bool = False, stacked: bool = True
) -> XData:
    """The independent variables. As in SciPy, like arrays in a sequence are `stacked`, as floats.

    Inside any other container integers stay so, for they may be the indices of groups. Quantities
    are converted to the `units` of their names, and those that have none there yet add theirs.
    """

    def magnitude(value: object, label: str) -> object:
        place = label.removeprefix(name)
        if place in units:
            return in_units(value, label, [units[place]])
        value, units[place] = in_own_unit(value, label)
        return value

    def column(value: object, label: str) -> XData:
        if (table := as_table(value, label, column)) is not None:
            return table
        if not _holds_array(value):
            return value
        values = _column(magnitude(value, label), label)
        whole = isinstance(values, Text) or values.dtype.kind in "iub"
        return values if whole else as_numbers(values, label)

    def sequence(items: Sequence[object]) -> XData:
        lists = (list(v) if type(v) is tuple else v for v in items)
        parts = tuple(column(v, f"{name}[{i}]") for i, v in enumerate(lists))
        shapes = {np.shape(v) for v in parts}
        alike = len(shapes) == 1 and not (batch and len(shapes.pop()) > 1)
        return as_numbers(parts, name) if stacked and alike and all(map(is_array, parts)) else parts

    if type(xdata) in (list, tuple):
        if any(map(np.ndim, (*xdata[:1], *xdata[-1:]))):
            return sequence(xdata)
    elif column_names(xdata) is not None:
        return column(xdata, name)
    elif isinstance(xdata, Table) or not (_holds_array(xdata) or isinstance(xdata, int | float)):
        return jax.tree.map_with_path(
            lambda path, leaf: column(leaf, name + jax.tree_util.keystr(path)),
            xdata,
            is_leaf=lambda leaf: type(leaf) is list,
        )
    return (as_numbers if stacked else as_array)(magnitude(xdata, name), name)


def has_integers(apart: XData, stacked: XData) -> bool:
    """Whether xdata has integers that stacking makes floats of."""
    counts = (
        sum(is_array(v) and v.dtype.kind in "iub" for v in jax.tree.leaves(x))
        for x in (apart, stacked)
    )
    return next(counts) > next(counts)
