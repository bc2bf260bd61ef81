"""Vector arithmetic that keeps its precision and its range on every platform."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def dot(u: Array, v: Array) -> Array:
    """uᵀv, as a sum: `u @ v` is refused on an explicit mesh."""
    return jnp.sum(u * v)


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` at full precision, which is not the default on a GPU or TPU."""
    kind = jax.typeof(left).sharding
    if kind.spec and kind.spec[-1] is not None:
        # A contraction over an explicitly sharded axis must say where its result lives.
        whole = kind.update(spec=jax.sharding.PartitionSpec())
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST, out_sharding=whole)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def outer(u: Array, v: Array) -> Array:
    """uvᵀ."""
    return u[:, None] * v[None, :]


def norm(v: Array) -> Array:
    """‖v‖₂, also where vᵀv would overflow or underflow."""
    tiny = float(jnp.finfo(v.dtype).tiny)
    size = jnp.clip(jnp.sum(jnp.abs(v)), 4 * tiny, 0.25 / tiny)
    return size * jnp.sqrt(jnp.sum(jnp.square(v / size)))


def divide(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """top / bottom where bottom is positive, and `otherwise` elsewhere (NaN included)."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def unit(v: Array) -> tuple[Array, Array]:
    """The direction and the length of v. The zero vector has direction zero."""
    length = norm(v)
    return v * divide(1.0, length), length


def all_finite(v: Array) -> Array:
    """Whether v is free of NaN and infinity. On a CPU a sum is far quicker than `all`."""
    return jnp.sum(v * 0) == 0


def count(mask: Array) -> Array:
    """The number of true entries."""
    return jnp.sum(mask, dtype=jnp.int32)


def scatter_like(v: Array, seed: int | Array = 0) -> Array:
    """Fixed, patternless numbers of either sign and of size 1/2 to 1, in the shape of v."""
    bits = jnp.arange(v.size, dtype=jnp.uint32).reshape(v.shape) + jnp.asarray(7919 * seed + 1).astype(jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> jnp.uint32(15))
    fraction = (bits >> jnp.uint32(8)).astype(jnp.float32) / 2**24 - 0.5
    return jnp.zeros_like(v) + (fraction + jnp.where(fraction < 0, -0.5, 0.5)).astype(v.dtype)
