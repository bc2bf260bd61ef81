"""A prior is one more point, so SciPy gives the answer from the stacked residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import conic_jax as cj

T, SIGMA = np.linspace(0, 4, 30), 0.2
PRIORS = {"rate": (1.0, 0.05)}


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


Y = decay(T, 2.5, 1.3, 0.5) + np.random.default_rng(0).normal(0, SIGMA, (4, T.size))


def stacked(residuals, start):
    found = scipy.optimize.least_squares(residuals, start, "3-point", ftol=1e-14, xtol=1e-14)
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac))), 2 * found.cost


def wanted(y, mean=1.0):
    return stacked(lambda p: np.r_[(decay(T, *p) - y) / SIGMA, (p[1] - mean) / 0.05], np.ones(3))


def assert_same(fit, expected, rtol=1e-5):
    for ours, theirs in zip((fit.params, fit.stderr, fit.chisqr), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol)


def test_one_fit():
    fit = cj.curve_fit(decay, T, Y[0], None, SIGMA, True, priors=PRIORS)
    assert_same(fit, wanted(Y[0]))
    assert fit.dof == 28 and "prior on rate: 1.000 ± 0.050" in fit.report()
    assert fit.bic == pytest.approx(fit.chisqr + 3 * np.log(31))
    end = fit.profile_intervals(which="rate").upper[1]
    held = cj.curve_fit(
        decay, T, Y[0], None, SIGMA, True, priors=PRIORS, bounds=({"rate": end},) * 2
    )
    assert held.chisqr - fit.chisqr == pytest.approx(1.96**2, rel=1e-3)


def test_a_batch_with_a_mean_for_each_row():
    means = np.linspace(0.9, 1.5, 4)
    fits = cj.curve_fit_batch(decay, T, Y, None, SIGMA, True, priors={"rate": (means, 0.05)})
    for row in range(4):
        assert_same(fits.member(row), wanted(Y[row], means[row]))


def test_that_of_a_shared_parameter_counts_once():
    def residuals(p):
        curves = decay(T, p[1::2, None], p[0], p[2::2, None])
        return np.r_[((curves - Y) / SIGMA).ravel(), (p[0] - 1) / 0.05]

    values, errors, chisqr = stacked(residuals, np.ones(9))
    fits = cj.curve_fit_batch(decay, T, Y, None, SIGMA, True, priors=PRIORS, shared="rate")
    np.testing.assert_allclose([fits.params[2, 1], fits.stderr[2, 1]], [values[0], errors[0]], 1e-5)
    assert fits.chisqr.sum() == pytest.approx(chisqr) and "on 112 degrees" in fits.report()


def test_it_determines_what_the_data_do_not():
    fit = cj.curve_fit(
        lambda x, a, b: (a + b) * x, [1.0], [5.0], None, 1, True, priors={"b": (2, 3)}
    )
    np.testing.assert_allclose([*fit.params, *fit.stderr], [3, 2, 10**0.5, 3], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "soft_l1", "f_scale": 1e6},
        {"sigma_x": 1e-9},
        pytest.param({"constraints": cj.Constraint(lambda base: base, -5)}, marks=pytest.mark.slow),
    ],
)
def test_other_kinds_of_fit(options):
    fit = cj.curve_fit(decay, T, Y[0], None, SIGMA, True, priors=PRIORS, **options)
    assert_same(fit, wanted(Y[0]), 1e-4)


@pytest.mark.slow
@pytest.mark.float64
def test_under_jit_and_grad():
    def rate(mean):
        return cj.curve_fit(
            decay, T, Y[0], None, SIGMA, True, priors={"rate": (mean, 0.05)}
        ).params[1]

    slope = (wanted(Y[0], 1.001)[0][1] - wanted(Y[0], 0.999)[0][1]) / 0.002
    assert jax.jit(jax.grad(rate))(jnp.asarray(1.0)) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("priors", "words"),
    [({"k": (1, 1)}, "names 'k'"), ({"rate": 1}, "Give a pair"), ({"rate": (1, 0)}, "positive")],
)
def test_bad_priors(priors, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cj.curve_fit(decay, T, Y[0], priors=priors)
