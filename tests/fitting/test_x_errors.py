"""Errors in x, against ODRPACK and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import odrpack
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import conic_jax as cj
from conic_jax import plot

X = np.linspace(0.2, 4, 25)


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


def peak(t, height, centre, width):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2)


def sample(model, p, seed, x=X):
    rng = np.random.default_rng(seed)
    sigma, sigma_x = rng.uniform(0.02, 0.06, x.shape[-1]), rng.uniform(0.03, 0.1, x.shape)
    return rng.normal(x, sigma_x), rng.normal(model(x, *p), sigma), sigma, sigma_x


def check(fit, model, x, y, p0, sigma, sigma_x, **options):
    options |= {"sstol": 1e-14, "partol": 1e-12, "maxit": 500, "diff_scheme": "central"}
    found = odrpack.odr_fit(
        lambda x, p: model(x, *p), x, y, p0, weight_x=sigma_x**-2.0, weight_y=sigma**-2.0, **options
    )
    assert fit.success
    assert_allclose(fit.params, found.beta, rtol=1e-5)
    assert_allclose(fit.chisqr, found.sum_square, rtol=1e-8)
    assert_allclose(fit.stderr, found.sd_beta, rtol=1e-3)


@pytest.mark.float64
@pytest.mark.slow
def test_pearsons_data_with_yorks_weights():
    """The values are from York et al., Am. J. Phys. 72, 367 (2004)."""
    x = [0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    sigma_x = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
    sigma = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5
    fit = cj.curve_fit(lambda x, a, b: a + b * x, x, y, None, sigma, True, sigma_x=sigma_x)
    assert_allclose(fit.params, [5.4799, -0.4805], atol=1e-4)
    assert_allclose(fit.stderr, [0.295, 0.058], atol=1e-3)
    assert "10 points with errors in x" in fit.report()
    assert plot.fit(fit, ax=Figure().subplots()).containers[0].has_xerr


@pytest.mark.float64
@pytest.mark.parametrize(
    ("model", "p"),
    [(decay, [3, 1.2, 0.5]), pytest.param(peak, [2, 2, 0.6], marks=pytest.mark.slow)],
)
def test_one_fit(model, p):
    for seed in range(5):
        # From afar ODRPACK may leave a point on the farther flank of a peak.
        (x, y, sigma, sigma_x), p0 = sample(model, p, seed), 1.01 * np.array(p)
        check(
            cj.curve_fit(model, x, y, p0, sigma, sigma_x=sigma_x), model, x, y, p0, sigma, sigma_x
        )


@pytest.mark.float64
@pytest.mark.slow
def test_a_batch_with_gaps():
    x, y, sigma, sigma_x = map(
        np.array, zip(*(sample(decay, [3, 1.2, 0.5], k) for k in range(3)), strict=True)
    )
    y[1, 4] = sigma_x[1, 4] = np.nan
    sigma_x[2] = 0
    fits = cj.curve_fit_batch(decay, x, y, [3, 1, 0.4], sigma, sigma_x=sigma_x, nan_policy="omit")
    x1, y1, *errors = (np.delete(v[1], 4) for v in (x, y, sigma, sigma_x))
    check(jax.tree.map(lambda v: v[1], fits), decay, x1, y1, [3, 1, 0.4], *errors)
    assert_allclose(fits.params[2], cj.curve_fit(decay, x[2], y[2], None, sigma[2]).params, 1e-6)


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("form", ["stacked", "dict"])
def test_two_variables(form):
    def model(x, a, b, c):
        u, v = (x["u"], x["v"]) if isinstance(x, dict) else x
        return a * u * np.exp(-b * v) + c

    x, y, sigma, sigma_x = sample(model, [2, 0.5, 1], 0, np.stack([X, np.cos(5 * X) + 1]))
    given = [v if form == "stacked" else dict(zip("uv", v, strict=True)) for v in (x, sigma_x)]
    fit = cj.curve_fit(model, given[0], y, [2, 0.4, 1], sigma, sigma_x=given[1])
    check(fit, model, x, y, [2, 0.4, 1], sigma, sigma_x)


@pytest.mark.float64
@pytest.mark.slow
def test_shared_and_unequal_rows_with_errors_in_x():
    """Two rows that share everything are one fit of all their points."""
    rows = [sample(decay, [3, 1.2, 0.5], k, X[: 25 - 9 * k]) for k in range(2)]
    x, y, sigma, sigma_x = map(list, zip(*rows, strict=True))
    fits = cj.curve_fit_batch(decay, x, y, [3, 1, 0.4], sigma, sigma_x=sigma_x, shared=range(3))
    x, y, sigma, sigma_x = map(np.concatenate, (x, y, sigma, sigma_x))
    whole = cj.curve_fit(decay, x, y, [3, 1, 0.4], sigma, sigma_x=sigma_x)
    assert fits.success.all()
    assert_allclose([fits.params[1], fits.stderr[1]], [whole.params, whole.stderr], rtol=1e-6)


@pytest.mark.float64
@pytest.mark.slow
def test_derivatives():
    data = np.stack(sample(decay, [3, 1.2, 0.5], 0))
    direction = data * np.random.default_rng(1).normal(size=data.shape)

    def summary(data, shift):
        def model(t, height, rate, base):
            return height * jnp.exp(-rate * t) + base + shift * t

        fit = cj.curve_fit(model, *data[:2], [3, 1, 0.4], data[2], sigma_x=data[3])
        return fit.params[1] + 10 * fit.stderr[1] + fit.chisqr / 100

    by_data, by_shift = jax.jit(jax.grad(summary, (0, 1)))(data, 0.0)
    ends = [summary(data + h * direction, np.array(h)) for h in (1e-6, -1e-6)]
    assert_allclose(np.sum(by_data * direction) + by_shift, (ends[0] - ends[1]) / 2e-6, rtol=1e-5)


@pytest.mark.float64
@pytest.mark.slow
def test_a_point_at_an_infinite_slope():
    x = np.linspace(0, 4, 20)
    y = 2 * np.sqrt(x) + 0.05 * np.cos(9 * x)
    fit = cj.curve_fit(lambda x, a: a * np.sqrt(x), x, y, None, 0.05, sigma_x=0.02)
    t = np.linspace(0, 2.2, 200_001)[:, None]
    nearest = (((t**2 - x) / 0.02) ** 2 + ((float(fit.params[0]) * t - y) / 0.05) ** 2).min(axis=0)
    assert fit.success
    assert_allclose(fit.chisqr, nearest.sum(), rtol=1e-4)


@pytest.mark.slow
def test_float32():
    x, y, sigma, sigma_x = sample(decay, [3, 1.2, 0.5], 0)
    fit = cj.curve_fit(decay, x, y, None, sigma, sigma_x=sigma_x)
    with jax.enable_x64(True):
        exact = np.asarray(cj.curve_fit(decay, x, y, None, sigma, sigma_x=sigma_x).params)
    assert fit.success
    assert_allclose(fit.params, exact, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_x": -0.1}, "sigma_x must be zero or more"),
        ({"sigma_x": np.where(X > 1, 0.1, np.nan)}, r"sigma_x must be .* at \[0\]"),
        ({"sigma_x": [0.1, 0.2]}, "sigma_x has shape"),
        ({"sigma_x": {"t": 0.1}}, "structure of xdata"),
        ({"sigma_x": 0.1, "loss": "poisson"}, "sigma_x cannot be combined with loss='poisson'"),
        ({"sigma_x": 0.1, "sigma": np.eye(25)}, "sigma_x cannot be combined with a covariance"),
        ({"sigma_x": 0.1, "ydata": X * 1j}, "sigma_x cannot be combined with complex"),
        ({"sigma_x": 0.1, "model": lambda x, a: a * (x - x.mean())}, "mixes the points"),
        ({"xerr": 0.1}, "pass the errors of x as sigma_x"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cj.curve_fit(**{"model": decay, "xdata": X, "ydata": X} | options)
