"""The ready models: their formulas, their algebra, and fits with no start."""

import pickle

import jax
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import conic_jax as cj
from conic_jax import models

X = np.linspace(0, 10, 60)
PLANE = tuple(np.meshgrid(X[::6], X[::5]))


def gaussian(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2) / 2)


# A model, its x, its parameters and its values.
CASES = {
    "constant": (models.constant, X, [2], 2 + 0 * X),
    "linear": (models.linear, X, [2, -1], 2 * X - 1),
    "polynomial": (models.polynomial(3), X, [1, -2, 3, -0.4], np.polyval([-0.4, 3, -2, 1], X)),
    "gaussian": (models.gaussian, X, [-2, 7, 0.5], -2 * gaussian(X, 7, 0.5)),
    "lorentzian": (models.lorentzian, X, [2, 3, 0.5], 0.5 / (0.25 + (X - 3) ** 2)),
    "voigt": (
        models.voigt,
        X,
        [2, 4, 0.6, 0.3],
        2 * scipy.special.voigt_profile(X - 4, 0.6, 0.3) / scipy.special.voigt_profile(0, 0.6, 0.3),
    ),
    "exponential": (models.exponential, X, [3, -0.4], 3 * np.exp(0.4 * X)),
    "power_law": (models.power_law, X, [3, 0.6], 3 * X**0.6),
    "logistic": (models.logistic, X, [3, 6, -2], 3 / (1 + np.exp(2 * (X - 6)))),
    "hill": (models.hill, X, [3, 2, 1.7], 3 * X**1.7 / (2**1.7 + X**1.7)),
    "sine": (models.sine, X, [2, 9, -2], 2 * np.sin(9 * X - 2)),
    "damped_sine": (
        models.damped_sine,
        X,
        [2, 5, 1, 0.4],
        2 * np.sin(5 * X + 1) * np.exp(-0.4 * X),
    ),
    "gaussian_2d": (
        models.gaussian_2d + models.constant,
        PLANE,
        [2, 3, 6, 1, 1.5, -4],
        2 * gaussian(PLANE[0], 3, 1) * gaussian(PLANE[1], 6, 1.5) - 4,
    ),
    "two peaks": (
        models.gaussian + models.gaussian + models.linear,
        X,
        [1, 4, 0.6, 2, 5.3, 0.7, 0.1, 3],
        gaussian(X, 4, 0.6) + 2 * gaussian(X, 5.3, 0.7) + 0.1 * X + 3,
    ),
    "peak on a decay": (
        models.gaussian + models.exponential,
        X,
        [1, 6, 0.4, 5, 0.3],
        gaussian(X, 6, 0.4) + 5 * np.exp(-0.3 * X),
    ),
    "product": (
        models.sine * models.gaussian + models.constant,
        X,
        [2, 6, 1, 1, 4, 1.5, 3],
        2 * np.sin(6 * X + 1) * gaussian(X, 4, 1.5) + 3,
    ),
}
QUICK = "polynomial", "gaussian", "sine"


@pytest.mark.parametrize("name", CASES)
def test_formulas(name):
    model, x, p, y = CASES[name]
    assert_allclose(model(x, *p), y, atol=1e-12)
    assert_allclose(model(x, **dict(zip(model.names, p, strict=True))), y, atol=1e-12)


@pytest.mark.float64
@pytest.mark.parametrize(
    "name", [v if v in QUICK else pytest.param(v, marks=pytest.mark.slow) for v in CASES]
)
def test_each_finds_its_own_start(name):
    model, x, p, y = CASES[name]
    fit = cj.curve_fit(model, x, y + np.random.default_rng(0).normal(0, 0.01, y.shape))
    assert fit.success and np.all(fit.stderr < 0.05)
    assert np.all(np.abs(fit.params - np.array(p, float)) <= 4 * fit.stderr)


