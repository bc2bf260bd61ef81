import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import conic_jax as cj
from conic_jax import plot
from conic_jax._results.report import with_error
from conic_jax._stats import quantiles
from conic_jax.problems import _misra1a as misra1a

from ..support.helpers import compilations
from .curves import P0, X, Y, assert_as_scipy, decay, line

SIGMA = np.linspace(0.03, 0.1, X.size)
COVARIANCE = 0.0025 * 0.5 ** np.abs(np.subtract.outer(range(X.size), range(X.size)))
OUTLIERS = Y + 2 * (np.arange(X.size) % 9 == 4)


def with_gap(values, at):
    return np.where(np.arange(len(values)) == at, np.nan, values)


@pytest.mark.float64
@pytest.mark.parametrize(
    "data, options",
    [
        ((list(X), list(Y), (1, 1, 0)), {}),
        ((X, Y, P0, SIGMA, True), {}),
        ((with_gap(X, 2), with_gap(Y, 7), P0, COVARIANCE), {"nan_policy": "omit"}),
        ((X, Y, P0), {"bounds": (0, [2.2, 5, 5])}),
        ((X, OUTLIERS, P0), {"loss": "soft_l1", "f_scale": 0.1}),
    ],
    ids=["lists", "absolute", "matrix with gaps", "on a bound", "robust"],
)
def test_as_scipy(data, options):
    assert_as_scipy(cj.curve_fit(decay, *data, **options), decay, *data, **options)


def test_other_containers_and_new_data_compile_nothing():
    plain = cj.curve_fit(decay, X, Y)
    index = np.arange(X.size)[::-1] + 100
    with compilations() as seen:
        series = cj.curve_fit(
            decay, pd.Series(X, index), pd.Series(Y, dtype="Float64"), maxfev=5000
        )
        whole = cj.curve_fit(decay, range(X.size), np.round(10 * Y).astype(int), method="lm")
    assert not seen and whole.success
    np.testing.assert_array_equal(series[0], plain.params)


def test_several_variables():
    frame = pd.DataFrame({"u": X, "v": np.cos(X)})
    expected = np.linalg.lstsq(frame, Y)[0]
    stacked = cj.curve_fit(lambda x, a, b: a * x[0, :] + b * x[1], (X, np.cos(X)), Y)
    named = cj.curve_fit(lambda x, a, b: a * x.u + b * x["v"], frame, Y)
    np.testing.assert_allclose([stacked.params, named.params], [expected] * 2)


def test_certified_values():
    fit = cj.curve_fit(misra1a.model, misra1a.PRESSURE, misra1a.VOLUME, misra1a.START)
    np.testing.assert_allclose(fit.params, misra1a.CERTIFIED, rtol=1e-9)
    np.testing.assert_allclose(fit.stderr, misra1a.CERTIFIED_DEVIATION, rtol=1e-8)
    assert "correlation of b1 and b2: -0.999" in fit.report() and fit.dof == 12


@pytest.mark.float64
@pytest.mark.slow
def test_a_line_against_unix_time_with_its_band_and_profile():
    t = 1.7e9 + 900 * X
    fit, linear = cj.curve_fit(line, t, Y), scipy.stats.linregress(t - t.mean(), Y)
    np.testing.assert_allclose([fit.params[0], fit.stderr[0]], [linear.slope, linear.stderr], 1e-7)
    reach = scipy.stats.t.ppf(0.95, X.size - 2) * np.array([-1, 1])
    band = linear.intercept + reach * linear.intercept_stderr
    np.testing.assert_allclose(fit.band(t.mean(), level=0.9), band, rtol=1e-7)
    intervals = fit.profile_intervals(0.9, which="slope")
    ends = intervals.lower[0], intervals.upper[0]
    np.testing.assert_allclose(ends, linear.slope + reach * linear.stderr, rtol=1e-6)
    assert intervals.success and np.isnan(intervals.lower[1])


