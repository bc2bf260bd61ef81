"""Vector arithmetic that keeps its precision and its range on every platform."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.libraries import library
from conic_jax._core.trees import constant


def is_double(eps: float) -> bool:
    """Whether this is the rounding unit of float64."""
    return eps < float(jnp.finfo(jnp.float32).eps) ** 2


def dot(u: Array, v: Array) -> Array:
    """uᵀv, as a sum: `u @ v` is refused on an explicit mesh."""
    return library(u, v).sum(u * v)


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` at full precision, which is not the default on a GPU or TPU."""
    if library(left, right) is np:
        return left @ right
    if left.ndim == 1 and right.ndim == 2 and right.size <= 256:
        # At this size XLA's CPU kernel for vᵀM is slower than the plain sum.
        return jnp.sum(left[:, None] * right, axis=0)
    kind = jax.typeof(left).sharding
    if kind.spec and kind.spec[-1] is not None:
        # A contraction over an explicitly sharded axis must say where its result lives.
        whole = kind.update(spec=jax.sharding.PartitionSpec())
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST, out_sharding=whole)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def times(matrix: Array, v: Array) -> Array:
    """Mv. A small one is a sum, which XLA fuses with its neighbours."""
    return jnp.sum(matrix * v[None, :], axis=1) if _is_small(matrix) else matmul(matrix, v)


def combine(v: Array, matrix: Array) -> Array:
    """Mᵀv: the rows of M, weighted by v."""
    return jnp.sum(v[:, None] * matrix, axis=0) if _is_small(matrix) else matmul(v, matrix)


def _is_small(matrix: Array) -> bool:
    return matrix.size <= 1024


def replicate(v: Array) -> Array:
    """v, whole on every device of an explicit mesh. Elsewhere the compiler decides."""
    sharding = jax.typeof(v).sharding
    if all(axis is None for axis in sharding.spec):
        return v
    return jax.sharding.reshard(v, sharding.update(spec=jax.sharding.PartitionSpec()))


def outer(u: Array, v: Array) -> Array:
    """uvᵀ."""
    return u[:, None] * v[None, :]


def norm(v: Array) -> Array:
    """‖v‖₂, also where vᵀv would overflow or underflow."""
    tiny = float(jnp.finfo(v.dtype).tiny)
    size = jnp.clip(jnp.sum(jnp.abs(v)), 4 * tiny, 0.25 / tiny)
    return size * jnp.sqrt(jnp.sum(jnp.square(v * (1 / size))))


def column_lengths(R: Array) -> Array:
    """As `norm`, for each column of each matrix. The derivative of a zero is zero."""
    xp, tiny = library(R), float(jnp.finfo(R.dtype).tiny)
    size = constant(xp.sum(xp.abs(R), axis=-2, keepdims=True))
    unit = xp.clip(size, 4 * tiny, 0.25 / tiny)
    lengths = unit * xp.sqrt(xp.sum(xp.where(size == 0, 1, R * (1 / unit)) ** 2, -2, keepdims=True))
    return xp.where(size == 0, 0, lengths)[..., 0, :]


def length(v: Array) -> Array:
    """‖v‖₂ of a step or a ratio, whose square float64 can always hold."""
    return jnp.sqrt(dot(v, v)) if v.dtype == jnp.float64 else norm(v)


def divide(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """top / bottom where bottom is positive, and `otherwise` elsewhere (NaN included)."""
    return library(top, bottom, otherwise).where(bottom > 0, top / bottom, otherwise)


def unit(v: Array, measure: Callable[[Array], Array] = norm) -> tuple[Array, Array]:
    """The direction and the length of v. The zero vector has direction zero."""
    size = measure(v)
    return v * divide(1.0, size), size


def all_finite(v: Array) -> Array:
    """Whether v is free of NaN and infinity. On a CPU a sum is far quicker than `all`."""
    return (v * 0).sum() == 0


def count(mask: Array) -> Array:
    """The number of true entries."""
    return library(mask).sum(mask, dtype=jnp.int32)


def first_true(mask: Array) -> Array:
    """The mask with only its first true entry."""
    index = lax.iota(jnp.int32, mask.size)
    return index == jnp.min(jnp.where(mask, index, mask.size))


def pseudorandom_like(v: Array, seed: int | Array = 0) -> Array:
    """Fixed, pseudorandom numbers of either sign and of size 1/2 to 1, in the shape of v."""
    bits = jnp.arange(v.size, dtype=jnp.uint32).reshape(v.shape) + jnp.asarray(
        7919 * seed + 1
    ).astype(jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * jnp.uint32(multiplier)
        bits = bits ^ (bits >> jnp.uint32(15))
    fraction = (bits >> jnp.uint32(8)).astype(jnp.float32) / 2**24 - 0.5
    return jnp.zeros_like(v) + (fraction + jnp.where(fraction < 0, -0.5, 0.5)).astype(v.dtype)
