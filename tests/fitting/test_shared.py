"""Rows that share parameters, against SciPy on the joint problem."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import conic_jax as cj
from conic_jax import Status

T, ROWS, START = np.linspace(0, 4, 20), 6, [1.0, 1.0, 0.0]


def decay(t, height, rate, base):
    return height * jnp.exp(-rate * t) + base


def curves(seed=0, ts=(T,) * ROWS, noise=0.05):
    rng = np.random.default_rng(seed)
    clean = (rng.uniform(1, 3) * np.exp(-1.3 * t) + rng.uniform(-1, 1) for t in ts)
    return [y + rng.normal(0, noise, y.size) for y in clean]


Y = np.array(curves())


def joint(ys, ts=None, sigmas=None, shared=(1,), lower=-np.inf, absolute=False, **options):
    """SciPy's values and covariance for each row, its χ², and its degrees of freedom."""
    index = np.arange(3 * len(ys)).reshape(-1, 3)
    index[:, shared] = index[:1, shared]
    kept, index = np.unique(index, return_inverse=True)

    def residuals(p):
        rows = zip(ts or [T] * len(ys), ys, sigmas or [1] * len(ys), p[index], strict=True)
        each = np.concatenate([(a * np.exp(-k * t) + b - y) / s for t, y, s, (a, k, b) in rows])
        return each[~np.isnan(np.concatenate(ys))]

    lower = np.broadcast_to(lower, index.shape).ravel()[kept]
    start = np.maximum(np.tile(START, len(ys))[kept], lower + 0.1)
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    found = scipy.optimize.least_squares(
        residuals, start, "3-point", (lower, np.inf), **tight, **options
    )
    dof = found.fun.size - found.x.size
    covariance = np.linalg.inv(found.jac.T @ found.jac) * (1 if absolute else 2 * found.cost / dof)
    return found.x[index], covariance[index[:, :, None], index[:, None, :]], 2 * found.cost, dof


def check(fits, wanted, rows=slice(None), rtol=1e-6):
    values, covariance, chisqr, _ = wanted
    assert np.all(np.asarray(fits.success)[rows])
    assert_allclose(np.asarray(fits._result.x)[rows], values, rtol=rtol, atol=rtol)
    assert_allclose(np.asarray(fits.covariance)[rows], covariance, rtol=30 * rtol, atol=1e-4 * rtol)
    assert_allclose(np.sum(np.asarray(fits.chisqr)[rows]), chisqr, rtol=rtol)


def test_values_errors_and_statistics_are_those_of_the_joint_problem():
    fits = cj.curve_fit_batch(decay, T, Y, START, shared=["rate"])
    check(fits, wanted := joint(Y))
    assert np.ptp(fits.params[:, 1]) == 0 and fits.active is None
    values, covariance, chisqr, dof = wanted
    assert fits.dof.tolist() == [18] * ROWS
    assert_allclose(fits.aic, Y.size * np.log(chisqr / Y.size) + 2 * 13)
    # At t = 0 the curve is height + base.
    variance = covariance[:, 0, 0] + 2 * covariance[:, 0, 2] + covariance[:, 2, 2]
    width = scipy.stats.t.ppf(0.975, dof) * np.sqrt(variance + chisqr / dof)
    assert_allclose(fits.band(0.0, prediction=True)[1], values[:, 0] + values[:, 2] + width, 1e-6)
    assert "(shared)" in fits.report() and f"on {dof} degrees" in fits.report()
    assert "(shared)" in jax.tree.map(lambda v: v[2], fits).report()


@pytest.mark.float64
@pytest.mark.slow
def test_two_shared_by_name_in_a_dict():
    p0 = {"height": np.linspace(1, 2, ROWS), "rate": 1, "base": 0}
    check(cj.curve_fit_batch(decay, T, Y, p0, shared=("rate", "base")), joint(Y, shared=(1, 2)))


