"""The standard batches for `curve_fit_batch`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import EitherArray

from .minimisations import dose_response

# model, x, y and p0, in float64.
Fits = tuple[Callable[..., Array], np.ndarray, np.ndarray, np.ndarray]


def _curves(model: Callable[..., Array], x: np.ndarray, truth: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(model(x, *truth.T[:, :, None]))


def spot(x: Array, height: Array, row: Array, column: Array, width: Array, base: Array) -> Array:
    return height * jnp.exp(-((x[0] - row) ** 2 + (x[1] - column) ** 2) / (2 * width**2)) + base


def spots(side: int, size: int = 10_000, seed: int = 0) -> Fits:
    """Gaussian spots of side × side pixels, set up as in Gpufit's benchmark."""
    rng, middle = np.random.default_rng(seed), side / 2 - 0.5
    truth = np.array([500, middle, middle, side / 5, 10]) * rng.uniform(0.9, 1.1, (size, 5))
    x = np.indices((side, side), float).reshape(2, -1)
    y = _curves(spot, x, truth) + rng.normal(0, 17, (size, side**2))
    return spot, x, y, truth * rng.uniform(0.9, 1.1, truth.shape)


def sigmoid(x: Array, base: Array, height: Array, log_slope: Array, middle: Array) -> Array:
    return base + height * jax.nn.sigmoid(jnp.exp(log_slope) * (x - middle))


def sigmoids(size: int = 8192, seed: int = 0) -> Fits:
    """`dose_response` as curve fits, all from one start. A few have no minimum."""
    with jax.enable_x64(True):
        _, p0, (y,), _, _ = dose_response(size, seed)
    return sigmoid, np.linspace(-4, 4, 32), np.asarray(y), np.asarray(p0)


def ringing(
    t: Array, height: Array, rate: Array, frequency: Array, phase: Array, base: Array
) -> Array:
    return height * jnp.exp(-rate * t) * jnp.cos(frequency * t + phase) + base


def ring_downs(size: int = 8192, seed: int = 0) -> Fits:
    """Damped oscillations of 60 points, all from one start."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 6, 60)
    truth = rng.uniform([1, 0.2, 2.6, -0.5, -1], [3, 0.6, 3.4, 0.5, 1], (size, 5))
    y = _curves(ringing, t, truth) + rng.normal(0, 0.1, (size, t.size))
    return ringing, t, y, np.tile([1, 0.3, 3, 0, 0], (size, 1))


BATCHES: dict[str, Callable[..., Fits]] = {
    "spots(5)": functools.partial(spots, 5),
    "spots(15)": functools.partial(spots, 15),
    "sigmoids": sigmoids,
    "ring_downs": ring_downs,
}


def chisqr(
    model: Callable[..., Array], x: np.ndarray, y: np.ndarray, params: EitherArray
) -> np.ndarray:
    """In float64, whatever the fit's own precision."""
    return np.sum((_curves(model, x, np.asarray(params, float)) - y) ** 2, axis=1)
