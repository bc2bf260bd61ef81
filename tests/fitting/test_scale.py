"""Nothing that a fit reports depends on the units of y."""

import jax
import numpy as np
import pytest

import conic_jax as cj

from ..support.reference import P0, TRUTH, X, Y, assert_agrees, noisy, row, scipys, uptake, xp

pytestmark = pytest.mark.lenient

WANTED = scipys(uptake, X, Y, TRUTH)
SCALES = np.array([1e-30, 1e-21, 1e-12, 1, 1e14, 1e29])


def units(scale):
    return np.stack([scale, np.ones_like(scale), scale], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_each_row_may_have_its_own_scale(wrap):
    scales = np.append(SCALES, 1e-37)
    fit = wrap(lambda y, p0: cj.curve_fit_batch(uptake, X.astype("f"), y, p0))
    fits = fit(np.outer(scales, Y).astype("f"), P0 * units(scales))
    for i, scale in enumerate(SCALES):
        assert_agrees(row(fits, i), WANTED, units(scale))
    assert not fits.success[-1] and "float32" in fits.message[-1]
    chisqr = np.sum((uptake(X, *WANTED[0]) - Y) ** 2)
    np.testing.assert_allclose(fits.chisqr[:-1] / SCALES**2, chisqr, rtol=1e-3)
    variances = np.diagonal(fits.covariance[:-1], axis1=1, axis2=2)
    np.testing.assert_allclose(variances / units(SCALES) ** 2 / WANTED[1] ** 2, 1, rtol=0.02)


@pytest.mark.parametrize("scale", [1e-24, 1e22])
@pytest.mark.slow
def test_all_that_follows_from_a_fit_is_in_the_units_of_y(scale):
    plain, fit = (cj.curve_fit(uptake, X, Y * v, P0 * units(v)) for v in (1.0, scale))
    np.testing.assert_allclose(np.divide(fit.band(X), scale), plain.band(X), rtol=1e-3)
    ends = [np.array(list(v.profile_intervals()), float) for v in (plain, fit)]
    np.testing.assert_allclose(ends[1] / units(scale), ends[0], rtol=1e-2)
    assert f"χ² {float(plain.chisqr) * scale**2:.5g}"[:7] in fit.report()


def test_observers_see_the_cost_in_the_units_of_y():
    seen, y, p0 = [], Y * 1e-13, P0 * units(1e-13)
    fit = cj.curve_fit(uptake, X, y, p0, history=True, callback=lambda _, v: seen.append(v.f))
    costs = fit.history.trimmed().f
    wanted = np.sum((uptake(X, *p0) - y) ** 2) / 2, fit.chisqr / 2, fit.chisqr / 2
    np.testing.assert_allclose([costs[0], costs[-1], seen[-1]], wanted, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_losses_and_absolute_errors(scale):
    y, p0 = Y + 300 * (X == 9), P0 * units(scale)
    robust = cj.curve_fit(uptake, X, y * scale, p0, loss="soft_l1", f_scale=12 * scale)
    assert_agrees(robust, scipys(uptake, X, y, TRUTH, loss="soft_l1", f_scale=12), units(scale))
    absolute = cj.curve_fit(uptake, X, Y * scale, p0, 12 * scale, True)
    assert_agrees(
        absolute, scipys(uptake, X, Y, TRUTH, sigma=12, absolute_sigma=True), units(scale)
    )


def test_errors_far_below_the_data_stay_absolute():
    fit = cj.curve_fit(uptake, X, Y, P0, 1e-18, True)
    values, errors = scipys(uptake, X, Y, TRUTH, sigma=1, absolute_sigma=True)
    np.testing.assert_allclose([fit.params, fit.stderr], [values, 1e-18 * errors], rtol=1e-3)


def test_a_start_far_above_small_data_is_not_taken_for_the_answer():
    fit = cj.curve_fit(lambda x, a, b: a * x + b, X, Y * 1e-45)
    np.testing.assert_allclose(fit.params, np.polyfit(X, Y, 1) * 1e-45, rtol=1e-7)


@pytest.mark.parametrize("scale", [1e-10, 1e-15, 1e-22])
def test_a_small_chisqr_is_not_taken_for_an_exact_fit(scale):
    def decay(x, height, rate):
        return height * xp(rate).exp(-rate * x / 5)

    y = noisy(decay(X, 2, 1.3), 0.02)
    assert_agrees(cj.curve_fit(decay, X, y * scale), scipys(decay, X, y, [2, 1]), [scale, 1])


def test_gtol_has_no_units():
    assert_agrees(
        cj.curve_fit(uptake, X, Y * 1e-11, P0 * units(1e-11), gtol=1e-6), WANTED, units(1e-11)
    )


@pytest.mark.slow
def test_what_float32_cannot_hold_is_named():
    for scale in 1e-36, 1e-50, 1e50:
        with pytest.raises(ValueError, match="float32.*jax_enable_x64"):
            jax.eval_shape(lambda scale=scale: cj.curve_fit(uptake, X, Y * scale))
    solve = jax.jit(lambda *v: cj.least_squares(lambda p, y: uptake(X, *p) - y, *v))
    for scale in 1e-25, 1e25:
        result = solve(P0 * units(scale), Y * scale)
        assert not result.success and "float32" in result.message


@pytest.mark.parametrize("bits, scales", [(32, [1e5, 1e12, 1e28]), (64, [1e13, 1e40, 1e200])])
def test_a_start_far_below_large_data_is_not_taken_for_the_answer(bits, scales):
    with jax.enable_x64(bits == 64):
        fits = cj.curve_fit_batch(lambda x, a, b: a * x + b, X, np.outer(scales, Y), [1, 0])
    assert fits.success.all()
    np.testing.assert_allclose(fits.params, np.outer(scales, np.polyfit(X, Y, 1)), rtol=1e-3)
