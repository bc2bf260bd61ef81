import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import conic_jax as cj
from conic_jax._core.platforms import Path
from conic_jax._fit.reading import points

from .curves import P0, TRUTH, X, assert_as_scipy, decay, line, noisy


def row(fits, i):
    return jax.tree.map(lambda v: v[i], fits)


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("path", [None, Path.PLAIN], indirect=True)
def test_rows_with_their_own_gaps_inputs_and_starts(path):
    y, rng = noisy(7), np.random.default_rng(0)
    x, sigma = X + 0.01 * rng.normal(size=y.shape), rng.uniform(0.04, 0.06, y.shape)
    y[0, 2:], y[1], y[2, 5], x[3, 9], y[4] = np.nan, np.nan, np.nan, np.nan, 1.0
    p0 = [np.linspace(1, 2, 7), 1, 0]
    fits = cj.curve_fit_batch(decay, x, y, p0, sigma, nan_policy="omit")
    assert fits.status.tolist() == [cj.Status.TOO_FEW_POINTS] * 2 + [0] * 5
    assert np.isnan(fits.stderr[:2]).all() and np.isinf(fits.stderr[4, 1])
    assert "TOO_FEW_POINTS" in fits.report() and "Fit of 23 points" in row(fits, 2).report()
    for i in (2, 3, 6):
        assert_as_scipy(row(fits, i), decay, x[i], y[i], P0, sigma[i], nan_policy="omit")


@pytest.mark.slow
def test_intervals_and_bands_cover_the_truth():
    fits = cj.curve_fit_batch(decay, X, noisy(4000), P0)
    reach = scipy.stats.t.ppf(0.975, X.size - 3) * np.asarray(fits.stderr)
    (lower, upper), curve = fits.band(1.0), decay(1.0, *TRUTH)
    covered = (
        *np.mean(np.abs(np.asarray(fits.params) - TRUTH) <= reach, axis=0),
        np.mean((lower < curve) & (curve < upper)),
    )
    np.testing.assert_allclose(covered, 0.95, atol=3 * (0.95 * 0.05 / 4000) ** 0.5)


@pytest.mark.float64
@pytest.mark.slow
def test_under_jit_and_grad_bad_rows_get_a_status_and_harm_no_other():
    def slopes(y, sigma):
        fits = cj.curve_fit_batch(line, X, y, sigma=sigma)
        return jnp.sum(jnp.where(fits.success, fits.params[:, 0], 0)), fits

    y = noisy(3)
    y[0, 4] = np.nan
    g, fits = jax.jit(jax.grad(slopes, has_aux=True))(y, np.array([[1.0], [-1.0], [2.0]]))
    assert fits.status.tolist() == [cj.Status.NONFINITE_START] * 2 + [0]
    np.testing.assert_allclose(g, np.outer([0, 0, 1], X - X.mean()) / (X.size * X.var()))
    assert np.isnan(fits.params[:2]).all() and np.isfinite(fits.stderr[2]).all()


@pytest.mark.float64
@pytest.mark.slow
def test_sharded_fits_and_their_bands_stay_on_their_devices():
    y = noisy(4)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        sharded = jax.device_put(y, jax.P("rows"))
        fits = cj.curve_fit_batch(line, X, sharded)
        lower, upper = fits.band(2.0)
        mapped = jax.vmap(lambda y: cj.curve_fit(line, X, y, bounds=(-9, 9)).stderr)
        assert jax.eval_shape(mapped, sharded).sharding.spec[0] == "rows"
    assert fits.params.sharding.spec[0] == lower.sharding.spec[0] == "rows"
    np.testing.assert_allclose(np.add(lower, upper) / 2, y.mean(axis=1))


def test_a_square_sigma_is_shared_only_if_it_is_a_covariance():
    y = np.ones((3, 3))
    assert points.read_sigma(np.eye(3) + 0.1, y, 3, False)[1:] == (True, False)
    assert points.read_sigma(0.1 * y, y, 3, False)[1:] == (False, True)
    traced = jax.jit(lambda sigma: points.read_sigma(sigma, y, 3, False).values)
    np.testing.assert_allclose(traced(np.eye(3) + 0.1)[2], np.eye(3) + 0.1)
    np.testing.assert_allclose(traced(0.1 * y)[2], 0.01 * np.eye(3))


@pytest.mark.slow
def test_starts_find_the_frequency_of_each_row(capsys):
    def wave(x, frequency):
        return jnp.sin(frequency * x)

    truth = np.array([1.0, 4.5, 8.0])
    inputs, bounds = (wave, X, np.sin(np.outer(truth, X)), np.ones((3, 1))), (0.5, 10)
    once = cj.curve_fit_batch(*inputs, bounds=bounds)
    best = cj.curve_fit_batch(*inputs, bounds=bounds, starts=16, progress=True)
    assert np.all(once.chisqr[1:] > 1) and np.all(best.nfev > once.nfev + 15)
    np.testing.assert_allclose(best.params[:, 0], truth)
    assert "16/16" in capsys.readouterr().err


def test_lowering_for_accelerators_holds_no_call_to_the_host():
    fit = jax.jit(lambda y: cj.curve_fit_batch(line, X, y, bounds=(-9, 9), starts=2).stderr)
    text = fit.trace(noisy(5)).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


@pytest.mark.slow
def test_under_jit_the_model_may_interpolate_a_table():
    grid, x = jnp.linspace(-5, 5, 201), jnp.linspace(0, 1, 20)

    def model(x, height, shift):
        return height * jnp.interp(x + shift, grid, grid**2)

    y = jnp.stack([model(x, height, 0.5) for height in (1.0, 2.0)])
    found = jax.jit(lambda y: cj.curve_fit_batch(model, x, y, jnp.array([1.5, 0.4])).params)(y)
    np.testing.assert_allclose(found, [[1, 0.5], [2, 0.5]], rtol=1e-3)