@pytest.mark.parametrize("lower", [[-np.inf, 1.5, -np.inf], [-np.inf, -np.inf, 0]])
def test_bounds(lower):
    fits = cj.curve_fit_batch(decay, T, Y, START, bounds=(lower, np.inf), shared=1)
    check(fits, joint(Y, lower=lower))
    assert np.array_equal(fits.active == -1, fits.params == np.array([lower])) and fits.active.any()


def test_gaps_weights_and_rows_that_cannot_be_fitted():
    y, sigma = Y.copy(), np.random.default_rng(1).uniform(0.02, 0.1, Y.shape)
    y[0, 3:9] = y[4, 1:] = y[5] = np.nan
    fits = cj.curve_fit_batch(decay, T, y, START, sigma, True, shared="rate", nan_policy="omit")
    check(fits, joint(y[:4], sigmas=list(sigma[:4]), absolute=True), slice(4))
    assert fits.status[4:].tolist() == [Status.TOO_FEW_POINTS] * 2
    assert np.isnan(fits.params[4:, ::2]).all() and np.ptp(fits.params[:, 1]) == 0


@pytest.mark.float64
@pytest.mark.slow
def test_rows_of_unequal_length():
    ts = [np.linspace(0, 4, m) for m in (20, 7, 2, 31)]
    ys = curves(2, ts)
    check(cj.curve_fit_batch(decay, ts, ys, START, shared="rate"), joint(ys, ts))


@pytest.mark.float64
@pytest.mark.slow
def test_a_robust_loss():
    y = Y + 2 * (np.arange(Y.size).reshape(Y.shape) % 17 == 3)
    options = {"loss": "soft_l1", "f_scale": 0.1}
    check(cj.curve_fit_batch(decay, T, y, START, shared="rate", **options), joint(y, **options))


@pytest.mark.parametrize("unit", [1e-30, 1e3, 1e30])
def test_exact_data_in_any_unit(unit):
    y = unit * np.array(curves(noise=0))
    fits = cj.curve_fit_batch(decay, T, y, [unit, 1, 0], shared="rate")
    assert fits.success.all()
    assert_allclose(fits.params[:, 1], 1.3, rtol=1e-12)


def test_rows_of_very_different_sizes_are_weighed_as_they_are():
    y = Y * np.array([1e20, 3e20, 1e21, 1e20, 2e20, 1e20])[:, None]
    fits = cj.curve_fit_batch(decay, T, y, [1e20, 1, 0], shared="rate")
    values, covariance, *_ = joint(y / 1e20)
    assert_allclose(fits.params / np.array([[1e20, 1, 1e20]]), values, rtol=1e-6)
    assert_allclose(fits.stderr[:, 1] ** 2, covariance[:, 1, 1], rtol=1e-5)


@pytest.mark.slow
def test_float32():
    check(cj.curve_fit_batch(decay, T, Y, START, shared="rate"), joint(Y), rtol=1e-4)


@pytest.mark.float64
@pytest.mark.slow
def test_a_shared_parameter_that_the_rows_absorb_is_undetermined():
    def scaled(t, gain, height, rate, base):
        return gain * height * jnp.exp(-rate * t) + base

    fits = cj.curve_fit_batch(scaled, T, Y, [1, *START], shared=["gain", "rate"])
    values, covariance, *_ = joint(Y)
    assert fits.success.all() and np.isinf(fits.stderr[:, :2]).all()
    assert_allclose(fits.params[:, 2:], values[:, 1:], rtol=1e-6)
    assert_allclose(fits.stderr[:, 2] ** 2, covariance[:, 1, 1], rtol=1e-4)


def test_limits_and_observers():
    cut = cj.curve_fit_batch(decay, T, Y, [1, 5, 0], shared="rate", maxiter=2)
    assert (cut.status == Status.MAX_ITERATIONS.value).all()
    seen = []

    def watch(rate, info):
        seen.append(float(info.f))
        return len(seen) == 2

    stopped = cj.curve_fit_batch(decay, T, Y, START, shared="rate", callback=watch)
    assert (stopped.status == Status.STOPPED_BY_CALLBACK.value).all()
    assert_allclose(seen[1], stopped.chisqr.sum() / 2)


