"""From one container of numbers to an array. What is masked or missing becomes NaN."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from conic_jax._core.aliases import EitherArray
from conic_jax._core.context import setting
from conic_jax._core.libraries import library, unless_placed

from .units import in_units

R = TypeVar("R")

_PYTHON = frozenset({bool, int, float})


def known(flags: EitherArray | np.bool_) -> bool:
    """Whether any flag is set, as far as can be told before a traced program runs."""
    flag = flags.any()
    return not isinstance(flag, jax.core.Tracer) and bool(flag)


def is_foreign(leaf: object) -> bool:
    """Whether this holds an array, and is none of NumPy's or JAX's own."""
    return hasattr(type(leaf), "__array__") and not isinstance(
        leaf, np.ndarray | np.generic | jax.Array
    )


def _is_missing(item: object) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Turn an array of objects into floats if all are numbers, such as decimals."""
    items = [np.nan if _is_missing(v) else v for v in array.flat]
    if all(hasattr(v, "__float__") and np.ndim(v) == 0 and not np.iscomplexobj(v) for v in items):
        return np.array(list(map(float, items))).reshape(array.shape)
    return array


def _unwrapping(array: np.ndarray) -> np.ndarray:
    """Integers in a type that JAX will not narrow, and that takes any Python constant beside it."""
    if array.dtype.itemsize < 4:
        return array.astype(np.int32)
    if array.dtype.itemsize == 4 or array.size == 0 or setting("enable_x64"):
        return array
    least, most = int(array.min()), int(array.max())
    if least >= -(2**31) and most < 2**31:
        return array
    return array.astype(np.uint32 if least >= 0 and most < 2**32 else float)


def as_array(value: Any, name: str) -> EitherArray:
    """A plain array of JAX's or NumPy's, of whatever the container holds."""
    value = unless_placed(value)
    if isinstance(value, jax.Array):
        return value
    if type(value) in (list, tuple) and not _PYTHON.issuperset(map(type, value)):
        parts = [np.float64(np.nan) if _is_missing(v) else as_array(v, name) for v in value]
        if library(*parts) is jnp:
            widest = complex if any(map(jnp.iscomplexobj, parts)) else float
            return jnp.stack([jnp.asarray(v, widest) for v in parts])
        value = np.asarray(parts)
    elif type(value) is not np.ndarray:
        value = in_units(value, name)
        if isinstance(value, jax.Array):
            return value
        if hasattr(value, "unmasked"):  # Astropy's own masks.
            value = np.ma.array(value.unmasked, mask=value.mask)
        value = np.asanyarray(value)
        if np.ma.is_masked(value) and value.dtype.kind in "biufcO":
            kind = value.dtype if value.dtype.kind in "fcO" else np.dtype(float)
            value = np.where(np.ma.getmaskarray(value), np.nan, np.asarray(value).astype(kind))
    array = np.asarray(value)
    array = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    if array.dtype.kind == "O":
        return _from_objects(array)
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return array.astype(float)
    return _unwrapping(array) if array.dtype.kind in "iu" else array


def as_numbers(value: object, name: str, complex_too: bool = False) -> EitherArray:
    """A floating-point array."""
    value = in_units(value, name) if type(value) is not np.ndarray else value
    try:
        array = as_array(value, name)
        if complex_too and array.dtype.kind == "c":
            return array
        if array.dtype.kind in "cMmUST" or array.dtype.names:
            raise TypeError(f"its dtype is {array.dtype}")
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers, but {error}. Convert dates to numbers, "
            "and stack real and imaginary parts. Rows of unequal length are for curve_fit_batch."
        ) from None


def in_dtype(tree: R, dtype: np.dtype) -> R:
    """The tree with its floating-point arrays in this precision."""

    def cast(leaf: Any) -> object:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array) or leaf.dtype == dtype:
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            return leaf.astype(np.promote_types(dtype, np.complex64))
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree)


def copied(tree: R, dtype: np.dtype) -> R:
    """`in_dtype`, sharing no NumPy array's memory with the tree."""

    def own(old: object, new: object) -> object:
        return new.copy() if new is old and type(new) is np.ndarray else new

    return jax.tree.map(own, tree, in_dtype(tree, dtype))
