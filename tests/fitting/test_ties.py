"""Ties by expression, beside lmfit and beside the same model with the ties written in."""

import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest

import conic_jax as cj
from benchmarks.features import doublets, lmfit_doublets
from conic_jax import models

X = np.linspace(0, 4, 40)
TIES = {"b": lambda a: a / 2, "rate_b": lambda rate, b: 3 * rate + 0 * b}


def two_decays(x, a, rate, b, rate_b):
    return a * np.exp(-rate * x) + b * np.exp(-rate_b * x)


def written_in(x, a, rate):
    return two_decays(x, a, rate, a / 2, 3 * rate)


Y = written_in(X, 2, 0.8) + np.random.default_rng(0).normal(0, 0.02, (5, X.size))


def test_doublets_as_lmfit():
    model, x, y, start, ties = doublets()
    fit, theirs = cj.curve_fit(model, x, y, start, ties=ties), lmfit_doublets(x, y, start)
    assert isinstance(theirs, lmfit.minimizer.MinimizerResult)
    assert fit.success and fit.dof == theirs.nfree
    assert fit.aic == pytest.approx(theirs.aic, abs=1e-4)
    for name, found in theirs.params.items():
        assert fit.params[name] == pytest.approx(found.value, abs=0.01 * found.stderr)
        assert fit.stderr[name] == pytest.approx(found.stderr, rel=0.01)
    correlations = [line for line in fit.report().splitlines() if "correlation of" in line]
    assert "(tied)" in fit.report() and not any(k in v for k in ties for v in correlations)


def test_all_that_follows_a_fit():
    fit, plain = cj.curve_fit(two_decays, X, Y[0], ties=TIES), cj.curve_fit(written_in, X, Y[0])
    slopes = np.array([[1, 0], [0, 1], [0.5, 0], [0, 3]])
    np.testing.assert_allclose(fit.params, slopes @ plain.params, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, slopes @ plain.covariance @ slopes.T, rtol=1e-5)
    np.testing.assert_allclose([fit.dof, fit.bic], [plain.dof, plain.bic])
    np.testing.assert_allclose(fit.band(), plain.band(), rtol=1e-6)
    np.testing.assert_allclose(
        fit.derive(lambda a, b: a + b), plain.derive(lambda a: 1.5 * a), 1e-5
    )
    lower, _ = fit.profile_intervals()
    np.testing.assert_allclose(lower[:2], plain.profile_intervals().lower, rtol=1e-5)
    assert np.isnan(lower[2:]).all() and not fit.active.any()
    with pytest.raises(ValueError, match="b is tied"):
        fit.profile_intervals(which="b")
    assert pickle.loads(pickle.dumps(fit)).report() == fit.report()


@pytest.mark.parametrize(
    "options",
    [
        {"shared": "rate"},
        {"sigma": 0.02, "sigma_x": 0.01},
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param(
            {"starts": 3, "bounds": ({"a": 0, "rate": 0}, {"a": 5, "rate": 5})},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_batches(options):
    ys = [row[: 40 - 3 * i] for i, row in enumerate(Y)]
    xs = [X[: len(row)] for row in ys]
    if "sigma_x" in options:
        fits, plain = (
            cj.curve_fit(f, X, Y[0], **options, **more)
            for f, more in ((two_decays, {"ties": TIES}), (written_in, {}))
        )
    else:
        fits = cj.curve_fit_batch(two_decays, xs, ys, ties=TIES, **options)
        plain = cj.curve_fit_batch(written_in, xs, ys, **options)
    assert np.all(fits.success) and np.all(fits.dof == plain.dof)
    np.testing.assert_allclose(fits.params[..., 2:], plain.params * [0.5, 3], rtol=1e-5)
    np.testing.assert_allclose(fits.stderr[..., 2:], plain.stderr * [0.5, 3], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.float64
def test_under_jit_and_grad():
    def tied(y):
        fit = cj.curve_fit(two_decays, X, y, ties={**TIES, "b": lambda a: np.sqrt(a * a) / 2})
        return fit.params[2] + fit.stderr[3]

    def plain(y):
        fit = cj.curve_fit(written_in, X, y)
        return fit.params[0] / 2 + 3 * fit.stderr[1]

    ours, theirs = (jax.jit(jax.grad(f))(jnp.asarray(Y[0])) for f in (tied, plain))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_a_constraint_sees_the_tied_value():
    fit = cj.curve_fit(two_decays, X, Y[0], ties=TIES, constraints=cj.Constraint(lambda b: b, 1.1))
    np.testing.assert_allclose(fit.params[::2], [2.2, 1.1], rtol=1e-6)


def test_a_tie_that_breaks_its_own_bounds_is_no_success():
    fit = cj.curve_fit(two_decays, X, Y[0], ties=TIES, bounds=(0, {"b": 0.5}))
    assert not fit.success and "A tie" in fit.message and fit.params[2] > 0.5


def test_a_dict_may_leave_tied_names_out():
    def model(x, a, rate, b=0.0, **more):
        return two_decays(x, a, rate, b, more["rate_b"])

    ties = {"b": lambda **p: p["a"] / 2, "rate_b": lambda rate: 3 * rate}
    fit = cj.curve_fit(model, X, Y[0], {"a": 1, "rate": 1}, ties=ties)
    assert fit.params["b"] == pytest.approx(cj.curve_fit(written_in, X, Y[0]).params[0] / 2)


@pytest.mark.parametrize(
    ("ties", "words"),
    [
        ({"a": lambda b: b, "b": lambda a: a}, "circle"),
        ({"a": lambda a: a}, "circle"),
        ({"c": lambda a: a}, "names 'c'"),
        ({"b": lambda A: A}, "takes 'A'"),
        ({"b": "a / 2"}, "Give a function"),
        ({"b": lambda a: a * np.ones(2)}, "of shape"),
        ([("b", abs)], "must be a dict"),
    ],
)
def test_bad_ties(ties, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cj.curve_fit(two_decays, X, Y[0], ties=ties)


def test_a_ready_model_guesses_only_what_no_tie_gives():
    y = np.exp(-(((X - 1) / 0.2) ** 2) / 2) * 2 + np.exp(-(((X - 3) / 0.2) ** 2) / 2)
    ties = {"center_2": lambda center_1: center_1 - 2, "width_2": lambda width_1: width_1}
    fit = cj.curve_fit(models.gaussian + models.gaussian, X, y, {"center_1": 3}, ties=ties)
    np.testing.assert_allclose(list(fit.params.values()), [1, 3, 0.2, 2, 1, 0.2], rtol=1e-6)
