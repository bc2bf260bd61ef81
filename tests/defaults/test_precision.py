"""An eager call computes in the precision of its data."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr

import conic_jax as cj
from conic_jax import models
from conic_jax.adapters.xarray import curve_fit as labelled_fit

T = 1.7e9 + np.arange(0, 300, 3.0)
Y = 2 + 0.01 * (T - T[0]) + np.random.default_rng(0).normal(0, 0.01, T.size)
SLOPE, LEVEL = np.polyfit(T - T[0], Y, 1)


def line(t, level, slope):
    return level + slope * (t - T[0])


def squares(p, t, y):
    return jnp.sum((p[0] + p[1] * (t - t[0]) - y) ** 2)


def peak(x, height, centre, width, base):
    return height * np.exp(-(((x - centre) / width) ** 2) / 2) + base


@pytest.mark.parametrize("seed", range(12))
def test_polynomials_at_random_offsets_and_scales(seed):
    rng, u, degree = np.random.default_rng(seed), np.linspace(-1, 1, 60), 1 + seed % 3
    scale, height = 10 ** rng.uniform(-6, 6, 2)
    x = scale * (u + 10 ** rng.uniform(0, 8 / degree))
    noisy = np.polyval(rng.normal(size=degree + 1), u) + rng.normal(0, 0.05, u.size)
    y = height * (noisy + 10 ** rng.uniform(0, 6))
    wanted, covariance = np.polyfit(u, noisy, degree, cov=True)
    fit = cj.curve_fit(lambda x, *c: np.polyval(c, x), x, y, np.ones(degree + 1))
    error = height * covariance[0, 0] ** 0.5 / scale**degree
    assert fit.success and abs(fit.params[0] - height * wanted[0] / scale**degree) < 0.01 * error
    np.testing.assert_allclose(fit.stderr[0], error, rtol=0.01)


@pytest.mark.slow
def test_peaks_at_random_offsets_and_scales():
    rng, u, rows = np.random.default_rng(0), np.linspace(-5, 5, 64), 24
    noisy = peak(u, 1, 0.3, 1, 0) + rng.normal(0, 0.03, (rows, u.size))
    (scale, height), (shift, level) = 10 ** rng.uniform(
        [[[-6]], [[0]]], [[[6]], [[8]]], (2, 2, rows)
    )
    units = np.stack([height, scale, scale, height], 1)
    origins = np.stack([0 * shift, shift, 0 * shift, level], 1)
    x, y = scale[:, None] * (u + shift[:, None]), height[:, None] * (noisy + level[:, None])
    p0 = units * (origins + [0.8, 0, 1.3, 0.1])
    fits = cj.curve_fit_batch(peak, x, y, p0)
    for k in range(rows):
        wanted, covariance = scipy.optimize.curve_fit(peak, u, noisy[k], [1, 0, 1, 0])
        errors, one = np.diag(covariance) ** 0.5, cj.curve_fit(peak, x[k], y[k], p0[k])
        for fit in one, jax.tree.map(lambda v, k=k: v[k], fits):
            assert fit.success
            assert np.all(abs(fit.params / units[k] - origins[k] - wanted) < 0.02 * errors)
            np.testing.assert_allclose(fit.stderr / units[k], errors, rtol=0.01)


@pytest.mark.parametrize(
    ("x", "y", "p0", "dtype"),
    [
        (T, Y, None, np.float64),
        (list(T), list(Y), [1, 0], np.float64),
        (pd.Series(T.astype(int)), pd.Series(Y), None, np.float64),
        (T, Y.astype("f"), np.ones(2, "f"), np.float64),
        (T[0] + 128 * np.arange(100.0), Y.astype("f"), None, np.float32),
        (T[0] + 128 * np.arange(100, dtype="f"), pd.Series(Y, dtype="f"), None, np.float32),
    ],
)
def test_the_precision_of_a_fit(x, y, p0, dtype):
    fit = cj.curve_fit(line, x, y, p0)
    assert fit.params.dtype == dtype and not jax.config.jax_enable_x64
    for value in fit.params, fit.covariance, fit.status, fit.residuals:
        assert isinstance(value, jax.Array) == (dtype == np.float32)
    wanted = np.polyfit(np.asarray(x, float) - T[0], np.asarray(y, float), 1)[::-1]
    np.testing.assert_allclose(fit.params, wanted, rtol=1e-8 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
def test_every_public_function_keeps_unix_times():
    wanted, residuals = [LEVEL, SLOPE], lambda p, t, y: p[0] + p[1] * (t - t[0]) - y
    rows, axes = (T, np.stack([Y, Y])), (None, None, 0)
    found = [
        cj.minimize(squares, [0, 0], (T, Y)).x,
        cj.minimize(squares, jnp.zeros(2), (T, Y)).x,
        cj.minimize_batch(squares, [0, 0], rows, in_axes=axes).x[1],
        cj.multistart(squares, (np.zeros(2), np.full(2, 3.0)), (T, Y), 4).x,
        cj.least_squares(residuals, [0, 0], (T, Y)).x,
        cj.least_squares_batch(residuals, [0, 0], rows, in_axes=axes).x[1],
        labelled_fit(line, xr.DataArray(Y.astype("f"), {"t": T}), "t").params.values,
    ]
    np.testing.assert_allclose(found, [wanted] * len(found), rtol=1e-5)
    error = (2 * np.sum((T - T.mean()) ** 2)) ** -0.5
    np.testing.assert_allclose(cj.uncertainty(squares, found[0], (T, Y)).stderr[1], error, 1e-8)
    upper = cj.profile_intervals(squares, found[0], (T, Y)).upper[1]
    np.testing.assert_allclose(upper - SLOPE, 1.959964 * error, rtol=1e-4)
    np.testing.assert_allclose(
        models.gaussian(T, 1, T[5], 3), peak(T, 1, T[5], 3, 0), 1e-12, 1e-300
    )


def test_a_fit_can_be_written_to_pickled_and_passed_on():
    x = np.linspace(0, 4, 30)
    fit = cj.curve_fit(peak, x, peak(x, 2, 2, 0.5, 1) + np.cos(9 * x) / 50, [1, 2, 1, 1])
    (popt, pcov), before, curve = fit, fit.report(), fit.predict(x)
    popt[0] = pcov[0, 0] = fit.params[1] = fit.band()[0][0] = 0
    assert fit.report() == before == repr(pickle.loads(pickle.dumps(fit)))
    np.testing.assert_allclose(jax.jit(lambda fit: fit.predict(x))(fit), curve, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(fit.predict)(x), curve, rtol=1e-5)
    slope = (fit.predict(1.5 + 1e-6) - fit.predict(1.5 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(fit.predict)(1.5), slope, rtol=1e-4)
    assert fit.profile_intervals().success and len(fit.to_frame()) == 1


@pytest.mark.slow
def test_a_result_can_be_resumed_and_passed_on():
    fun = lambda x: (x[0] - 1) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2  # noqa: E731
    early = cj.minimize(fun, [-1.0, 1.0], maxiter=3, history=True)
    assert "MAX_ITERATIONS" in repr(early) and len(early.history.trimmed().f) == 4
    assert early.hess_inv.dtype == early.state.delta.dtype == np.float64
    np.testing.assert_allclose(cj.minimize(fun, early.state).x, 1, atol=1e-10)
    np.testing.assert_allclose(jax.jit(lambda r: cj.minimize(fun, r.state).x)(early), 1, atol=1e-3)
    state, _ = jax.lax.scan(lambda s, _: cj.step(fun, s), cj.init(fun, [-1.0, 1.0]), length=80)
    assert state.status == cj.Status.SUCCESS and state.params.dtype == np.float32


@pytest.mark.slow
def test_under_a_transformation_jax_decides():
    assert jax.grad(lambda a: cj.minimize(lambda x: (x - a) ** 2, 0.0).x)(2.0).dtype == np.float32
    with pytest.raises(ValueError, match="does not fit in float32"):
        jax.jit(lambda y: cj.curve_fit(line, T, y).params)(Y)


@pytest.mark.slow
def test_functions_that_need_float32_still_run():
    def summed(x):
        return jax.lax.scan(lambda total, v: (total + v, None), np.float32(0), x)[0]

    def strict(x):
        assert x.dtype == np.float32
        return (x - 2) ** 2

    key, x = jax.random.key(0), np.arange(4.0)
    fit = cj.curve_fit(lambda x, a: x * summed(a * jnp.ones(2)), x, 3 * x)
    np.testing.assert_allclose([fit.params[0], cj.minimize(strict, 0.0).x], [1.5, 2], rtol=1e-5)
    drawn = cj.minimize(lambda x: (x - jax.random.normal(key)) ** 2, 0.0)
    np.testing.assert_allclose(drawn.x, jax.random.normal(key), rtol=1e-5)
    rounded = cj.minimize(lambda x: np.float64(1.5) * jnp.cosh(x.astype("f") - 0.3), 2.0)
    assert rounded.success and abs(rounded.x - 0.3) < 1e-3


def test_a_float64_call_leaves_a_function_fit_for_jit():
    data = np.linspace(1, 2, 5)

    def residuals(x):
        return jnp.exp(x) - data

    found = cj.least_squares(residuals, np.zeros(5))
    np.testing.assert_allclose(jax.jit(residuals)(found.x), 0, atol=1e-6)


def test_an_array_that_a_float32_jit_holds_keeps_its_digits():
    times = 2459000 + np.linspace(0, 0.1, 5)
    held = jax.jit(lambda x: x - times)
    held(0.0)
    found = (
        cj.least_squares(lambda x: jnp.subtract(x, times), 2459000.0).x,
        cj.least_squares(lambda x, t: jnp.subtract(x, t), 2459000.0, (times,)).x,
        cj.curve_fit(lambda t, a: a + 0 * jnp.sin(t), times, times, [2459000.0]).params[0],
    )
    np.testing.assert_allclose(found, times.mean(), atol=1e-6, rtol=0)


def shifted_by(times):
    """Functions whose traces JAX keeps, each with the array that it closes over."""

    def body(x, _):
        return x - times, None

    return {
        "jit": jax.jit(lambda x: x - times),
        "scan": lambda x: jax.lax.scan(body, x + 0 * times, length=1)[0],
    }


@pytest.mark.parametrize("kind", ["jit", "scan"])
@pytest.mark.parametrize("used_before", [True, False])
def test_a_function_that_jax_has_traced_serves_both_precisions(kind, used_before):
    times = 2459000 + np.linspace(0, 0.1, 5)
    residuals = shifted_by(times)[kind]
    if used_before:
        residuals(jnp.zeros(()))
    found = cj.least_squares(residuals, 2459000.0).x
    np.testing.assert_allclose(found, times.mean(), atol=1e-6, rtol=0)
    np.testing.assert_array_equal(residuals(jnp.zeros(())), -times.astype(np.float32), strict=True)