def test_named_and_fixed_parameters():
    fit = cj.curve_fit(decay, X, Y, {"k": 1, "c": 0, "a": 1}, bounds=({"c": 0.5}, {"c": 0.5}))
    popt, pcov = scipy.optimize.curve_fit(lambda x, k, a: a * np.exp(-k * x) + 0.5, X, Y)
    assert list(fit.params) == ["k", "c", "a"] and fit.dof == X.size - 2
    np.testing.assert_allclose(list(fit.params.values()), np.insert(popt, 1, 0.5), rtol=1e-6)
    np.testing.assert_allclose(fit.covariance[::2, ::2], pcov, rtol=1e-4)
    assert fit.stderr["c"] == 0 and "0.5  (fixed)" in fit.report()


def test_redundant_and_unused_parameters_leave_the_others_their_errors():
    fit = cj.curve_fit(lambda x, a, b, c, unused: a * jnp.exp(b) * x + c, X, Y, [-1, 0, 0, 7])
    linear = scipy.stats.linregress(X, Y)
    assert fit.success and fit.dof == X.size - 2 and fit.params[3] == 7
    np.testing.assert_allclose(fit.stderr, [np.inf, np.inf, linear.intercept_stderr, np.inf])
    assert not np.isnan([fit.covariance, fit.correlation]).any()
    assert fit.report().count("undetermined") == 3


@pytest.mark.parametrize("level", [0.0, 1.0, 300.0])
def test_the_rate_of_a_flat_curve_is_undetermined(level):
    fit = cj.curve_fit(decay, X, np.full(X.size, level))
    assert fit.success and fit.stderr[1] == np.inf
    np.testing.assert_allclose(decay(X, *fit.params), level, atol=1e-10)


@pytest.mark.float64
def test_a_point_with_an_infinite_inner_slope():
    def stretched(t, a, tau, beta):
        return a * jnp.exp(-((t / tau) ** beta))

    assert_as_scipy(cj.curve_fit(stretched, X, Y, [2, 1, 0.8]), stretched, X, Y, [2, 1, 0.8])


def test_an_infinite_slope_on_a_bound():
    y = 2 * X - Y / 3
    fit = cj.curve_fit(lambda x, a, p: a * x + jnp.sqrt(p), X, y, bounds=(0, 9))
    assert fit.success and "on its lower bound" in fit.report()
    np.testing.assert_allclose(fit.params, [X @ y / (X @ X), 0])


def test_counts():
    """With an intercept the means add up to the counts, also where one of them is held at zero."""
    counts = np.random.default_rng(0).poisson(1 + 3 * X)
    fit = cj.curve_fit(line, X, counts, loss="poisson")
    means, design = line(X, *np.asarray(fit.params)), np.stack([X, X**0])
    np.testing.assert_allclose(design @ (counts / means - 1), 0, atol=1e-6)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(design / means @ design.T), 1e-6)
    np.testing.assert_allclose(fit.chisqr, 2 * scipy.special.kl_div(counts, means).sum())
    counts = np.where(X < 2, 0, counts)
    edge = cj.curve_fit(line, X, counts, loss="poisson")
    assert edge.success
    np.testing.assert_allclose(edge.params, [counts.sum() / X.sum(), 0], atol=1e-4)


@pytest.mark.float64
@pytest.mark.slow
def test_derivatives_where_residuals_are_large():
    def outputs(y, x, sigma, power):
        fit = cj.curve_fit(lambda x, a, k: a * jnp.exp(-k * x**power), x, y, sigma=sigma)
        return jnp.stack([*fit.params, fit.stderr[1], fit.chisqr])

    inputs, rng = (Y + 0.5 * np.sin(5 * X), X + 0.1, SIGMA, 1.1), np.random.default_rng(0)
    both = jax.jit(lambda *v: (outputs(*v), jax.jacrev(outputs, (0, 1, 2, 3))(*v)))
    for i, jacobian in enumerate(both(*inputs)[1]):
        move = 1e-5 * rng.normal(size=np.shape(inputs[i]))
        ends = [both(*inputs[:i], inputs[i] + s * move, *inputs[i + 1 :])[0] for s in (1, -1)]
        expected = (ends[0] - ends[1]) / 2
        np.testing.assert_allclose(np.dot(jacobian, move), expected, rtol=2e-3)


