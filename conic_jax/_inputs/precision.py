"""An eager call computes in the precision of its data, whatever JAX's x64 setting is.

Where that is float64 and x64 is off, the call is *widened*: it turns x64 on for itself, and returns
NumPy's arrays, since JAX would warn of its own float64 arrays outside the call.
"""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import setting, widened
from conic_jax._core.internals import is_transformed

from .arrays import in_dtype, is_foreign
from .units import in_own_unit

T = TypeVar("T")
# Other libraries have dtypes of their own, and a data frame has many. All print their bits.
_SINGLE, _DOUBLE = re.compile(r"(?i)float(16|32)|complex64"), re.compile(r"(?i)(float|int)64|128")
# Nearly all measured data show within so many values that float32 cannot hold them.
_FIRST_LOOK = 256
_SPECIAL_METHODS = "__getitem__", "__iter__", "__matmul__", "__repr__"


@functools.lru_cache(64)
def _is_of_kind(pattern: re.Pattern, dtype: np.dtype) -> bool:
    return bool(pattern.search(str(dtype)))


def _has_dtype(pattern: re.Pattern, leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            return any(_has_dtype(pattern, v) for v in leaf.flat)
        return _is_of_kind(pattern, leaf.dtype)
    if not is_foreign(leaf):
        return False
    return bool(pattern.search(str(getattr(leaf, "dtypes", getattr(leaf, "dtype", "")))))


def _would_change(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array) or not _has_dtype(_DOUBLE, leaf):
        return False
    if getattr(leaf, "chunks", None) is not None:  # To look would compute a lazy array.
        return True
    values = np.asarray(in_own_unit(leaf, "An array")[0])
    if values.dtype.kind not in "ifc":
        return True
    single = np.complex64 if values.dtype.kind == "c" else np.float32
    with np.errstate(all="ignore"):
        return any(
            ((v.astype(single) != v) & (v == v)).any() for v in (values.flat[:_FIRST_LOOK], values)
        )


def float32_would_change(data: PyTree) -> bool:
    """Whether some of the data would be rounded. A list of numbers counts as an array."""

    def is_listed(node: Any) -> bool:
        return type(node) in (list, tuple) and len(node) > 2 and type(node[0]) is float

    leaves = jax.tree.leaves(data, is_leaf=is_listed)
    return any(
        _would_change(np.array([v for v in leaf if type(v) is float]) if is_listed(leaf) else leaf)
        for leaf in leaves
    )


def needs_double(data: PyTree, others: PyTree) -> bool:
    """Whether nothing is float32, or else float32 would change some of the `data`."""
    if is_transformed() or jax.default_backend() not in ("cpu", "gpu"):
        return False
    leaves = [v for v in jax.tree.leaves((data, others)) if type(v) not in (int, float)]
    if any(isinstance(v, jax.Array) and v.sharding.num_devices > 1 for v in leaves):
        return False  # The result is to be sharded too.
    return not any(_has_dtype(_SINGLE, v) for v in leaves) or float32_would_change(data)


def _is_double(leaf: object) -> bool:
    return getattr(leaf, "dtype", None) in (np.dtype(float), np.dtype(complex))


def _in_numpy(leaf: Any, copy: bool) -> Any:
    if isinstance(leaf, np.ndarray):
        return (leaf.copy() if copy else leaf)[()]
    is_numbers = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
    return np.array(leaf)[()] if is_numbers else leaf


def for_caller(result: T) -> T:
    """What a widened call returns. A start of float32 arrays keeps its precision and library."""
    if not any(map(_is_double, jax.tree.leaves(result))):
        return result
    return jax.tree.map(functools.partial(_in_numpy, copy=False), result)


def _owned(value: Any) -> Any:
    """Copy the arrays, so that the caller may write to them and no result shares them."""
    if isinstance(value, Iterator):
        return iter(_owned(tuple(value)))
    if type(value) is dict:  # JAX would sort the parameters, and the covariance has their order.
        return {name: _owned(v) for name, v in value.items()}
    if type(value) is tuple:
        return tuple(map(_owned, value))
    return jax.tree.map(functools.partial(_in_numpy, copy=True), value)


def keeps_its_precision(witness: Callable[[Any], object]) -> Callable[[type[T]], type[T]]:
    """A decorator for the class of a result, whose `witness` is an array in its precision.

    The properties and methods of a float64 result are widened too. Under a transformation they
    follow JAX's rules, as its arrays would.
    """

    def entered(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def run(self: Any, *args: Any, **kwargs: Any) -> Any:
            if setting("enable_x64") or not _is_double(witness(self)):
                return method(self, *args, **kwargs)
            if is_transformed():
                return method(in_dtype(self, np.dtype(np.float32)), *args, **kwargs)
            with widened():
                return _owned(method(self, *args, **kwargs))

        return run

    def decorate(cls: type[T]) -> type[T]:
        for name, item in list(vars(cls).items()):
            if name.startswith("_") and name not in _SPECIAL_METHODS:
                continue
            if isinstance(item, property) and item.fget is not None:
                setattr(cls, name, property(entered(item.fget)))
            elif callable(item):
                setattr(cls, name, entered(item))
        return cls

    return decorate
