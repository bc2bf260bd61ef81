"""Reading the members of a batch, by its `in_axes`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from conic_jax._core.aliases import Bounds, InAxes, PyTree
from conic_jax._core.libraries import unless_placed
from conic_jax._core.trees import by_leaf, extract, is_array, is_concrete, is_data
from conic_jax._inputs.arrays import is_foreign
from conic_jax._inputs.containers import as_rows
from conic_jax._inputs.labels import check_same_members
from conic_jax._inputs.layout import Layout, is_number
from conic_jax._run.batches.members import Members
from conic_jax._run.minimiser.settings import Data, Start
from conic_jax._solver.methods import Method
from conic_jax._solver.state import State

from . import arguments


def _leaf_axes(in_axes: InAxes, inputs: tuple) -> list[int | None]:
    if isinstance(in_axes, list):
        in_axes = tuple(in_axes)
    if isinstance(in_axes, tuple) and len(in_axes) != len(inputs):
        raise ValueError(
            f"in_axes has {len(in_axes)} entries, but (x0, *args) has {len(inputs)}. Give one "
            "for x0 and one for each argument."
        )
    try:
        axes = by_leaf(in_axes, inputs)
    except ValueError as error:
        raise ValueError(f"in_axes must be a prefix of (x0, *args): {error}") from error
    if not all(axis is None or (is_number(axis) and axis == int(axis)) for axis in axes):
        raise TypeError(f"in_axes must hold integers and None, not {in_axes!r}.")
    return axes


def _member_layout(x0: PyTree, mapped: list[bool]) -> Layout:
    if isinstance(x0, State):
        return x0._layout
    leaves = jax.tree.leaves(x0)
    moving = [
        m and is_array(v) and jnp.issubdtype(v.dtype, jnp.inexact)
        for v, m in zip(leaves, mapped, strict=False)
    ]
    columns, replace = extract(x0, moving)
    return arguments.layout_for(
        replace(np.broadcast_to(v.dtype.type(0), v.shape[1:]) for v in columns)
    )


def with_rows(x0: PyTree, args: tuple, in_axes: InAxes) -> tuple:
    """`args`, with arrays in place of the other libraries' containers that `in_axes` maps."""
    if not any(map(is_foreign, jax.tree.leaves(args))):
        return args
    named, treedef = jax.tree.flatten_with_path(args)
    every = _leaf_axes(in_axes, (arguments.read_x0(x0), *args))
    leaves = [
        ("args" + jax.tree_util.keystr(path), leaf, axis)
        for (path, leaf), axis in zip(named, every[-len(named) :], strict=True)
    ]
    starts = jax.tree.leaves(x0) if set(every[: -len(named)]) == {0} else []
    mapped = [(name, leaf, axis) for name, leaf, axis in leaves if axis is not None]
    check_same_members([("x0", leaf, 0) for leaf in starts] + mapped)
    rows = (
        as_rows(leaf, axis, name) if axis is not None and is_foreign(leaf) else leaf
        for name, leaf, axis in leaves
    )
    return jax.tree.unflatten(treedef, rows)


def member(inputs: PyTree, in_axes: InAxes, index: int) -> PyTree:
    """The inputs of one member of a batch that is at hand."""

    def own(leaf: Any, axis: int | None) -> Any:
        return (
            leaf if axis is None or not is_array(leaf) else np.take(np.asarray(leaf), index, axis)
        )

    leaves, treedef = jax.tree.flatten(inputs)
    return jax.tree.unflatten(treedef, map(own, leaves, _leaf_axes(in_axes, inputs)))


def first_member(inputs: PyTree, in_axes: InAxes) -> PyTree:
    """The inputs of one member. Where its values are not at hand, ones stand in for them."""

    def first(leaf: Any, axis: int | None) -> Any:
        if axis is None or not is_array(leaf):
            return leaf
        if isinstance(leaf := unless_placed(leaf), np.ndarray) and leaf.shape[axis]:
            return np.moveaxis(leaf, axis, 0)[0, ...]
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jnp.moveaxis(leaf, axis, 0)[0]
        shape = np.delete(leaf.shape, axis).tolist()
        if leaf.size and is_concrete(leaf) and leaf.is_fully_addressable:
            return (
                np.asarray(jnp.moveaxis(leaf.addressable_data(0), axis, 0)[0])
                if len(leaf.devices()) == 1
                else np.take(np.asarray(leaf), 0, axis)
            )
        return np.full(shape, leaf.dtype.kind in "fc", leaf.dtype)

    leaves, treedef = jax.tree.flatten(inputs)
    return jax.tree.unflatten(treedef, map(first, leaves, _leaf_axes(in_axes, inputs)))


def read_members(
    x0: PyTree, args: tuple, in_axes: InAxes, bounds: Bounds, method: Method
) -> Members:
    """Move each mapped axis to the front, and check that all have one length."""
    inputs = (arguments.read_x0(x0), *args)
    named, treedef = jax.tree.flatten_with_path(inputs)
    leaves, sizes = [], {}
    mapped: list[bool] = []
    for (path, leaf), axis in zip(named, _leaf_axes(in_axes, inputs), strict=True):
        mapped.append(axis is not None and is_data(leaf))
        if axis is not None and is_data(leaf):
            place = path[0].idx
            name = ("x0" if place == 0 else f"args[{place - 1}]") + jax.tree_util.keystr(path[1:])
            if not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"in_axes maps axis {axis} of {name}, which has shape {np.shape(leaf)}. If "
                    "all members share it, give None for it in in_axes."
                )
            leaf = leaf if axis == 0 else jnp.moveaxis(leaf, axis, 0)
            sizes[name] = len(leaf)
        leaves.append(leaf)
    if not sizes:
        raise ValueError("in_axes maps nothing. Give x0 or an argument a batch axis.")
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(
            f"The batch sizes differ: {listed}. Give None in in_axes for what all members share."
        )

    size = next(iter(sizes.values()))
    x0, *rest = jax.tree.unflatten(treedef, leaves)
    layout = _member_layout(x0, mapped)
    of_x0 = len(jax.tree.leaves(x0))
    of_args = [
        flag for leaf, flag in zip(leaves[of_x0:], mapped[of_x0:], strict=True) if is_data(leaf)
    ]
    start, flags = x0, mapped[:of_x0]
    if not isinstance(x0, State):
        start = Start(layout.moving(leaves[:of_x0]), layout)
        flags = layout.moving(flags) + layout.carried(flags)
    flags += of_args
    sides = arguments.read_sides(bounds, layout, method, size)
    for side in sides or ():
        flags += [v.ndim > len(slot.shape) for v, slot in zip(side, layout.slots, strict=True)]
    data = Data(start, extract(rest, is_data)[0], sides)
    return Members(data, tuple(flags), size).varying_alike()
