"""From a fit's residuals to the terms of its objective."""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._numerics.aliases import UserCallable
from .squares import Terms

# Each gives ρ(z), ρ′(z) and ρ′ + 2zρ″, the curvature of ρ(r²)/2 in r.
Rho = Callable[[Array], tuple[Array, Array, Array]]


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = jnp.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, 1 / (root * (1 + z))


def _huber(z: Array) -> tuple[Array, Array, Array]:
    inside = z <= 1
    root = jnp.sqrt(jnp.where(inside, 1, z))
    return jnp.where(inside, z, 2 * root - 1), 1 / root, inside.astype(z.dtype)


def _cauchy(z: Array) -> tuple[Array, Array, Array]:
    return jnp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z)


def _arctan(z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z * z)
    return jnp.arctan(z), slope, slope * (4 * slope - 3)


ROBUST: dict[str, Rho] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


def _terms(
    loss: Literal["linear", "robust", "poisson"],
    values: Array,
    slopes: Array,
    curvatures: Array,
    weights: Array,
    of: Array,
) -> Terms:
    eps = float(jnp.finfo(of.dtype).eps)
    return Terms(values, slopes, curvatures, weights, None, None, of, None, loss, eps)


def _given(loss: Callable[[Array, None], ArrayLike]) -> Rho:
    """The user's ρ, which is differentiated by the derivatives that it gives."""

    def rho(z: Array) -> tuple[Array, Array, Array]:
        rows = jnp.asarray(loss(at := lax.stop_gradient(z), None)).astype(z.dtype)
        if rows.shape != (3, *z.shape):
            raise ValueError(
                f"loss must return ρ, ρ′ and ρ″ in shape {(3, *z.shape)}, not {rows.shape}."
            )
        (value, slope, second), dz = rows, z - at
        moved = slope + second * dz
        return value + (slope + moved) / 2 * dz, moved, moved + 2 * z * second

    return rho


def squares(residuals: Array, loss: str | UserCallable, f_scale: Array) -> Terms:
    """½ Σ f_scale² ρ(r² / f_scale²)."""
    if loss == "linear":
        ones = jnp.ones_like(residuals)
        return _terms("linear", residuals**2 / 2, residuals, ones, ones, residuals)
    scale = jnp.asarray(f_scale).astype(residuals.dtype)
    function = ROBUST[loss] if isinstance(loss, str) else _given(loss)
    rho, slope, curvature = function((residuals / scale) ** 2)
    # An outlier has little curvature or none. Some of its slope's keeps the model's steps sound.
    weights = jnp.sqrt(jnp.maximum(curvature, slope / 5))
    return _terms("robust", scale**2 / 2 * rho, slope * residuals, curvature, weights, residuals)


def poisson(means: Array, counts: Array) -> Terms:
    """Half the deviance, which is the negative log likelihood less that of a perfect fit."""
    seen = counts > 0
    excess, base = means - counts, jnp.where(seen, counts, 1)
    ratio = jnp.where(seen, excess / base, 0)
    # log1p keeps the digits near a perfect fit, and log those of a mean far below its count.
    near = ratio > -0.5
    logs = jnp.where(
        near, jnp.log1p(jnp.where(near, ratio, 0)), jnp.log(jnp.where(near, 1, means / base))
    )
    # The best fit may put the mean of an empty bin at zero. A steep wall below that stops it there.
    thin = float(jnp.finfo(means.dtype).eps) ** 0.4
    below = jnp.where(seen | (means > 0), 0, means)
    terms = jnp.where(counts < 0, jnp.nan, excess - counts * logs + below**2 / (2 * thin))
    per_mean = 1 / jnp.where(seen, means, 1)
    slopes = jnp.where(seen, excess * per_mean, 1 + below / thin)
    curvatures = jnp.where(below < 0, 1 / thin, counts * per_mean**2)
    # Fisher's information, which is 1 / mean.
    weights = lax.rsqrt(jnp.where(seen, means, jnp.maximum(means, thin)))
    return _terms("poisson", terms, slopes, curvatures, weights, means)
