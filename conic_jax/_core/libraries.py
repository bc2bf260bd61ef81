"""Small jobs in NumPy. JAX would compile each of them again for every new shape."""

import contextlib
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .aliases import Numbers, PyTree
from .context import is_widened
from .trees import extract, is_array

T = TypeVar("T")
NUMPY = np.ndarray, np.generic


def library(*arrays: object) -> ModuleType:
    """The module to compute with: NumPy, which compiles nothing, unless an array is JAX's."""
    for v in arrays:  # The first test is the quicker.
        if not isinstance(v, NUMPY) and isinstance(v, Array):
            return jnp
    return np


def complex_from(real: Numbers, imaginary: Numbers) -> Numbers:
    if library(real, imaginary) is jnp:
        return jax.lax.complex(real, imaginary)
    # A product with 1j would turn an infinite part into NaN.
    joined = np.asarray(real).astype(np.promote_types(real.dtype, np.complex64))
    joined.imag = imaginary
    return joined


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that is aligned to 64 bytes, so that JAX takes it over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -raw.__array_interface__["data"][0] % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


def committed_device(tree: PyTree) -> jax.Device | None:
    """The device that an array of the tree is committed to, if there is one."""
    arrays = (
        v
        for v in jax.tree.leaves(tree)
        if library(v) is jnp and not isinstance(v, jax.core.Tracer) and v.committed
    )
    return next((device for v in arrays for device in v.sharding.device_set), None)


def _is_in_host_memory(leaf: object) -> bool:
    if not isinstance(leaf, Array) or isinstance(leaf, jax.core.Tracer):
        return False
    platforms = [device.platform for device in leaf.devices()]
    return platforms == ["cpu"] and isinstance(leaf.dtype, np.dtype)


def unless_placed(value: T) -> T | np.ndarray:
    """A NumPy view of a JAX array in the host's memory that is committed to no device."""
    free = _is_in_host_memory(value) and committed_device(value) is None
    return np.asarray(value) if free else value


def through_numpy(function: Callable[..., T], *trees: PyTree) -> T:
    """`function(*trees)`, through NumPy if their arrays lie in the host's memory.

    `function` must work on the arrays of either library. It returns JAX's if it is given those.
    """
    arrays = [v for v in jax.tree.leaves(trees) if not isinstance(v, NUMPY)]
    if not arrays or not all(map(_is_in_host_memory, arrays)):
        return function(*trees)
    with np.errstate(all="ignore"):
        result = function(*jax.tree.map(np.asarray, trees))
    return on_device(result, trees)


def on_device(tree: T, like: PyTree = None) -> T:
    """Turn NumPy's arrays into JAX's, on any device that `like` is committed to."""
    if is_widened():  # Its caller gets NumPy's.
        return tree
    arrays, rebuild = extract(tree, lambda v: isinstance(v, NUMPY) and is_array(v))
    if not arrays:
        return tree
    # What was computed in float64 stays so, whatever JAX's setting has since become.
    wide = any(v.dtype in (np.float64, np.complex128) for v in arrays)
    with jax.enable_x64(True) if wide else contextlib.nullcontext():
        return rebuild(jax.device_put(arrays, committed_device(like), may_alias=True))


def beside(tree: T, inputs: PyTree) -> T:
    """Move a result to the device that the inputs are committed to, if there is one."""
    return tree if committed_device(inputs) is None else on_device(tree, inputs)


def concatenated(trees: Sequence[T], order: np.ndarray | None = None) -> T:
    """The trees joined along their first axis, whose entries are then taken in this order."""

    def leaf(*parts: Array) -> Array:
        whole = library(*parts).concatenate(parts)
        return whole if order is None else whole[order]

    return through_numpy(lambda *each: jax.tree.map(leaf, *each), *trees)


def in_float64(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: np.asarray(v, float), tree)


def in_precision(tree: T, dtype: np.dtype) -> T:
    """Cast what the host worked out in float64 to the dtype of the fit."""

    def cast(v: Any) -> Any:
        v = np.asarray(v) if isinstance(v, float | np.generic) else v
        return (
            v.astype(dtype, copy=False) if isinstance(v, np.ndarray) and v.dtype.kind == "f" else v
        )

    with np.errstate(over="ignore"):
        return jax.tree.map(cast, tree)


def at_hand(tree: PyTree) -> PyTree:
    """Turn JAX's arrays into NumPy's."""
    return jax.tree.map(lambda v: np.asarray(v) if isinstance(v, jax.Array) else v, tree)
