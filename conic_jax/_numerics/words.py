"""Arrays on their way through a callback, as words of 32 bits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .aliases import EitherArray


def as_words(v: Array) -> Array:
    """A thread without `jax_enable_x64` would narrow a 64-bit operand on its way to the host."""
    if jnp.issubdtype(v.dtype, jax.dtypes.prng_key) or v.dtype.itemsize < 8:
        return v
    return lax.bitcast_convert_type(
        jnp.stack([v.real, v.imag], -1) if jnp.iscomplexobj(v) else v, jnp.uint32
    )


def from_words(words: EitherArray, like: jax.ShapeDtypeStruct) -> EitherArray:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return words
    return np.array(words).reshape(-1).view(like.dtype).reshape(like.shape)
