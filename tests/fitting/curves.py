"""A model and data that the fitting tests share, and so their compiled programs too."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

X = np.linspace(0, 4, 24)
TRUTH = np.array([2.5, 1.3, 0.5])
P0 = [1.0, 1.0, 0.0]


def decay(x, a, k, c):
    return a * jnp.exp(-k * x) + c


def line(x, slope, intercept):
    return slope * x + intercept


def noisy(*rows, seed=0):
    clean = TRUTH[0] * np.exp(-TRUTH[1] * X) + TRUTH[2]
    return clean + 0.05 * np.random.default_rng(seed).normal(size=(*rows, X.size))


Y = noisy()


def assert_as_scipy(fit, model, *arguments, **options):
    """SciPy, at tight tolerances, gives the same to a small share of each error."""
    tight = {"method": "trf", "jac": "3-point", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    with np.errstate(all="ignore"):
        popt, pcov = scipy.optimize.curve_fit(
            lambda *v: np.asarray(model(*v)), *arguments, **options, **tight
        )
    ours, covariance = map(np.asarray, fit)
    errors = np.sqrt(np.diag(pcov))
    assert fit.success
    np.testing.assert_allclose((ours - popt) / errors, 0, atol=1e-4)
    np.testing.assert_allclose((covariance - pcov) / np.outer(errors, errors), 0, atol=1e-4)
