"""Likelihood fits to events and to counts, beside iminuit and closed forms."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import conic_jax as cj
from benchmarks import features
from conic_jax import plot

from ..support.helpers import compilations

SAMPLE = np.random.default_rng(0).normal(3, 2, 200)


def normal(x, mean, spread):
    return -(((x - mean) / spread) ** 2) / 2 - np.log(spread * np.sqrt(2 * np.pi))


def assert_closed_form(fit, sample, rtol=1e-4):
    spread, n = sample.std(), len(sample)
    assert fit.success and fit.dof == n - 2
    np.testing.assert_allclose(fit.params, [sample.mean(), spread], rtol=rtol)
    np.testing.assert_allclose(fit.stderr, spread / np.sqrt([n, 2 * n]), rtol=10 * rtol)
    np.testing.assert_allclose(fit.chisqr, -2 * normal(sample, *fit.params).sum(), rtol=rtol)


def test_a_signal_on_a_background_as_iminuit():
    (events,) = features.toys(1)
    with compilations() as seen:
        fit = cj.density_fit(features.log_rate, events, features.START, **features.OPTIONS)
    assert fit.success and not seen and f"Fit of {len(events)} events" in fit.report()
    theirs = features.minuit(events, tolerance=1e-5).minos(cl=0.95)
    lower, upper = fit.profile_intervals()
    assert fit.chisqr == pytest.approx(2 * theirs.fval, abs=1e-4)
    for name, ends in theirs.merrors.items():
        value, error = fit.params[name], fit.stderr[name]
        assert value == pytest.approx(theirs.values[name], abs=0.01 * error)
        assert error == pytest.approx(theirs.errors[name], rel=0.01)
        ours = lower[name] - value, upper[name] - value
        np.testing.assert_allclose(ours, [ends.lower, ends.upper], rtol=0.01)

    names = "signal", "width"
    centre, sizes = (np.array([v[k] for k in names]) for v in (fit.params, fit.stderr))
    ours, wanted = (
        ((v - centre) / sizes) @ [1, 1j]
        for v in (fit.contour(*names, 0.68), theirs.mncontour(*names, cl=0.68, size=12))
    )
    radii = np.interp(np.angle(wanted), np.angle(ours), abs(ours), period=2 * np.pi)
    np.testing.assert_allclose(radii, abs(wanted), rtol=0.01)
    assert len(plot.fit(fit, ax=Figure().subplots()).lines) >= 2


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize("start", [(0, 1), (1000, 1), (3, 0.01), (-50, 300)])
def test_from_far_starts_in_any_units(scale, start):
    fit = cj.density_fit(normal, scale * SAMPLE, scale * np.array(start))
    assert_closed_form(fit, scale * SAMPLE)


def test_scipy_stats_and_heavy_tails():
    sample = np.random.default_rng(1).standard_cauchy(300)
    fit = cj.density_fit(lambda x, a, b: scipy.stats.norm.logpdf(x, a, b), sample)
    assert_closed_form(fit, sample, 5e-4)
    np.testing.assert_allclose(fit.predict([0.0]), scipy.stats.norm.pdf([0], *fit.params))


def test_containers_and_gaps():
    frame = pd.DataFrame({"mass": np.r_[np.nan, SAMPLE], "run": 7})

    def rate(table, mean, spread, count):
        return normal(table["mass"], mean, spread) + np.log(count)

    with pytest.raises(ValueError, match=r"events\['mass'\] holds a NaN at \[0\]"):
        cj.density_fit(rate, frame, total=lambda count: count)
    fit = cj.density_fit(rate, frame, total=lambda count: count, nan_policy="omit")
    np.testing.assert_allclose(fit.params, [SAMPLE.mean(), SAMPLE.std(), 200], rtol=1e-5)
    assert fit.stderr[2] == pytest.approx(200**0.5, rel=1e-3) and fit.dof == 197


def test_events_in_a_plane():
    events = np.random.default_rng(2).normal([1, -2], 1, (100, 2))

    def rate(x, a, b, count):
        return scipy.stats.multivariate_normal.logpdf(x, [a, b]) + np.log(count)

    fit = cj.density_fit(rate, events, total=lambda count: count)
    np.testing.assert_allclose(fit.params, [*events.mean(axis=0), 100], rtol=1e-5)


def test_a_yield_that_no_event_needs_goes_to_its_bound():
    def rate(x, signal, other):
        return np.log(signal * np.exp(normal(x, 500, 0.1)) + other * np.exp(normal(x, 3, 2)))

    fit = cj.density_fit(
        rate, SAMPLE, [5, 100], total=lambda **p: sum(p.values()), bounds=(0, np.inf)
    )
    assert fit.success and fit.params[0] == 0 and fit.params[1] == pytest.approx(200)
    assert fit.profile_intervals().upper[0] == pytest.approx(1.96**2 / 2, rel=1e-3)


@pytest.mark.slow
def test_a_likelihood_with_no_maximum_is_no_success():
    assert not cj.density_fit(normal, np.full(5, 2.0)).success


def test_toys_of_unequal_size():
    toys = [SAMPLE[:k] for k in (200, 150, 31, 1, 0)]
    fits = cj.density_fit_batch(normal, toys)
    for row in range(3):
        assert_closed_form(fits.member(row), toys[row])
    assert np.all(fits.status[3:] == cj.Status.TOO_FEW_POINTS)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_extended_toys_are_their_single_fits(dtype):
    toys = features.toys(6)
    fits = cj.density_fit_batch(
        features.log_rate, [v.astype(dtype) for v in toys], features.START, **features.OPTIONS
    )
    assert fits.success.all()
    for row, events in enumerate(toys):
        one = cj.density_fit(features.log_rate, events, features.START, **features.OPTIONS)
        for name, error in one.stderr.items():
            assert fits.params[name][row] == pytest.approx(one.params[name], abs=0.03 * error)
            assert fits.stderr[name][row] == pytest.approx(error, rel=0.01)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("batch", [False, True])
def test_under_jit_and_grad(batch):
    def found(sample):
        fit = (
            cj.density_fit_batch(normal, sample[None]) if batch else cj.density_fit(normal, sample)
        )
        return fit.params[..., 0].sum() + fit.stderr[..., 0].sum() + fit.chisqr.sum()

    def wanted(sample):
        return sample.mean() + sample.std() / 200**0.5 + 400 * jnp.log(sample.std())

    sample = jnp.asarray(SAMPLE)
    np.testing.assert_allclose(
        jax.jit(jax.grad(found))(sample), jax.grad(wanted)(sample), atol=1e-4
    )


def test_the_observed_errors_of_counts_are_those_of_hesse():
    x = np.linspace(-3, 3, 30)

    def peak(x, height, width, level):
        return height * np.exp(-((x / width) ** 2) / 2) + level

    counts = np.random.default_rng(3).poisson(peak(x, 4, 0.5, 3))
    expected, observed = (
        cj.curve_fit(peak, x, counts, [4, 0.5, 3], loss="poisson", errors=kind)
        for kind in ("expected", "observed")
    )
    theirs = iminuit.Minuit(
        lambda p: 2 * np.sum(peak(x, *p) - counts * np.log(peak(x, *p))), observed.params
    )
    theirs.strategy = 2
    np.testing.assert_allclose(observed.stderr, theirs.migrad().hesse().errors, rtol=0.01)
    assert abs(observed.stderr / expected.stderr - 1).max() > 0.05
    assert "Fisher" in expected.report() and "observed Hessian" in observed.report()


@pytest.mark.parametrize(
    ("logpdf", "options", "words"),
    [
        (lambda x, a: -a * x + np.log(a * len(x)), {"total": lambda a: a}, "depends on no other"),
        (lambda x, a: -a * x, {"total": 5}, "total must be a function"),
        (lambda x, a: -a * x, {"total": lambda b, c: b}, "total"),
        (lambda x, a: np.sum(np.log(a) - a * x), {}, "logpdf"),
    ],
)
def test_bad_densities(logpdf, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cj.density_fit(logpdf, abs(SAMPLE), **options)
