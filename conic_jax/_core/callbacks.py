"""Calling a Python object from a compiled program.

The program knows the object only by a number, its *handle*. So it holds no reference to the object,
and serves any other that takes the same arrays.
"""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .aliases import EitherArray
from .context import is_staging

_receivers: "weakref.WeakValueDictionary[int, Receiver]" = weakref.WeakValueDictionary()
_numbers = itertools.count()


class Receiver:
    """An object that compiled programs can call for as long as it lives."""

    def __init__(self) -> None:
        self._number = next(_numbers) % 2**31
        _receivers[self._number] = self

    def _handle(self) -> np.ndarray:
        """The handle as an array. A scalar would be written into a program that captures it."""
        return np.full(1, self._number, np.int32)

    def handle(self) -> Any:
        """The handle for a program. One that is being recorded keeps this object alive."""
        if is_staging():
            return jax.pure_callback(self._handle, jax.ShapeDtypeStruct((1,), np.int32))
        return self._handle()


def receiver_of(handle: EitherArray) -> Any:
    """The object with this handle, or None if it is gone."""
    return _receivers.get(handle.item())


def _as_words(v: Array) -> Array:
    if jnp.issubdtype(v.dtype, jax.dtypes.prng_key) or v.dtype.itemsize < 8:
        return v
    parts = jnp.stack([v.real, v.imag], -1) if jnp.iscomplexobj(v) else v
    return lax.bitcast_convert_type(parts, jnp.uint32)


def from_words(words: EitherArray, like: jax.ShapeDtypeStruct) -> EitherArray:
    """The array that `call_back` sent."""
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return words
    return np.array(words).reshape(-1).view(like.dtype).reshape(like.shape)


def call_back(
    function: Callable, result: jax.ShapeDtypeStruct, handle: Array, arrays: Sequence[Array]
) -> Array:
    """Call `function(handle, words)` on the host, for one member of a `vmap` after another.

    The arrays travel as words of 32 bits, since the callback's thread has x64 off and would narrow
    them. Unlike an `io_callback` this may sit in a vmapped loop, where using its result keeps it.
    """
    words = list(map(_as_words, arrays))
    return jax.pure_callback(function, result, handle, words, vmap_method="sequential")


def wait_for(result: object) -> None:
    """Wait until the work is done. The tracers of an eager transformation pass the call on."""
    for leaf in jax.tree.leaves(result):
        getattr(leaf, "block_until_ready", lambda: None)()
