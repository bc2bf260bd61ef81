"""From whatever holds the user's numbers to arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.host import library, unless_placed


def known(flags: Any) -> bool:
    """Whether any flag is set, as far as can be told before a traced program runs."""
    flag = flags.any()
    return not isinstance(flag, jax.core.Tracer) and bool(flag)


def as_numbers(value: Any, name: str) -> Any:
    """A real floating-point array. What is masked or missing becomes NaN."""
    value = unless_placed(value)
    if type(value) in (list, tuple):
        value = list(map(unless_placed, value)) if library(*value) is jnp else value
    if type(value) in (list, tuple) and library(*jax.tree.leaves(value)) is jnp:
        value = jnp.stack([jnp.asarray(as_numbers(v, name), float) for v in value])
    try:
        array = value if isinstance(value, jax.Array) else np.asanyarray(value)
        if array.dtype.kind in "cMmUS":
            raise TypeError(f"its dtype is {array.dtype}")
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.filled(array.astype(float), np.nan)
        if array.dtype.kind == "O" and hasattr(value, "to_numpy"):
            return value.to_numpy(float, na_value=np.nan)
        array = array if isinstance(array, jax.Array) else np.asarray(array)
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers, but {error}. Convert dates to numbers, "
            "stack real and imaginary parts, and pad rows of different lengths with NaN."
        ) from None


@jax.tree_util.register_pytree_node_class
class Table(dict):
    """The columns of a data frame, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"xdata has no column {name!r}. Its columns are {list(self)}.")
        return self[name]

    def tree_flatten(self) -> tuple[list[Any], tuple]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, columns: Any) -> "Table":
        return cls(zip(names, columns, strict=True))


def as_inputs(xdata: Any, name: str, batch: bool = False) -> Any:
    """The independent variables. As in SciPy, a sequence of like arrays is stacked."""

    def column(leaf: Any) -> Any:
        if not (hasattr(leaf, "__array__") or type(leaf) is list):
            return leaf
        # Inside a container, integers may be the indices of groups.
        array = unless_placed(leaf) if isinstance(leaf, jax.Array) else np.asanyarray(leaf)
        whole = array.dtype.kind in "iub" and not np.ma.is_masked(array)
        return array if whole else as_numbers(leaf, name)

    if hasattr(xdata, "columns"):
        return Table((key, column(xdata[key])) for key in xdata.columns)
    if type(xdata) in (list, tuple):
        shapes = {np.shape(v) for v in xdata}
        if len(shapes) <= 1 and not (batch and any(len(shape) > 1 for shape in shapes)):
            return as_numbers(xdata, name)
        return tuple(map(column, xdata))
    if hasattr(xdata, "__array__") or isinstance(xdata, range | int | float):
        return as_numbers(xdata, name)
    return jax.tree.map(column, xdata, is_leaf=lambda leaf: type(leaf) is list)


def in_dtype(tree: Any, dtype: np.dtype) -> Any:
    """The tree with its floating-point arrays in this dtype."""

    def cast(leaf: Any) -> Any:
        real = isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if real and leaf.dtype != dtype else leaf

    return jax.tree.map(cast, tree)


def copied(tree: Any, dtype: np.dtype) -> Any:
    """`in_dtype`, sharing no NumPy array's memory with the tree."""

    def own(old: Any, new: Any) -> Any:
        return new.copy() if new is old and type(new) is np.ndarray else new

    return jax.tree.map(own, tree, in_dtype(tree, dtype))
