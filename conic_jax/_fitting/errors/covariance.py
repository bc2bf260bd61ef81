"""Errors from curvature: from a Jacobian or from a Hessian to one root of the covariance.

Both first scale the curvature to a unit diagonal, so that units do not decide its rank.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._numerics.control import cond
from ..._numerics.factoring import column_lengths, inverse_factor
from ..._numerics.host import library
from ..._numerics.linalg import count, divide, matmul, outer
from ..._numerics.trees import constant
from ..._problem.box import Box
from ..._problem.objective import Objective
from ..._solve.hessian_solve import spectrum

# A parameter is undetermined if flat directions bring this fraction of its variance.
_LOOSE = 0.1


class Errors(NamedTuple):
    """The covariance is rootᵀroot, but for the parameters that are `undetermined`."""

    root: Array
    undetermined: Array


def stderr(errors: Errors) -> Array:
    xp = library(*errors)
    root = xp.where(errors.undetermined[..., None, :], 1, errors.root)
    size = constant(xp.sum(xp.abs(root), axis=-2, keepdims=True))
    # The selects keep the derivative of a fixed parameter's zero from being NaN.
    scaled = xp.where(size > 0, root * (1 / xp.where(size > 0, size, 1)), 1)
    lengths = size[..., 0, :] * xp.sqrt(xp.sum(scaled**2, axis=-2))
    return xp.where(errors.undetermined, xp.inf, lengths)


def _gram(root: Array, apart: Array, diagonal: float) -> Array:
    xp = library(root)
    root = xp.where(apart[..., None, :], 0, root)
    eye = xp.eye(root.shape[-1], dtype=bool).reshape((1,) * (root.ndim - 2) + root.shape[-2:])
    product = root.mT @ root if xp is np else matmul(root.mT, root)
    return xp.where(eye & apart[..., None, :], diagonal, product)


def covariance(errors: Errors) -> Array:
    return _gram(*errors, jnp.inf)


def correlation(errors: Errors) -> Array:
    sizes = stderr(errors)
    apart = errors.undetermined | (sizes == 0)
    return _gram(errors.root / library(sizes).where(apart, 1, sizes)[..., None, :], apart, 1.0)


@jax.custom_jvp
def following(root: Array, whitened: Array) -> Array:
    """`root`, changing as a root of the inverse of a curvature C does.

    `whitened` is root·C·rootᵀ for a constant root. Only its derivatives are used.
    """
    return root


@following.defjvp
def _following_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    root, whitened = primals
    # The factor on the root is the identity here, and is written so for higher derivatives.
    eye = jnp.eye(len(root), dtype=root.dtype)
    factor = following(eye, whitened)
    change = matmul(matmul(factor, tangents[1]), factor.T)
    return following(root, whitened), -matmul(change + change.T, following(root, whitened)) / 4


def on_plateaus(
    is_linear: Callable[[Array, Array], Array], x: Array, steps: Array, box: Box | None
) -> Array:
    """The parameters whose curvature is only a remnant, as on a plateau or beside a zero factor.

    `steps` are the least that would show. `is_linear(point, move)` judges one of them.
    """
    suspect = (steps > 0.01 * jnp.abs(x)) & (steps < jnp.inf)
    if box is not None:
        steps = jnp.where(box.upper - x >= x - box.lower, steps, -steps)

    def linear(move: Array) -> Array:
        return is_linear(x + move if box is None else box.project(x + move), move)

    def probed() -> Array:
        return suspect & ~jax.vmap(linear)(jnp.diag(jnp.where(suspect, steps, 0)))

    return ~(jnp.abs(steps) < jnp.inf) | cond(count(suspect) > 0, probed, lambda: suspect)


def from_factor(R: Array, free: Array, lost: Array, eps: float) -> tuple[Errors, Array]:
    """The inverse of RᵀR on the parameters that are `free` and not `lost`, and its rank.

    It is damped at the level of rounding. A variance that rests on the damping is no variance.
    """
    seen, damping = free & ~lost, eps**0.75
    lengths = column_lengths(R)
    units = jnp.where(seen, divide(1.0, lengths), 0)
    Z = inverse_factor(R * units[None, :], jnp.asarray(damping, R.dtype))
    damped = jnp.where(outer(seen, seen), matmul(damping * Z.T, damping * Z), 0)
    loose = jnp.sum(damped**2, axis=0) > _LOOSE * jnp.diag(damped)
    rank = count(seen) - jnp.round(jnp.trace(damped)).astype(jnp.int32)
    # A lost parameter may matter away from the data, and then it widens the band.
    floor = float(jnp.finfo(R.dtype).tiny) ** 0.25
    root = Z * units[None, :] + jnp.diag(jnp.where(free & lost, 1 / jnp.maximum(lengths, floor), 0))
    return Errors(root, free & (lost | loose)), rank


class HessianAnalysis(NamedTuple):
    """What a Hessian says. `predicted_fall` is the fall in f that it expects."""

    errors: Errors
    falls: Array
    predicted_fall: Array


def from_hessian(
    objective: Objective, x: Array, g: Array, H: Array, free: Array
) -> HessianAnalysis:
    """The inverse of H on the `free` parameters, along the directions in which f rises."""
    H = jnp.where(outer(free, free), H, 0)
    fixed, g = lax.stop_gradient((objective, x, H)), jnp.where(free, lax.stop_gradient(g), 0)
    units = divide(1.0, jnp.sqrt(jnp.abs(jnp.diag(fixed[2]))), 1.0)
    balanced = outer(units, units) * fixed[2] + jnp.diag((~free).astype(x.dtype))
    values, basis, null = spectrum(*fixed[:2], g, free, units, balanced)
    basis, rises = jnp.where(free[:, None], basis, 0), (values > 0) & ~null
    # Directions are known only so well, and the worse the farther a null one is from zero.
    rounding = jnp.maximum(objective.eps**0.5, jnp.where(null, jnp.abs(values), 0))
    per_root = lax.rsqrt(jnp.where(rises, values, rounding))
    directions = per_root[:, None] * basis.T
    root = jnp.where(rises[:, None], directions, 0)
    shares = (directions / units[None, :]) ** 2
    kept, rest = (jnp.sum(jnp.where(m[:, None], shares, 0), axis=0) for m in (rises, ~rises))
    root = following(root, matmul(matmul(root, H), root.T))
    errors = Errors(root, free & ~(rest < _LOOSE * kept))
    return HessianAnalysis(
        errors, count(~rises & ~null) > 0, jnp.sum(matmul(directions, g) ** 2) / 2
    )