@pytest.mark.float64
@pytest.mark.slow
def test_jit_vmap_and_grad():
    weights = np.random.default_rng(3).normal(size=(3, ROWS, 3))

    def summary(y, least):
        bounds = [-np.inf, -np.inf, least], np.inf
        fits = cj.curve_fit_batch(
            decay, T, y, START, bounds=bounds, shared="rate", nan_policy="omit"
        )
        parts = jnp.stack([fits.params, fits.stderr, fits.chisqr[:, None] * np.ones((1, 3))])
        return jnp.sum(jnp.where(fits.success[None, :, None], weights * parts, 0))

    y, direction = Y.copy(), np.random.default_rng(4).normal(size=Y.shape)
    y[5, 1:] = np.nan
    both = np.stack([y, Y * 2])
    values, (by_y, by_bound) = jax.jit(jax.vmap(jax.value_and_grad(summary, (0, 1)), (0, None)))(
        both, 0.0
    )
    assert_allclose(values, [summary(v, 0.0) for v in both], rtol=1e-8)
    difference = (summary(y + 1e-5 * direction, 1e-5) - summary(y - 1e-5 * direction, -1e-5)) / 2e-5
    assert_allclose(np.sum(by_y[0] * direction) + by_bound[0], difference, rtol=1e-5)
    assert by_bound[0] != 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": ["rates"]}, "shared holds 'rates'.*'height', 'rate'"),
        ({"shared": 3}, "shared holds 3"),
        ({"shared": "rate", "history": True}, "history cannot be combined with shared"),
        (
            {"shared": "rate", "bounds": ({"rate": np.arange(6.0)}, {"rate": np.arange(1.0, 7)})},
            "bounds on a shared parameter",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cj.curve_fit_batch(decay, T, Y, START, **options)


def test_what_a_shared_fit_lacks_is_refused():
    with pytest.raises(TypeError, match="Only curve_fit_batch takes the argument 'shared'"):
        cj.curve_fit(decay, T, Y[0], START, shared="rate")
    fits = cj.curve_fit_batch(decay, T, Y, START, shared="rate")
    for some in 0, slice(3):
        with pytest.raises(ValueError, match="need all its rows"):
            jax.tree.map(operator.itemgetter(some), fits).profile_intervals()


@pytest.mark.parametrize("ts", [[T, T], [T, T[::3]]], ids=["equal", "ragged"])
def test_a_profile_ends_where_the_joint_fit_has_risen_as_the_f_test_says(ts):
    ys = curves(5, ts)
    fits = cj.curve_fit_batch(decay, ts, ys, START, shared="rate")
    found, (values, _, chisqr, dof) = fits.profile_intervals(which=["rate", "base"]), joint(ys, ts)
    assert found.success.all() and np.isnan(found.lower[:, 0]).all()
    assert np.ptp(found.upper[:, 1]) == 0

    def least_with(place, value):
        def residuals(others):
            a, b, k, c, d = np.insert(others, place, value)
            return np.hstack(
                [a * np.exp(-k * ts[0]) + c - ys[0], b * np.exp(-k * ts[1]) + d - ys[1]]
            )

        start = np.delete(np.r_[values[:, 0], values[0, 1], values[:, 2]], place)
        return 2 * scipy.optimize.least_squares(residuals, start, ftol=1e-14).cost

    for side in map(np.asarray, found):
        ends = [least_with(2, side[0, 1]), least_with(3, side[0, 2]), least_with(4, side[1, 2])]
        assert_allclose(ends, chisqr * (1 + scipy.stats.f.ppf(0.95, 1, dof) / dof), rtol=1e-5)
