"""Sums, differences and the user's own parts, their components, and the measures of peaks."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from matplotlib.figure import Figure

import conic_jax as cj
from conic_jax import models, plot

X = np.linspace(1, 9, 120)
NOISE = np.random.default_rng(0).normal(0, 0.02, (3, X.size))


def hump(x, size, reach=3.0):
    return size * np.sqrt(x) * np.exp(-x / reach)


def bump(x, height, center, width):
    return height * np.exp(-(((x - center) / width) ** 2) / 2)


MIXED = sum(models.gaussian for _ in range(2)) - models.linear + hump
TRUTH = [2, 3, 0.2, 1, 7, 0.3, 0.1, -0.5, 5, 2.5]
Y = bump(X, *TRUTH[:3]) + bump(X, *TRUTH[3:6]) - (0.1 * X - 0.5) + hump(X, 5, 2.5)


def test_a_sum_with_a_difference_and_an_own_part():
    assert repr(MIXED) == "gaussian + gaussian - linear + hump"
    np.testing.assert_allclose(MIXED(X, *TRUTH), Y)
    fit = cj.curve_fit(MIXED, X, Y + NOISE[0])
    assert fit.success and np.all(abs(fit.params - TRUTH) < 4 * fit.stderr)
    parts = fit.components()
    assert list(parts) == ["gaussian_1", "gaussian_2", "linear", "hump"]
    np.testing.assert_allclose(parts["linear"], -(fit.params[6] * X + fit.params[7]))
    np.testing.assert_allclose(sum(parts.values()), fit.predict())
    assert set(parts) <= {v.get_label() for v in plot.fit(fit, ax=Figure().subplots()).lines}


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (hump - models.gaussian, [4, 2, 1, 5, 0.3]),
        (-(models.gaussian + models.constant), [2, 4, 0.5, 1]),
        ((lambda x, k: np.exp(-k * x / 9)) * models.gaussian + models.constant, [1, 3, 4, 0.5, 1]),
        (models.sine * (lambda x, k=0.3: 1 / (1 + k * x)), [2, 5, 0.5, 0.2]),
    ],
    ids=repr,
)
def test_they_guess_their_start(model, truth):
    y = np.asarray(model(X, *truth))
    assert cj.curve_fit(model, X, y + NOISE[0]).chisqr <= np.sum(NOISE[0] ** 2)


@pytest.mark.slow
def test_a_batch_traces_an_own_part_in_numpy():
    fits = cj.curve_fit_batch(MIXED, [X, X[:100], X], [Y + NOISE[0], (Y + NOISE[1])[:100], Y])
    assert fits.success.all() and fits.components()["hump"][1].shape == (100,)
    assert fits.peaks()["area_2"][0][2] == pytest.approx(0.3 * np.sqrt(2 * np.pi))
    traced = jax.jit(lambda y: cj.curve_fit(models.gaussian + hump, X, y).params)
    np.testing.assert_allclose(
        traced(bump(X, 2, 3, 0.2) + hump(X, 5, 2.5)), [2, 3, 0.2, 5, 2.5], 1e-3
    )


def test_an_own_part_is_never_stale():
    setting = [1.0]
    model = models.constant + (lambda x, a: a * x ** setting[0])
    first = cj.curve_fit(model, X, 2 * X + NOISE[0])
    setting[0] = 2.0
    assert cj.curve_fit(model, X, 3 * X**2 + NOISE[0]).params[1] == pytest.approx(3, rel=1e-3)
    assert first.predict(10.0) == pytest.approx(20, rel=1e-2)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (models.gaussian, [2, 5, 0.5]),
        (models.lorentzian, [2, 5, 0.5]),
        (models.voigt, [2, 5, 0.4, 0.3]),
    ],
    ids=repr,
)
def test_the_width_and_area_of_a_peak(model, truth):
    def measured(p):
        def curve(x):
            return model._function(np.asarray(x), *p)

        half = scipy.optimize.brentq(lambda x: curve(x) - p[0] / 2, p[1], 20, xtol=1e-14)
        return np.array([2 * (half - p[1]), 2 * scipy.integrate.quad(curve, p[1], np.inf)[0]])

    fit = cj.curve_fit(model, X, np.asarray(model(X, *truth)) + NOISE[0])
    moves = 1e-4 * np.eye(len(truth))
    slopes = np.array([measured(fit.params + v) - measured(fit.params - v) for v in moves]) / 2e-4
    values, errors = np.array(list(fit.peaks().values())).T
    np.testing.assert_allclose(values, measured(fit.params), rtol=1e-6)
    np.testing.assert_allclose(errors**2, np.diag(slopes.T @ fit.covariance @ slopes), rtol=1e-2)
    assert "fwhm" in fit.report() and "area" in fit.report()


@pytest.mark.parametrize("part", [2.0, lambda x, *p: x, lambda x: x])
def test_bad_parts(part):
    with pytest.raises(TypeError, match="models.constant|f\\(x, a, b\\)"):
        models.gaussian + part
