"""The standard batches for `minimize_batch`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# fun, x0, args, in_axes, and a gtol for float64.
Minimisations = tuple[Callable[..., Array], Array, tuple[Array, ...], int | tuple, float]


def dose_response(size: int = 8192, seed: int = 0) -> Minimisations:
    """Four-parameter curve fits. Most take under 20 steps; a few never finish."""
    rng = np.random.default_rng(seed)
    dose = jnp.linspace(-4, 4, 32)

    def curve(p: Array) -> Array:
        return p[0] + p[1] * jax.nn.sigmoid(jnp.exp(p[2]) * (dose - p[3]))

    truth = np.c_[
        rng.normal(0, 0.3, size),
        rng.uniform(1, 3, size),
        rng.normal(0.3, 0.4, size),
        rng.normal(0, 1, size),
    ]
    response = jax.vmap(curve)(jnp.asarray(truth)) + 0.1 * rng.normal(size=(size, 32))
    x0 = jnp.tile(jnp.array([0.0, 1, 0, 0]), (size, 1))
    return lambda p, y: jnp.sum((curve(p) - y) ** 2), x0, (response,), 0, 1e-5


def multistart(size: int = 2048, seed: int = 0) -> Minimisations:
    """Chained Rosenbrock, n = 10. The objective is nearly free, so this times the solver."""
    x0 = jnp.array(np.random.default_rng(seed).uniform(-2, 2, (size, 10)))
    return lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), x0, (), 0, 1e-5


def bootstrap_logistic(size: int = 1024, seed: int = 0) -> Minimisations:
    """Ridge logistic regressions, n = 30, on one design matrix. This times the objective."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(400, 30)) @ (np.eye(30) + 0.2 * rng.normal(size=(30, 30)))
    sign = np.sign(design @ rng.normal(size=30) + 3 * rng.logistic(size=400))
    weights = rng.poisson(1.0, (size, 400)).astype(float)

    def loss(w: Array, signed_design: Array, weight: Array) -> Array:
        return jnp.sum(weight * jax.nn.softplus(-signed_design @ w)) + 0.5 * jnp.sum(w**2)

    return (
        loss,
        jnp.zeros((size, 30)),
        (jnp.array(sign[:, None] * design), jnp.array(weights)),
        (0, None, 0),
        1e-5,
    )


def peaks(size: int = 4096, seed: int = 0) -> Minimisations:
    """A Gaussian peak on a sloping background, n = 5, by the Poisson likelihood of 64 counts."""
    rng = np.random.default_rng(seed)
    channel = jnp.linspace(-1, 1, 64)

    def rate(p: Array) -> Array:
        peak = jnp.exp(p[0] - 0.5 * ((channel - p[1]) * jnp.exp(-p[2])) ** 2)
        return peak + jnp.exp(p[3] + p[4] * channel)

    def loss(p: Array, counts: Array) -> Array:
        mean = rate(p)
        return jnp.sum(mean - counts * jnp.log(mean))

    truth = rng.normal([4, 0, -1.8, 2, 0], [0.4, 0.1, 0.2, 0.3, 0.3], (size, 5))
    counts = jnp.array(rng.poisson(jax.vmap(rate)(jnp.asarray(truth))), float)
    return loss, jnp.tile(jnp.array([3.0, 0, -1.5, 1, 0]), (size, 1)), (counts,), 0, 1e-4


BATCHES: dict[str, Callable[..., Minimisations]] = {
    make.__name__: make for make in (dose_response, multistart, bootstrap_logistic, peaks)
}