def test_names_and_algebra():
    model = (models.gaussian + models.lorentzian) * models.sine + models.constant
    assert repr(model) == "(gaussian + lorentzian) * sine + constant"
    assert model.names[2:7] == ("width_1", "height_2", "center_2", "width_2", "amplitude")
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(TypeError, match="only with another"):
        models.gaussian + 1
    with pytest.raises(TypeError, match="number of variables"):
        models.gaussian + models.gaussian_2d
    with pytest.raises(ValueError, match="degree must be"):
        models.polynomial(-1)
    with pytest.raises(ValueError, match="p0 names {'sigma'}"):
        cj.curve_fit(models.gaussian, X, X, {"sigma": 1})
    with pytest.raises(TypeError, match="takes a pair of arrays"):
        cj.curve_fit(models.gaussian_2d, X, X)


def test_a_partial_start_chooses_the_peak_and_widths_stay_positive():
    y = 1.5 * gaussian(X, 2, 0.4) + gaussian(X, 8, 0.4)
    assert_allclose(cj.curve_fit(models.gaussian, X, y).params, [1.5, 2, 0.4], rtol=1e-6)
    fit = cj.curve_fit(models.gaussian, X, y, {"center": 7.9})
    assert_allclose([fit.params[k] for k in ("height", "width")], [1, 0.4], rtol=1e-6)
    assert_allclose(cj.curve_fit(models.gaussian, X, y, [None, 8, -1]).params, [1, 8, 0.4], 1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(8.0), 1, rtol=1e-6)


def random_peaks(rows):
    rng = np.random.default_rng(1)
    x = 10 ** rng.uniform(-6, 6, (rows, 1)) * (X + rng.uniform(-20, 20, (rows, 1)))
    heights = rng.choice([-1, 1], (rows, 1)) * 10 ** rng.uniform(-6, 6, (rows, 1))
    true = heights * (
        gaussian(X, rng.uniform(1, 9, (rows, 1)), 0.5) + rng.uniform(-5, 5, (rows, 1))
    )
    return x, true + heights * rng.normal(0, 0.05, true.shape), true


def test_a_broad_peak_is_not_taken_for_a_dip():
    for centre in 2.8, 3.3, 6.3, 7.2:
        fit = cj.curve_fit(models.gaussian + models.constant, X, gaussian(X, centre, 3.6))
        assert_allclose(fit.params, [1, centre, 3.6, 0], atol=1e-8)


def test_every_row_gets_its_own_guess_in_its_own_units():
    x, y, true = random_peaks(40)
    y[:, 7:10] = np.nan
    fits = cj.curve_fit_batch(models.gaussian + models.constant, x, y, nan_policy="omit")
    assert fits.success.all() and np.all(fits.chisqr <= np.nansum((y - true) ** 2, axis=1))


@pytest.mark.float64
@pytest.mark.slow
def test_a_guess_for_counts_is_positive():
    counts = np.random.default_rng(2).poisson(0.1 + 20 * gaussian(X, 5, 0.6), (50, 60))
    fits = cj.curve_fit_batch(models.gaussian + models.constant, X, counts, loss="poisson")
    assert fits.success.all()
    assert_allclose(np.mean(fits.params, axis=0), [20, 5, 0.6, 0.1], rtol=0.15)


@pytest.mark.float64
@pytest.mark.slow
def test_with_shared_parameters_and_unequal_rows():
    xs = [X, X[::3], X[10:]]
    ys = [k * gaussian(x, 3 + k, 0.7) - k for k, x in enumerate(xs, 1)]
    fits = cj.curve_fit_batch(models.gaussian + models.constant, xs, ys, shared="width")
    assert fits.success.all()
    assert_allclose(fits.params, [[k, 3 + k, 0.7, -k] for k in (1, 2, 3)], rtol=1e-8)


@pytest.mark.float64
@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    _, y, _ = random_peaks(3)

    def height(scale, y):
        return cj.curve_fit(models.gaussian + models.constant, X, scale * y).params[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(height), (None, 0)))(1.0, y)
    assert_allclose(values, [height(1.0, row) for row in y], rtol=1e-7)
    assert_allclose(slopes, values, rtol=1e-6)
