"""The answer is that of the function as the user wrote it, and as it is now."""

import os

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy import special, stats

import conic_jax as cj

T = np.linspace(0.1, 10, 40)
SAMPLE = np.random.default_rng(0).normal(3, 2, 50)


def test_a_function_that_reads_a_file_or_the_environment(tmp_path, monkeypatch):
    path = tmp_path / "level.npy"
    for value in 1.0, 2.0:
        np.save(path, value)
        monkeypatch.setenv("LEVEL", str(value))
        level = lambda: np.load(path) + float(os.environ["LEVEL"])  # noqa: E731
        if value == 1:
            fun, model = lambda x: (x - level()) ** 2, lambda x, a: a * x + level()  # noqa: B023
        assert cj.minimize(fun, 0.0).x == pytest.approx(2 * value)
        rows = np.stack([T, 3 * T]) + 2 * value
        np.testing.assert_allclose(cj.curve_fit_batch(model, T, rows).params[:, 0], [1, 3])


def _add_drift(y, t, drift):
    y += drift * t


def drifting(t, height, drift):
    y = np.zeros(t.shape)
    _add_drift(y, t, drift)
    return y + height * np.exp(-t)


def through_a_view(t, height, drift):
    y = height * np.exp(-t)
    _add_drift(y[20:], t[20:], drift)
    return y


@pytest.mark.parametrize(
    ("model", "truth", "p0"),
    [
        (drifting, [100, 3], [100, 0]),
        (through_a_view, [100, 3], [100, 0]),
        (lambda t, a, b: special.betainc(a, b, t / 10.1), [2, 5], [1, 1]),
        (lambda t, a, k: a * special.hyp1f1(0.5, 1.5, -k * t), [2, 6], [1, 0.1]),
    ],
)
def test_a_batch_of_a_model_whose_trace_is_not_the_model(model, truth, p0):
    y = model(T, *truth) + np.random.default_rng(0).normal(0, 0.002, T.size)
    wanted, covariance = scipy.optimize.curve_fit(model, T, y, p0)
    with pytest.warns(UserWarning, match="called on the host"):
        fits = cj.curve_fit_batch(model, T, [y, y], p0)
    assert fits.success.all() and np.all(
        abs(fits.params - wanted) < 0.01 * np.diag(covariance) ** 0.5
    )
    np.testing.assert_allclose(fits.predict()[1], model(T, *fits.params[1]))


def test_the_products_of_a_numpy_model_keep_their_digits_on_a_gpu():
    response = np.exp(-((T[:, None] - T) ** 2))
    fits = jax.jit(
        lambda y: cj.curve_fit_batch(lambda t, k: response @ np.exp(-k * t), T, y).params
    )
    text = fits.trace(np.ones((3, T.size), "f")).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def with_numpy(p, sample):
    return np.sum(np.log(p[1]) + (sample - p[0]) ** 2 / (2 * p[1] ** 2))


def with_scipy(p, sample):
    return -stats.norm.logpdf(sample, *p).sum()


@pytest.mark.parametrize("nll", [with_numpy, with_scipy])
def test_likelihoods_in_numpy_and_scipy_stats(nll):
    bounds, spread, n = (np.array([-9, 0.1]), np.full(2, 9.0)), SAMPLE.std(), SAMPLE.size
    best = cj.minimize(nll, [0, 1], SAMPLE, bounds=bounds)
    assert best.success and np.allclose(best.x, [SAMPLE.mean(), spread], rtol=1e-6)
    errors = cj.uncertainty(nll, best.x, SAMPLE).stderr
    np.testing.assert_allclose(errors, spread / np.sqrt([n, 2 * n]), rtol=1e-4)
    reach = spread * np.expm1(stats.chi2.ppf(0.95, 1) / n) ** 0.5
    upper = cj.profile_intervals(nll, best.x, SAMPLE, which=0).upper[0]
    assert upper == pytest.approx(SAMPLE.mean() + reach, rel=1e-5)


@pytest.mark.slow
def test_many_starts_of_an_objective_that_only_python_can_run():
    with pytest.warns(UserWarning, match="called on the host"):
        best = cj.multistart(lambda x: (float(x) ** 2 - 1) ** 2 + x / 2, (-2, 2), starts=6)
    roots = np.sort(np.roots([4, 0, -4, 0.5]))
    np.testing.assert_allclose(best.minima.x, roots[::2], atol=1e-6)


@pytest.mark.slow
def test_an_objective_whose_trace_differs_only_at_the_answer():
    def fun(k):
        return np.sum((special.hyp1f1(0.5, 1.5, -k * T) - special.hyp1f1(0.5, 1.5, -6 * T)) ** 2)

    found = cj.minimize(fun, 0.1)
    assert found.success and found.x == pytest.approx(6, rel=1e-6)
