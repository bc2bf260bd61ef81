"""Small vectors and matrices of NumPy or JAX, which may have lanes on one more axis, their last."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from conic_jax._core.aliases import Numbers
from conic_jax._core.control import materialised
from conic_jax._core.libraries import library

from .vectors import matmul

# Up to this order JAX gets plain arithmetic, which runs the lanes side by side and keeps a loop in
# one kernel. Above it the library's routines are faster.
LARGEST_UNROLLED = 12


def upright(values: np.ndarray, like: Numbers) -> np.ndarray:
    """Constants, with an axis that broadcasts over the lanes of this vector if it has any."""
    return values if like.ndim == 1 else values[..., None]


_eye = functools.lru_cache(8)(lambda n, dtype: np.eye(n, dtype=dtype))


def identity(like: Numbers) -> np.ndarray:
    """The identity matrix for vectors like this one."""
    return upright(_eye(len(like), like.dtype), like)


def _joined(join: Callable, v: jax.Array) -> jax.Array:
    return functools.reduce(join, (lax.index_in_dim(v, k, keepdims=False) for k in range(len(v))))


def total(v: Numbers) -> Numbers:
    """The sum over the first axis."""
    if isinstance(v, np.ndarray):
        return np.add.reduce(v)
    return v.sum(0) if len(v) > LARGEST_UNROLLED else _joined(lax.add, v)


def some(flags: Numbers) -> Numbers:
    """Whether any along the first axis is set."""
    if isinstance(flags, np.ndarray):
        return np.logical_or.reduce(flags)
    return flags.any(0) if len(flags) > LARGEST_UNROLLED else _joined(lax.bitwise_or, flags)


def diagonal(A: Numbers) -> Numbers:
    return A.diagonal().T if isinstance(A, np.ndarray) else total(A * identity(A[0]))


def squared_rows(A: Numbers) -> Numbers:
    """The squared length of each row."""
    return (
        np.einsum("ij...,ij...->i...", A, A)
        if isinstance(A, np.ndarray)
        else total((A * A).swapaxes(0, 1))
    )


def times(A: Numbers, v: Numbers) -> Numbers:
    """Av."""
    if A.ndim == 2 and library(A, v) is np:
        return A @ v
    return total((A * v[None]).swapaxes(0, 1))


def _lanes_first(A: Numbers) -> Numbers:
    return A if A.ndim == 2 else library(A).moveaxis(A, (0, 1), (-2, -1))


def _lanes_last(A: Numbers) -> Numbers:
    return A if A.ndim == 2 else library(A).moveaxis(A, (-2, -1), (0, 1))


def inner(A: Numbers, B: Numbers) -> Numbers:
    """AᵀB."""
    xp = library(A, B)
    if xp is np and A.ndim == 2:
        return A.T @ B
    if len(A) <= LARGEST_UNROLLED:
        terms = (A[k][:, None] * B[k][None] for k in range(len(A)))
        return functools.reduce(operator.add, terms)
    return _lanes_last(matmul(_lanes_first(A).mT, _lanes_first(B)))


@functools.lru_cache(8)
def _border(n: int) -> np.ndarray:
    return np.diag(np.full(2 * n, np.finfo(float).max))


@functools.lru_cache(64)
def slack(n: int, dtype: np.dtype) -> float:
    """`whitened` raises the diagonal by this fraction, to cover a singular matrix's rounding."""
    return 4 * (n + 4) * float(np.finfo(dtype).eps)


def _eliminated_in_numpy(M: np.ndarray, Z: np.ndarray) -> np.ndarray:
    if M.ndim == 2:
        # The factor of M bordered by Z holds the answer, so one call of the library does.
        bordered = _border(n := len(M)).copy()
        bordered[:n, :n], bordered[n:, :n] = M, Z
        try:
            return np.linalg.cholesky(bordered)[n:, :n]
        except np.linalg.LinAlgError:
            return Z * np.nan
    M, Z = M.copy(), Z + np.zeros_like(M)
    for k in range(len(M)):
        factors = M[k, k + 1 :] / M[k, k]
        M[k + 1 :, k + 1 :] -= M[k, k + 1 :, None] * factors
        Z[: k + 1, k + 1 :] -= Z[: k + 1, k, None] * factors
        Z[: k + 1, k] /= np.sqrt(M[k, k])
    return Z


def _eliminated_in_a_loop(M: jax.Array, Z: jax.Array) -> jax.Array:
    n, columns = len(M), upright(np.arange(len(M), dtype=np.int32), M[0])
    pick = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)

    def eliminate(k: jax.Array, A: jax.Array) -> jax.Array:
        row = pick(A, k, 0, False)
        factors = materialised(jnp.where(columns > k, row / pick(row, k, 0), 0))
        return A - pick(A, k, 1) * factors[None]

    A = lax.fori_loop(np.int32(0), np.int32(n - 1), eliminate, jnp.concatenate([M, Z]))
    return A[n:] * materialised(lax.rsqrt(diagonal(A[:n])))[None]


def whitened(M: Numbers, Z: Numbers) -> Numbers:
    """ZR⁻¹ for the Cholesky factor R of M, and an upper triangular Z. It holds NaN if R does."""
    xp, n = library(M, Z), len(M)
    M = M * (1 + slack(n, M.dtype) * identity(M[0]))
    if xp is np:
        return _eliminated_in_numpy(M, Z)
    if n <= LARGEST_UNROLLED:
        return _eliminated_in_a_loop(M, Z)
    L = lax.linalg.cholesky(_lanes_first(M), symmetrize_input=False)
    return _lanes_last(
        lax.linalg.triangular_solve(L, _lanes_first(Z), lower=True, transpose_a=True)
    )
