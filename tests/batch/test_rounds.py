"""The accelerator's schedule, run on the CPU beside the CPU's own."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from conic_jax._batch import rounds

from ..support.helpers import log_loss

ROUNDS = {"schedule": "rounds", "lanes": 32}
X = np.linspace(0, 3, 12)


def valley(x, p):
    """By p it is a bowl, a long curved valley, a slope without end, a wrong gradient or NaN."""
    tilt = p[3] * jax.lax.stop_gradient(x[0]) - p[2] * x[0]
    return p[0] * (x[1] - x[0] ** 2) ** 2 + p[1] * (x[0] - 1) ** 2 + tilt


def mixed_members(size):
    kinds = [[1, 1, 0, 0], [1e4, 1, 0, 0], [0, 0, 1, 0], [1, 1, 0, 5], [np.nan, 1, 0, 0]]
    kinds = np.array(kinds + [[1e12, 1, 0, 0]] + [[2, 1, 0, 0]] * 4)
    starts = np.random.default_rng(0).uniform(-2, -1, (size, 2))
    return starts, kinds[np.arange(size) % len(kinds)]


@pytest.mark.parametrize(
    "bounded", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["free", "bounds"]
)
def test_every_kind_of_member_ends_as_it_does_alone(bounded):
    x0, p = mixed_members(101)
    upper = np.tile([0.5, np.inf], (101, 1))
    upper[2::20, 0], upper[9] = np.inf, -9

    def solved_by(**options):
        def solve(upper):
            bounds = (-3.0, upper) if bounded else None
            return cj.minimize_batch(valley, x0, p, bounds=bounds, maxiter=400, **options)

        return jax.jit(solve)(upper)

    got, wanted = solved_by(**ROUNDS), solved_by(schedule="sequential")
    assert len(set(wanted.status.tolist())) >= 4
    # With a wrong gradient, rounding decides whether the stall comes before the last step.
    failed = [
        np.isin(v.status, [cj.Status.STALLED, cj.Status.MAX_ITERATIONS]) for v in (got, wanted)
    ]
    excused = (p[:, 3] != 0) & failed[0] & failed[1]
    np.testing.assert_array_equal(got.status[~excused], wanted.status[~excused])
    solved = np.asarray(wanted.success)
    np.testing.assert_allclose(got.x[solved], wanted.x[solved], atol=1e-7)
    easy = p[:, 0] == 2
    np.testing.assert_allclose(got.nfev[easy], wanted.nfev[easy], atol=3)


@pytest.mark.parametrize(("size", "wrap"), [(1, jax.jit), (1, None), (301, None)])
def test_any_size_in_chunks_or_as_one_program(size, wrap, capsys):
    def solve(p):
        options = {"in_axes": (None, 0), "method": "adctr", "progress": wrap is None}
        return cj.minimize_batch(log_loss, 0.0, p, **options, **ROUNDS)

    p = np.geomspace(2, 100, size)
    results = (wrap or (lambda f: f))(solve)(p)
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.log(p), atol=1e-5)
    assert wrap or f"{size}/{size}" in capsys.readouterr().err


@pytest.mark.slow
def test_each_trial_is_shown_and_recorded_once():
    p, seen = np.geomspace(2, 1e4, 7), collections.Counter()

    def solve(**options):
        inputs = log_loss, 0.0, p
        return cj.minimize_batch(*inputs, in_axes=(None, 0), history=True, **options)

    def callback(x, info):
        seen[int(info.nit)] += 1

    options = {"schedule": "rounds", "lanes": 3}
    watched, silent = jax.jit(lambda: (solve(callback=callback, **options), solve(**options)))()
    jax.block_until_ready(watched)
    assert seen == collections.Counter(k for nit in watched.nit for k in range(1, nit + 1))
    for results in (watched, silent):
        rows = np.sum(results.history.nit >= 0, axis=1)
        np.testing.assert_array_equal(rows, results.nit + 1)
        np.testing.assert_allclose(results.history.f[np.arange(7), results.nit], results.fun)
        np.testing.assert_allclose(results.x, np.log(p))


def decay(x, height, rate):
    return height * jnp.exp(-rate * x)


def mixed_curves(size):
    """Among easy rows: zeros, which leave the rate open, a NaN, and starts that are far off."""
    rng = np.random.default_rng(1)
    y = rng.uniform(1, 3, (size, 1)) * np.exp(-rng.uniform(0.5, 2, (size, 1)) * X)
    y += rng.normal(0, 0.05, y.shape)
    p0 = np.ones((size, 2))
    y[3::17], y[5::23, 2], p0[7::11] = 0, np.nan, (-0.01, 20)
    return y, p0


@pytest.mark.slow
def test_fits_and_their_derivatives_are_those_of_the_cpu_schedule():
    y, p0 = mixed_curves(75)

    def fitted(**options):
        def fit(y):
            fits = cj.curve_fit_batch(decay, X, y, p0, **options)
            return fits.params, fits

        return jax.jit(lambda y: jax.jvp(fit, (y,), (jnp.ones_like(y),), has_aux=True))(y)

    (_, change, got), (_, wanted_change, wanted) = fitted(**ROUNDS), fitted()
    assert not wanted.success.all()
    np.testing.assert_array_equal(got.status, wanted.status)
    sound = np.asarray(wanted.success) & np.isfinite(wanted.stderr).all(axis=1)
    assert sound[7] and not sound[3]
    for u, v in (got.params, wanted.params), (got.stderr, wanted.stderr), (change, wanted_change):
        np.testing.assert_allclose(u[sound], v[sound], rtol=1e-6)


@pytest.mark.slow
def test_an_eager_batch_of_least_squares_in_float32():
    y, p0 = (v.astype(np.float32) for v in mixed_curves(150))

    def residuals(p, y):
        return decay(X.astype(np.float32), *p) - y

    got, wanted = (cj.least_squares_batch(residuals, p0, y, **v) for v in (ROUNDS, {}))
    np.testing.assert_array_equal(got.status, wanted.status)
    solved = np.asarray(wanted.success)
    np.testing.assert_allclose(got.cost[solved], wanted.cost[solved], rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(got.fun[solved], wanted.fun[solved], atol=1e-3)


def test_the_platform_of_the_lowering_picks_the_schedule(monkeypatch):
    def best(shifts):
        def one(shift):
            fun = lambda x: jnp.sum(jnp.cos(x - shift))  # noqa: E731
            return cj.multistart(fun, None, starts=np.arange(64.0), method="dctr").x

        return jax.vmap(one)(shifts)

    def loops(platform):
        text = traced.lower(lowering_platforms=(platform,)).as_text(debug_info=True)
        return set(re.findall(r"steps_\d+", text))

    with monkeypatch.context() as patch:
        patch.delattr(rounds, "solve_span")  # A CPU does not even trace the rounds.
        traced = jax.jit(best).trace(np.arange(3.0))
        assert not loops("cpu")
    assert loops("cuda") == loops("tpu") == {"steps_64"}
