"""Errors in the form of one root of the covariance, and what follows from that."""

from typing import NamedTuple

from jax import Array

from conic_jax._core.libraries import library
from conic_jax._linalg.vectors import column_lengths, matmul


class Errors(NamedTuple):
    """The covariance is rootᵀroot, but for the parameters that are `undetermined`."""

    root: Array
    undetermined: Array


def stderr(errors: Errors) -> Array:
    xp = library(*errors)
    root = xp.where(errors.undetermined[..., None, :], 1, errors.root)
    return xp.where(errors.undetermined, xp.inf, column_lengths(root))


def _gram(root: Array, apart: Array, diagonal: float) -> Array:
    xp = library(root)
    root = xp.where(apart[..., None, :], 0, root)
    eye = xp.eye(root.shape[-1], dtype=bool).reshape((1,) * (root.ndim - 2) + root.shape[-2:])
    return xp.where(eye & apart[..., None, :], diagonal, matmul(root.mT, root))


def covariance(errors: Errors) -> Array:
    return _gram(*errors, float("inf"))


def correlation(errors: Errors) -> Array:
    sizes = stderr(errors)
    apart = errors.undetermined | (sizes == 0)
    return _gram(errors.root / library(sizes).where(apart, 1, sizes)[..., None, :], apart, 1.0)
