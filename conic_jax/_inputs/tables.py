"""Data frames and record arrays, as pytrees of their columns."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from conic_jax._core.aliases import EitherArray, PyTree, UserCallable, XData
from conic_jax._core.messages import require


@jax.tree_util.register_static
class Text:
    """A column of anything but numbers. It is a setting, which compares by its contents."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array.copy()
        self._key = array.shape, tuple(map(str, array.flat))

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Text) and self._key == other._key


def with_text(tree: PyTree) -> PyTree:
    """The tree as the user's function sees it."""
    if type(tree) is np.ndarray:
        return tree
    return jax.tree.map(
        lambda v: v.array if isinstance(v, Text) else v, tree, is_leaf=lambda v: isinstance(v, Text)
    )


@jax.tree_util.register_pytree_with_keys_class
class Table(dict):
    """The columns of a data frame, by key or as attributes. As an array it has them last."""

    def __getattr__(self, name: str) -> EitherArray | Text:
        if name not in self:
            raise AttributeError(f"There is no column {name!r}. The columns are {list(self)}.")
        return self[name]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.stack(list(self.values()), -1, dtype=dtype)

    def __jax_array__(self) -> jax.Array:
        return jnp.stack([jnp.asarray(v, float) for v in self.values()], -1)

    def tree_flatten_with_keys(self) -> tuple[list[object], tuple]:
        return [(jax.tree_util.DictKey(key), v) for key, v in self.items()], tuple(self)

    def tree_flatten(self) -> tuple[list[object], tuple]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple, columns: Iterable[object]) -> "Table":
        return cls(zip(names, columns, strict=True))


def column_names(value: Any) -> list[Hashable] | None:
    """The columns of a table of pandas, polars, Arrow, Astropy, xarray or NumPy, or else None."""
    if isinstance(value, np.ndarray):
        return list(value.dtype.names) if value.dtype.names else None
    if isinstance(value, Mapping):
        return list(value) if jax.tree_util.all_leaves([value]) else None
    if isinstance(value, jax.Array):
        return None
    names = getattr(value, "column_names", None) if hasattr(type(value), "column_names") else None
    if names is None and not hasattr(type(value), "array"):  # A Series shows its labels so.
        names = getattr(value, "columns", None)
    return None if names is None else list(names)


def as_table(value: Any, name: str, column: Callable[[object, str], object]) -> Table | None:
    names = column_names(value)
    return None if names is None else Table((k, column(value[k], f"{name}[{k!r}]")) for k in names)


def on_pandas(function: UserCallable, like: Any) -> UserCallable:
    """Wrap a function that needs a Series or a data frame, so that it takes their arrays."""
    kind, index = type(like), like.index

    @functools.wraps(function)
    def rebuilt(x: XData, *args: object, **kwargs: object) -> PyTree:
        columns = {k: np.asarray(v) for k, v in x.items()} if isinstance(x, dict) else np.asarray(x)
        own = kind(columns)
        return function(own.set_axis(index) if len(own) == len(index) else own, *args, **kwargs)

    vars(rebuilt)["_takes_arrays"] = True
    return rebuilt


def as_pandas(columns: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
    """A pandas frame with a row for each place in this shape."""
    pandas = require("pandas", "pandas")
    index = pandas.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
    return pandas.DataFrame(columns, index=index)
