"""Simulated curve fits. Each returns (model, x, y, p0), with the data in float64."""

import jax
import jax.numpy as jnp
import numpy as np

from . import workloads


def _curves(model, x, truth):
    with jax.enable_x64(True):
        return np.asarray(model(x, *truth.T[:, :, None]))


def spot(x, height, row, column, width, base):
    return height * jnp.exp(-((x[0] - row) ** 2 + (x[1] - column) ** 2) / (2 * width**2)) + base


def spots(side, size=10_000, seed=0):
    """Gaussian spots of side × side pixels, set up as in Gpufit's benchmark."""
    rng, middle = np.random.default_rng(seed), side / 2 - 0.5
    truth = np.array([500, middle, middle, side / 5, 10]) * rng.uniform(0.9, 1.1, (size, 5))
    x = np.indices((side, side), float).reshape(2, -1)
    y = _curves(spot, x, truth) + rng.normal(0, 17, (size, side**2))
    return spot, x, y, truth * rng.uniform(0.9, 1.1, truth.shape)


def sigmoid(x, base, height, log_slope, middle):
    return base + height * jax.nn.sigmoid(jnp.exp(log_slope) * (x - middle))


def sigmoids(size=8192, seed=0):
    """`dose_response` as curve fits, all from one start. A few have no minimum."""
    with jax.enable_x64(True):
        _, p0, (y,), _, _ = workloads.dose_response(size, seed)
    return sigmoid, np.linspace(-4, 4, 32), np.asarray(y), np.asarray(p0)


def ringing(t, height, rate, frequency, phase, base):
    return height * jnp.exp(-rate * t) * jnp.cos(frequency * t + phase) + base


def ring_downs(size=8192, seed=0):
    """Damped oscillations of 60 points, all from one start."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 6, 60)
    truth = rng.uniform([1, 0.2, 2.6, -0.5, -1], [3, 0.6, 3.4, 0.5, 1], (size, 5))
    y = _curves(ringing, t, truth) + rng.normal(0, 0.1, (size, t.size))
    return ringing, t, y, np.tile([1, 0.3, 3, 0, 0], (size, 1))


def decay(t, height, rate, base):
    return height * jnp.exp(-rate * t) + base


def one_decay(points, seed=0):
    t = np.linspace(0, 4, points)
    y = 2.5 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(seed).normal(0, 0.05, points)
    return decay, t, y, np.ones(3)


def gaussians(x, *p, exp=jnp.exp):
    peaks = zip(p[::3], p[1::3], p[2::3], strict=True)
    return sum(height * exp(-0.5 * ((x - centre) / width) ** 2) for height, centre, width in peaks)


def gaussians_jacobian(x, *p):
    """Written by hand, for SciPy."""
    jacobian = np.empty((len(p), x.size))
    for i in range(0, len(p), 3):
        height, centre, width = p[i : i + 3]
        z = (x - centre) / width
        jacobian[i] = np.exp(-0.5 * z * z)
        jacobian[i + 1] = height / width * z * jacobian[i]
        jacobian[i + 2] = z * jacobian[i + 1]
    return jacobian.T


def spectrum(points, peaks, seed=0):
    """One long sum of overlapping Gaussian peaks."""
    rng, x = np.random.default_rng(seed), np.linspace(0, peaks, points)
    truth = rng.uniform([1, 0.4, 0.15], [3, 0.6, 0.25], (peaks, 3))
    start = truth * rng.uniform(0.85, 1.15, truth.shape)
    for p in (truth, start):
        p[:, 1] += np.arange(peaks)
    y = gaussians(x, *truth.ravel(), exp=np.exp) + rng.normal(0, 0.1, points)
    return gaussians, x, y, start.ravel()