def test_unpacking_a_failed_fit_warns():
    fit = cj.curve_fit(decay, X, Y, maxfev=2)
    with pytest.warns(RuntimeWarning, match="maxiter"):
        popt, _ = fit
    assert "FAILED" in fit.report() and np.isfinite(popt).all()


def test_float32():
    years = np.arange(1990, 1990 + X.size)
    with jax.enable_x64(False):
        fit, linear = cj.curve_fit(line, years, Y.astype("f")), scipy.stats.linregress(years, Y)
        assert fit.success and fit.params.dtype == np.float32
        np.testing.assert_allclose(
            [fit.params[0], fit.stderr[0]], [linear.slope, linear.stderr], 1e-3
        )
        for data in ((1.7e9 + 900 * X, Y), (X, 1e7 + Y), (X, 1e-60 * Y)):
            with pytest.raises(ValueError, match="float32.*jax_enable_x64"):
                jax.eval_shape(lambda data=data: cj.curve_fit(line, *data))


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"ydata": Y[1:]}, "shape"),
        ({"ydata": np.stack([Y, Y])}, "curve_fit_batch"),
        ({"xdata": X[:2], "ydata": Y[:2]}, "fewer than the 3 parameters"),
        ({"sigma": X}, "sigma must be positive"),
        ({"sigma": SIGMA[1:]}, "sigma has shape"),
        ({"sigma": np.ones_like(COVARIANCE)}, "positive definite"),
        ({"ydata": with_gap(Y, 3)}, r"NaN at \[3\].*nan_policy"),
        ({"xdata": with_gap(X, 3)}, "xdata.*nan_policy"),
        ({"ydata": Y + np.inf, "nan_policy": "omit"}, "infinite"),
        ({"model": lambda x, a: a * 1j * x}, "real numbers"),
        ({"model": lambda x, *p: x}, "Give p0"),
        ({"p0": [1, 2]}, "p0 does not suit"),
        ({"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ({"bounds": ({"z": 0}, 1)}, "bounds names"),
        ({"loss": "poisson", "ydata": -Y}, "negative"),
        ({"loss": "poisson", "sigma": SIGMA}, "Drop sigma"),
        ({"xdata": pd.date_range("2020", periods=X.size)}, "dates"),
        ({"starts": 4}, "finite bounds"),
        ({"full_outptu": True}, "takes no argument"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cj.curve_fit(**{"model": decay, "xdata": X, "ydata": Y} | changes)


@pytest.mark.parametrize("level", [0.3, 0.95, 0.9999])
def test_students_quantile(level):
    dof = np.array([1.0, 2, 3, 7, 30, 199, 200, 1e6])
    expected = scipy.stats.t.ppf((1 + level) / 2, dof)
    np.testing.assert_allclose(quantiles.student(level, dof), expected, rtol=1e-8)


def test_a_value_is_rounded_to_its_error():
    cases = (1.23456, 0.0996), (-637.2, 37), (3e6, 2.04e-3), (5.5016e-9, 7.27e-11), (2, np.inf)
    texts = "1.23 ± 0.10", "-637 ± 37", "3000000.0000 ± 0.0020", "5.502e-09 ± 7.3e-11", "2 ± inf"
    assert tuple(with_error(*case) for case in cases) == texts


@pytest.mark.float64
def test_the_plot_shows_the_curve_and_the_residuals():
    buffer = Y.copy()
    fit, figure = cj.curve_fit(decay, X, buffer, P0, SIGMA, True), Figure()
    buffer[:] = 0
    ax = plot.fit(fit, ax=figure.subplots())
    x, y = next(drawn for drawn in ax.lines if drawn.get_label() == "fit").get_data()
    np.testing.assert_allclose(y, decay(x, *fit.params))
    residuals = figure.axes[1].containers[0].lines[0].get_ydata()
    np.testing.assert_allclose(residuals.astype(float), Y - decay(X, *fit.params), atol=1e-12)
