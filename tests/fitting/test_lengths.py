"""Pointwise models are padded, and taken a block at a time. No result shows it."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import conic_jax as cj
from conic_jax._run.squares import padding
from conic_jax._trace.point_axes import resized
from conic_jax._trace.pointwise import prove

from ..support.helpers import compilations
from .curves import P0, assert_as_scipy, decay, line

M, TABLE = 12, np.array([0.5, 2.0, -1.0])
WEIGHTS = np.linspace(1, 2, M)


@jax.custom_jvp
def shifted_rule(x):
    return x


shifted_rule.defjvp(lambda x, dx: (x[0], jnp.roll(dx[0], 1)))

POINTWISE = {
    "elementwise": lambda x, p: jnp.where(x > 1, p[0] * jnp.exp(-x), jnp.tanh(p[1] * x)),
    "its length": lambda x, p: p[0] * x / len(x),
    "a closed-over column": lambda x, p: p[0] * x * WEIGHTS,
    "a sum over peaks": lambda x, p: jnp.sum(jnp.exp(-((x[:, None] - p[None, :]) ** 2)), axis=1),
    "a design matrix": lambda x, p: jnp.stack([jnp.ones_like(x), x, x * x], axis=1) @ p,
    "stacked columns": lambda x, p: (p[:2] @ jnp.concatenate([x[None], x[None] ** 2]))[None].T[
        :, 0
    ],
    "an image": lambda x, p: (p[0] * x.reshape(3, 4) ** 2).ravel(),
    "groups": lambda x, p: p[(x > 1).astype(int)] + jnp.cumsum(p * TABLE)[2],
    "a custom rule": lambda x, p: jax.nn.softplus(p[0] * x) + jax.nn.relu(x - p[1]),
    "a polynomial": lambda x, p: jnp.polyval(p, x),
    "a Voigt peak": lambda x, p: cj.models.voigt(x, p[0], p[1], 1 + p[2] ** 2, 0.5),
    "a constant": lambda x, p: jnp.full(x.shape, p[0]),
}
NOT_POINTWISE = {
    "convolution": lambda x, p: jnp.convolve(x, p, "same"),
    "cumsum": lambda x, p: jnp.cumsum(p[0] * x),
    "a filter": lambda x, p: jax.lax.scan(lambda y, v: (p[0] * y + v, y), 0.0, x)[1],
    "mean": lambda x, p: p[0] * (x - x.mean()),
    "first": lambda x, p: p[0] * (x - x[0]),
    "reversed": lambda x, p: p[0] * x[::-1],
    "sorted": lambda x, p: jnp.sort(p[0] * x),
    "rolled": lambda x, p: p[0] * jnp.roll(x, 1),
    "its index": lambda x, p: p[0] * x * jnp.arange(M, dtype=float),
    "normalised": lambda x, p: jax.nn.softmax(p[0] * x),
    "all pairs": lambda x, p: jnp.sum(p[0] * x[:, None] * x[None, :], axis=1),
    "transposed image": lambda x, p: (p[0] * x.reshape(3, 4)).T.ravel(),
    "reordered": lambda x, p: p[0] * x[np.arange(M) // 2] + x,
    "spectrum": lambda x, p: jnp.abs(jnp.fft.fft(p[0] * x)),
    "a rule that mixes": lambda x, p: shifted_rule(p[0] * x),
}


def proof_of(model, x, p):
    traced = jax.make_jaxpr(model)(x, p)
    return prove(traced.jaxpr, [(0,)]), [*traced.consts, x, p]


@pytest.mark.parametrize("name", POINTWISE)
def test_a_pointwise_model_runs_on_any_choice_of_its_points(name):
    rng, model = np.random.default_rng(0), POINTWISE[name]
    x, p, chosen = rng.uniform(0, 2, M), rng.normal(size=3), rng.integers(M, size=17)
    proof, operands = proof_of(model, x, p)

    def picked(v, axes):
        return np.take(np.reshape(v, resized(np.shape(v), axes, M)), chosen, axes[0]) if axes else v

    def on_chosen(p):
        return proof([*map(picked, operands[:-1], proof.axes), p], chosen.size)[0]

    def with_slopes(function):
        return jax.jit(lambda p: jax.jvp(function, (p,), (TABLE,)))(p)

    wanted = np.array(with_slopes(lambda p: model(jnp.asarray(x), p)))[:, chosen]
    np.testing.assert_allclose(with_slopes(on_chosen), wanted, rtol=1e-13)


@pytest.mark.parametrize("name", NOT_POINTWISE)
def test_other_models_are_not_proved_pointwise(name):
    assert proof_of(NOT_POINTWISE[name], np.ones(M), np.ones(3))[0] is None


def curve(points, seed=0):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0.1, 4, points))
    return x, 2.5 * np.exp(-1.3 * x) + 0.5 + 0.05 * rng.normal(size=points)


@pytest.mark.float64
def test_a_model_that_is_not_pointwise_gets_its_exact_length():
    def centred(x, a, k, c):
        return decay(x - x.mean(), a, k, c)

    for points in (21, 22):
        with compilations() as seen:
            fit = cj.curve_fit(centred, *curve(points), P0)
        assert seen
        assert_as_scipy(fit, centred, *curve(points), P0)


@pytest.mark.float64
def test_new_lengths_compile_nothing():
    """The model is NaN at zero, so zeros would not do as padding."""

    def model(x, a, k, c):
        return a * jnp.exp(-k * x) + c * jnp.log(x) / x

    def residuals(p, x, y):
        return model(x, *p) - y

    def solved(x, y):
        fit, result = cj.curve_fit(model, x, y), cj.least_squares(residuals, P0, (x, y))
        return fit, result, fit.success, fit.covariance, result.nfev, result.jac

    solved(*curve(20))
    for points in (21, 97, 256):
        x, y = curve(points)
        with compilations() as seen:
            fit, result, *_ = solved(*jax.device_put((x, y)))
        assert not seen and fit.dof == points - 3 and result.jac.shape == (points, 3)
        assert_as_scipy(fit, model, x, y, P0)
        np.testing.assert_allclose(result.fun, residuals(result.x, x, y), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_padded_and_unpadded_fits_agree(seed):
    rng = np.random.default_rng(seed)
    points, loss = rng.integers(9, 60), ("linear", "soft_l1", "poisson")[seed]
    x, y = np.array([curve(points, row) for row in rng.integers(1000, size=9)]).swapaxes(0, 1)
    y = rng.poisson(40 * y).astype(float) if loss == "poisson" else y
    y[rng.uniform(size=y.shape) < 0.1] = np.nan
    options = {"loss": loss, "nan_policy": "omit", "history": seed == 0}
    if loss != "poisson":
        options["sigma"] = rng.uniform(0.04, 0.06, y.shape)
    inputs = decay, x, y, [np.nanmax(y, axis=1), 1, 1]
    padded = cj.curve_fit_batch(*inputs, **options)
    with mock.patch.object(padding, "padding", lambda *_: None):
        exact = cj.curve_fit_batch(*inputs, **options)
    assert padded.success.all() and exact.success.all()
    np.testing.assert_array_equal(padded.dof, np.sum(~np.isnan(y), axis=1) - 3)
    for name in ("params", "stderr", "chisqr"):
        np.testing.assert_allclose(getattr(padded, name), getattr(exact, name), rtol=1e-5)


@pytest.mark.slow
def test_a_batch_of_images_keeps_its_own_residuals():
    def residuals(p, image):
        return p[0] * rows + p[1] * columns - image

    rows, columns = np.indices((3, 5), float)
    images = np.random.default_rng(0).normal(size=(4, 3, 5))
    results = cj.least_squares_batch(residuals, np.ones(2), images, in_axes=(None, 0))
    design, y = np.stack([rows.ravel(), columns.ravel()], axis=1), images.reshape(4, -1)
    np.testing.assert_allclose(results.x, np.linalg.lstsq(design, y.T)[0].T)
    np.testing.assert_allclose(results.fun, np.asarray(results.x) @ design.T - y, atol=1e-14)
    np.testing.assert_array_equal(results.jac, [design] * 4)


@pytest.mark.float64
@pytest.mark.slow
def test_a_long_fit_keeps_its_digits_and_derivatives_and_never_holds_its_jacobian():
    def fitted(t, y):
        fit = cj.curve_fit(line, t, y)
        return fit.params[0], fit.stderr[0]

    t, y = curve(50_001)
    solve = jax.jit(jax.value_and_grad(fitted, 1, has_aux=True)).lower(t, y).compile()
    assert f"[2,{padding.padded_size(t.size, 1024, None)}]" not in solve.as_text()
    assert "[2,1024]" in solve.as_text()
    for offset in (0, 1.7e9):
        seconds = offset + 900 * t
        centred = seconds - seconds.mean()
        ((slope, error), g), linear = solve(seconds, y), scipy.stats.linregress(centred, y)
        np.testing.assert_allclose([slope, error], [linear.slope, linear.stderr], rtol=1e-7)
        if offset == 0:
            np.testing.assert_allclose(g, centred / (centred @ centred), atol=1e-14)


def test_few_sizes_serve_all_lengths():
    points = np.unique(np.geomspace(2, 1e7, 5000).astype(int))
    padded = np.array([padding.padded_size(int(m), 1024, 256) for m in points])
    assert np.all(padded >= points) and len(set(padded)) < 50
    assert np.all((padded <= 1.25 * points)[points > 8192])
