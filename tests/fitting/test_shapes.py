"""Cubes, and rows of unequal length. Each row's fit is SciPy's on that row alone."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import conic_jax as cj
from conic_jax import Status

T, START = np.linspace(0, 4, 12), [1.0, 1.0]
RNG = np.random.default_rng(0)
RATES = RNG.uniform(0.5, 2, (3, 4))
CUBE = 2 * np.exp(-RATES * T[:, None, None]) + RNG.normal(0, 0.02, (12, 3, 4))


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def scipys(t, y, sigma=None, model=decay, **options):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    values, covariance = scipy.optimize.curve_fit(model, t, y, START, sigma, **tight, **options)
    return np.stack([values, np.sqrt(np.diag(covariance))])


def both(fits):
    return np.stack([fits.params, fits.stderr], axis=-2)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_the_results_take_the_shape_of_the_other_axes(axis):
    fits = cj.curve_fit_batch(decay, T, np.moveaxis(CUBE, 0, axis), START, axis=axis)
    wanted = [[scipys(T, CUBE[:, i, j]) for j in range(4)] for i in range(3)]
    assert_allclose(both(fits), wanted, rtol=1e-5)
    assert fits.success.shape == fits.message.shape == (3, 4)


def test_what_follows_from_a_cube():
    fits = cj.curve_fit_batch(decay, T, CUBE, START, axis=0)
    assert_allclose(fits.predict() + fits.residuals, np.moveaxis(CUBE, 0, -1))
    assert fits.report().startswith("3 × 4 fits") and fits.covariance.shape == (3, 4, 2, 2)
    assert fits.to_frame().loc[(2, 1), "rate"] == fits.params[2, 1, 1]
    assert jax.tree.map(lambda v: v[2, 1], fits).aic == fits.aic[2, 1]


@pytest.mark.parametrize("shape", [(12, 3, 4), (12,), (3, 4), (1, 3, 1), (12, 1, 1)])
def test_sigma_in_any_layout(shape):
    sigma = np.random.default_rng(1).uniform(0.01, 0.05, shape)
    whole = np.broadcast_to(sigma[:, None, None] if shape == (12,) else sigma, CUBE.shape)
    fits = cj.curve_fit_batch(decay, T, CUBE, START, sigma, True, axis=0)
    wanted = scipys(T, CUBE[:, 2, 1], whole[:, 2, 1], absolute_sigma=True)
    assert_allclose(both(fits)[2, 1], wanted, rtol=1e-5)


@pytest.mark.float64
@pytest.mark.slow
def test_x_start_and_bounds_vary_over_the_other_axes():
    x = T[:, None, None] * RATES
    p0, heights = {"height": 2, "rate": RATES}, np.array([[1.9], [2.0], [2.1]])
    bounds = {"height": heights}, {"height": heights}
    fits = cj.curve_fit_batch(decay, x, CUBE, p0, bounds=bounds, axis=0)
    assert_allclose(fits.params["height"], np.broadcast_to(heights, (3, 4)))
    (rate,), _ = scipy.optimize.curve_fit(lambda t, k: decay(t, 2.1, k), x[:, 2, 1], CUBE[:, 2, 1])
    assert_allclose(fits.params["rate"][2, 1], rate, rtol=1e-5)
    starts = np.stack([RATES, 2 * RATES], axis=-1)
    assert_allclose(cj.curve_fit_batch(decay, T, CUBE, starts, axis=0, maxiter=0).params, starts)


@pytest.mark.slow
def test_images_along_two_axes():
    u, v = np.meshgrid(np.arange(3.0), np.arange(4.0), indexing="ij")
    slopes = RNG.normal(size=(5, 2))
    images = u[..., None] * slopes[:, 0] + v[..., None] * slopes[:, 1]
    fits = cj.curve_fit_batch(lambda x, a, b: a * x[0] + b * x[1], (u, v), images, axis=(0, 1))
    assert_allclose(fits.params, slopes, atol=1e-12)


@pytest.mark.parametrize("axis", [3, -4, (0, 0), (), "time", 1.0])
def test_an_axis_that_does_not_exist(axis):
    with pytest.raises(ValueError, match="axis is"):
        cj.curve_fit_batch(decay, T, CUBE, START, axis=axis)


def test_a_bad_point_is_named_by_its_place_in_the_cube():
    cube = CUBE.copy()
    cube[7, 2, 1] = np.nan
    with pytest.raises(ValueError, match=r"NaN at \[7, 2, 1\]"):
        cj.curve_fit_batch(decay, T, cube, START, axis=0)


TS = [np.linspace(0, 4, m) for m in (9, 30, 5, 9)]
YS = [2 * np.exp(-t) + RNG.normal(0, 0.02, t.size) for t in TS]


@pytest.mark.slow
def test_rows_of_unequal_length():
    sigmas = [0.1, *(RNG.uniform(0.01, 0.05, t.size) for t in TS[1:])]
    fits = cj.curve_fit_batch(decay, TS, YS, START, sigmas)
    rows = list(zip(TS, YS, sigmas, strict=True))
    assert_allclose(both(fits), [scipys(t, y, s + 0 * t) for t, y, s in rows], rtol=1e-5)
    assert fits.dof.tolist() == [7, 28, 3, 7]
    for (t, y, _), residuals, p in zip(rows, fits.residuals, np.asarray(fits.params), strict=True):
        assert_allclose(residuals, y - decay(t, *p), atol=1e-12)
    third = jax.tree.map(lambda v: v[2], pickle.loads(pickle.dumps(fits)))
    assert third.report().startswith("Fit of 5 points")
    assert_allclose(third.band(), [side[2] for side in fits.band()])
    assert_allclose(jax.tree.map(lambda v: v[::-1], fits).r_squared, fits.r_squared[::-1])


@pytest.mark.slow
def test_short_and_empty_rows_and_gaps():
    ys = [np.where(np.arange(9) == 4, np.nan, YS[0]), YS[1], [1.0], []]
    ts = [*TS[:2], [0.0], []]
    fits = cj.curve_fit_batch(decay, ts, ys, [[1, 1]] * 4, nan_policy="omit")
    assert fits.status.tolist() == [0, 0, Status.TOO_FEW_POINTS, Status.TOO_FEW_POINTS]
    assert_allclose(both(fits)[0], scipys(np.delete(TS[0], 4), np.delete(YS[0], 4)), rtol=1e-5)
    with pytest.raises(ValueError, match=r"ydata holds a NaN at \[0, 4\]"):
        cj.curve_fit_batch(decay, ts, ys, START)


@pytest.mark.float64
@pytest.mark.parametrize(
    "model",
    [lambda t, a, b: a + b * (t - t.mean()), lambda t, a, b: a + b * t / len(t)],
    ids=["mean", "length"],
)
@pytest.mark.slow
def test_a_model_that_sees_the_whole_row_is_not_padded(model):
    ts, ys = TS[2:], YS[2:]
    wanted = [scipys(t, y, model=model) for t, y in zip(ts, ys, strict=True)]
    assert_allclose(both(cj.curve_fit_batch(model, ts, ys, START)), wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_long_row_costs_the_others_nothing():
    ts = [T[:5]] * 300 + [np.linspace(0, 4, 2000)]
    fits = cj.curve_fit_batch(decay, ts, [decay(t, 2, 0.7) for t in ts], START)
    assert_allclose(fits.params, [[2, 0.7]] * 301)
    assert sum(group.y.size for group in fits._data.groups) == 300 * 5 + 2000


@pytest.mark.float64
@pytest.mark.slow
def test_both_under_jit_and_grad():
    def rates(ys, cube):
        ragged = cj.curve_fit_batch(decay, TS, ys, START)
        cubed = cj.curve_fit_batch(decay, T, cube, START, axis=0)
        return ragged.params[2, 1] + cubed.params[1, 2, 1], ragged

    (by_rows, by_cube), fits = jax.jit(jax.grad(rates, (0, 1), has_aux=True))(YS, CUBE)
    moved = (rates([y + h for y in YS], CUBE + h)[0] for h in (1e-6, -1e-6))
    assert_allclose(by_rows[2].sum() + by_cube.sum(), (next(moved) - next(moved)) / 2e-6, rtol=1e-6)
    assert not jnp.any(by_rows[1]) and jax.tree.map(lambda v: v[2], fits).residuals.shape == (5,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"xdata": T}, "xdata must be a list"),
        ({"xdata": TS[::-1]}, r"xdata\[1\] has shape \(5,\), but ydata\[1\] has 30"),
        ({"sigma": [1, 1, [1, 1], 1]}, r"sigma\[2\] has shape"),
        ({"axis": 0}, "axis has no meaning"),
    ],
)
def test_refusals_for_unequal_rows(options, message):
    with pytest.raises(ValueError, match=message):
        cj.curve_fit_batch(decay, **{"xdata": TS, "ydata": YS} | options)
