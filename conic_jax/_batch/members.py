"""The members of a batch: reading `in_axes`, and picking one member out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api import call as _call
from .._api.call import Data
from .._iteration.methods import Method
from .._iteration.state import State
from .._numerics.trees import extract, is_data
from .._problem.parameters import Layout, is_number


class Members(NamedTuple):
    """`mapped` says, for each leaf of `data`, whether its first axis runs over the members."""

    data: Data
    mapped: tuple[bool, ...]
    size: int

    def columns(self) -> list[Array]:
        """The mapped leaves."""
        return extract(self.data, self.mapped)[0]

    def with_columns(self, columns: list[Array]) -> Data:
        return extract(self.data, self.mapped)[1](columns)

    def pick(self, index: Array | int) -> Data:
        return self.with_columns(
            [lax.dynamic_index_in_dim(v, index, keepdims=False) for v in self.columns()]
        )

    def blank(self) -> Data:
        """A member of zeros, which has the shapes of any."""
        return self.with_columns([jnp.zeros(v.shape[1:], v.dtype) for v in self.columns()])


def _leaf_axes(in_axes: Any, inputs: tuple) -> list[int | None]:
    if isinstance(in_axes, list):
        in_axes = tuple(in_axes)
    if isinstance(in_axes, tuple) and len(in_axes) != len(inputs):
        raise ValueError(
            f"in_axes has {len(in_axes)} entries, but (x0, *args) has {len(inputs)}. Give one "
            "for x0 and one for each argument."
        )
    axes: list[Any] = []

    def spread(axis: Any, part: Any) -> None:
        axes.extend([axis] * len(jax.tree.leaves(part)))

    try:
        jax.tree.map(spread, in_axes, inputs, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(f"in_axes must be a prefix of (x0, *args): {error}") from error
    if not all(axis is None or (is_number(axis) and axis == int(axis)) for axis in axes):
        raise TypeError(f"in_axes must hold integers and None, not {in_axes!r}.")
    return axes


def _member_layout(x0: Any, mapped: list[bool]) -> Layout:
    if isinstance(x0, State):
        return x0._layout
    leaves = jax.tree.leaves(x0)
    moving = [
        m and jnp.issubdtype(v.dtype, jnp.inexact) for v, m in zip(leaves, mapped, strict=False)
    ]
    columns, replace = extract(x0, moving)
    return _call.layout_for(replace(np.broadcast_to(v.dtype.type(0), v.shape[1:]) for v in columns))


def read_members(
    x0: Any, args: Any, in_axes: Any, bounds: Any, method: Method
) -> tuple[Members, Layout]:
    """Move each mapped axis to the front, and check that all have one length."""
    args = _call.read_args(args)
    inputs = (_call.read_x0(x0), *args)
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
    sides = _call.read_sides(bounds, layout, method, size)
    for side in sides or ():
        mapped += [v.ndim > len(slot.shape) for v, slot in zip(side, layout.slots, strict=True)]
    return Members(Data(x0, tuple(rest), sides), tuple(mapped), size), layout
