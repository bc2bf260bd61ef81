"""SciPy's fit in float64, and data whose one model serves both libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

X = np.arange(1.0, 21)
TRUTH, P0 = np.array([900.0, 4, 60]), np.array([700.0, 6, 0])


def xp(value):
    return jnp if isinstance(value, jax.Array) else np


def uptake(x, top, half, base):
    return top * x / (half + x) + base


def noisy(y, scatter, seed=0):
    return y + scatter * np.random.default_rng(seed).normal(size=np.shape(y))


Y = np.round(noisy(uptake(X, *TRUTH), 12))


def scipys(model, x, y, start, **options):
    """The values and their errors."""
    tight = {"method": "trf", "jac": "3-point", "ftol": 1e-14, "xtol": 1e-14, "gtol": None}
    with np.errstate(all="ignore"):
        values, covariance = scipy.optimize.curve_fit(model, x, y, start, **tight, **options)
    return values, np.sqrt(np.diag(covariance))


def flat(values):
    return np.hstack(list(values.values()) if isinstance(values, dict) else values).astype(float)


def assert_agrees(fit, wanted, units=1):
    values, errors = wanted
    assert fit.success, fit.message
    np.testing.assert_allclose((flat(fit.params) / units - values) / errors, 0, atol=0.02)
    np.testing.assert_allclose(flat(fit.stderr) / units, errors, rtol=0.01)


def row(fits, index):
    return jax.tree.map(lambda v: v[index], fits)
