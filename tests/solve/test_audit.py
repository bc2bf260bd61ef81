"""The verdict of the default stop: no success at a wrong point, and no failure at a right one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.ode import odeint

import conic_jax as cj
from conic_jax import Status

from ..support.helpers import START, log_loss, rosenbrock
from ..support.user_fits import FITS, cases, growth, line, line_minimiser

CURVATURES = pytest.mark.parametrize("curvature", ["dense", "limited", "exact"])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "bits"), [(k, bits) for k, v in FITS.items() for bits in v.bits])
def test_ordinary_fit_succeeds_within_a_tenth_of_a_standard_error(name, bits):
    fit = FITS[name]
    for seed in range(8):
        data = tuple(np.asarray(v, f"float{bits}") for v in fit.data(np.random.default_rng(seed)))
        x0 = np.array(fit.x0, f"float{bits}")
        result = cj.minimize(fit.given or fit.nll, x0, data, bounds=fit.bounds)
        data = [v.astype(float) for v in data]
        gap = fit.nll(np.asarray(result.x, float), *data) - fit.nll(fit.minimiser(*data), *data)
        assert result.success and gap < 0.005, (seed, result)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_valley_to_infinity_is_followed_to_its_floor_and_is_not_unbounded(dtype):
    t, y = cases(np.random.default_rng(0))
    straight = float(line(line_minimiser(t, y), t, y)) / 25
    result = cj.minimize(growth, np.array([1, -1, 1], dtype), (t.astype(dtype), y.astype(dtype)))
    assert result.status != Status.UNBOUNDED
    # Float32 cannot see the exponential at this start, and may end where it is exactly zero.
    on_plateau = dtype == np.float32 and np.exp(float(result.x[1]) * t[0]) == 0
    floor = float(np.var(y)) * y.size / 50 if on_plateau else straight
    assert not result.success or result.fun < floor * (1 + (1e-6 if dtype == np.float64 else 1e-3))


@pytest.mark.slow
def test_curved_valley_gives_no_false_success_in_float32():
    """Meyer's model from afar. Its valley bends within any probe that stands clear of rounding."""
    t = np.arange(50, 126, 5, dtype=np.float32)
    y = 0.0056 * np.exp(6180 / (t + 345))

    def fun(b):
        return jnp.sum((b[0] * jnp.exp(b[1] / (t + b[2])) - y) ** 2)

    starts = [2, 4e5, 25e3] * np.random.default_rng(0).uniform(0.9, 1.1, (400, 3))
    result = cj.minimize_batch(fun, starts.astype(np.float32), maxiter=1000)
    in_the_valley = (result.fun > 1e3) & (result.fun < 1e7)
    assert in_the_valley.sum() > 200 and not result.success[in_the_valley].any()


def convex(x, A, centre, offset, bend):
    z = A @ (x - centre)
    return offset + jnp.sum(bend * (jnp.sqrt(1 + z * z) - 1) + z * z / 50)


@pytest.mark.float64
@pytest.mark.parametrize(
    ("dtype", "decades", "wrong"), [(np.float64, 10, 1e-6), (np.float32, 4.5, 1e-3)]
)
@CURVATURES
@pytest.mark.slow
def test_rotated_convex_problems_give_no_false_success(curvature, dtype, decades, wrong):
    """The Hessians' condition numbers reach 1e20 and 1e9, before the units are mixed."""
    rng, size, n = np.random.default_rng(0), 300, 5
    rotations = np.linalg.qr(rng.normal(size=(size, n, n)))[0]
    spectra = 10 ** (
        rng.uniform(0, decades, (size, 1)) * (np.linspace(0, 1, n) - rng.uniform(size=(size, 1)))
    )
    units = 10 ** rng.uniform(-3, 3, (size, n))
    centre = units * rng.normal(size=(size, n)) * 10 ** rng.uniform(-1, 2, (size, 1))
    A = spectra[:, :, None] * rotations / units[:, None, :]
    args = tuple(
        v.astype(dtype) for v in (A, centre, rng.choice([1, 100], size), rng.integers(2, size=size))
    )
    x0 = (centre + units * rng.normal(size=(size, n))) * rng.integers(2, size=(size, 1))
    result = cj.minimize_batch(convex, x0.astype(dtype), args, method=cj.Conic(curvature))
    values = jax.vmap(convex)(*(np.asarray(v, float) for v in (result.x, *args)))
    gaps, success = np.asarray(values) / args[2] - 1, np.asarray(result.success)
    assert np.max(gaps[success]) < wrong and np.mean(success) > 0.95


def wells(x):
    return jnp.sum(jnp.cos(x[:2])) - 2 + jnp.sum(x[2:] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("curvature", "n"), [("dense", 3), ("limited", 3), ("limited", 5000)])
def test_a_maximum_or_a_saddle_is_left(curvature, n):
    for x0 in (np.zeros(n), np.r_[np.pi, 0, np.ones(n - 2)]):
        result = cj.minimize(wells, x0, method=cj.Conic(curvature))
        assert result.success and result.fun == pytest.approx(-4)
    assert cj.minimize(wells, np.zeros(n), method=cj.Conic(curvature), gtol=1e-6).nit == 0


def test_an_inflection_is_no_minimum():
    result = cj.minimize(lambda x: x**3 + x**4, 1.0)
    assert result.success and result.x == pytest.approx(-0.75)


@pytest.mark.float64
@pytest.mark.slow
def test_infimum_at_infinity_is_a_success_and_an_unused_variable_stays():
    x0 = np.c_[np.linspace(-2, 4, 101), np.full(101, 2.0)]
    results = cj.minimize_batch(lambda x: 3 + jax.nn.softplus(-x[0]), x0)
    np.testing.assert_allclose(results.fun, 3, atol=1e-12)
    np.testing.assert_allclose(results.x[:, 1], 2, atol=1e-9)
    assert results.success[results.x[:, 0] < 50].all()


def test_redundant_parameters_do_not_drift():
    t, y = np.linspace(0, 1, 20), np.random.default_rng(0).normal(size=20)
    result = cj.minimize(lambda p: line(jnp.array([p[0] + p[1], p[2]]), t, y), np.ones(3))
    assert result.success and np.max(np.abs(result.x)) < 10
    np.testing.assert_allclose([result.x[0] + result.x[1], result.x[2]], line_minimiser(t, y))


def test_slope_that_is_infinite_on_the_starting_bound():
    def fun(x):
        return jnp.sum((jnp.sqrt(x) - jnp.array([2.0, -1])) ** 2)

    result = cj.minimize(fun, np.zeros(2), bounds=(0, None))
    assert result.success and result.x[0] == pytest.approx(4) and result.x[1] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "jac", "word"),
    [
        (rosenbrock, lambda x: -jax.grad(rosenbrock)(x), "jac"),
        (lambda x: rosenbrock(x) + x @ x, jax.grad(rosenbrock), "jac"),
        (lambda x: 5 * jnp.abs(x[0] - x[1] ** 2 / 3) + jnp.sum((x - 2) ** 2), None, "kink"),
        (lambda x: jnp.where(x[1] > 0.5, x @ x, jnp.nan), None, "bounds"),
    ],
    ids=["negated", "term left out", "kink", "edge"],
)
def test_a_stall_names_its_likely_cause(fun, jac, word):
    result = cj.minimize(fun, START, jac=jac)
    assert result.status == Status.STALLED and word in result.message and result.fun <= fun(START)


@pytest.mark.float64
@pytest.mark.slow
def test_every_way_of_running_reaches_the_same_verdict():
    t = 1.7e9 + np.arange(60.0)
    y = 0.2 * np.arange(60.0) + np.random.default_rng(0).normal(size=(3, 60))
    slopes, x0 = [line_minimiser(t, row)[1] for row in y], np.zeros(2)

    def stepped(y):
        state = cj.init(line, x0, (t, y))
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: cj.step(line, s, (t, y))[0], state)

    for end in (
        jax.jit(jax.vmap(stepped))(y),
        jax.jit(jax.vmap(lambda y: cj.minimize(line, x0, (t, y))))(y),
        cj.minimize_batch(line, x0, (t, y), in_axes=(None, None, 0)),
    ):
        assert np.all(end.status == Status.SUCCESS)
        np.testing.assert_allclose(end.x[:, 1], slopes, rtol=1e-5)


@pytest.mark.slow
def test_an_audit_that_is_interrupted_goes_on():
    whole = cj.minimize(rosenbrock, START, history=True)
    assert np.sum(whole.history.kind == cj.StepKind.PROBE) >= 3
    part = cj.minimize(rosenbrock, START, maxiter=int(whole.nit) - 2, history=True)
    rest = cj.minimize(rosenbrock, part.state)
    assert part.status == Status.MAX_ITERATIONS and rest.success and rest.nit == whole.nit


@pytest.mark.slow
def test_probes_are_bounded_for_large_n_and_absent_with_a_gtol():
    p = np.linspace(1, 300, 20_000)
    for gtol, most in ((None, 200), (1e-3, 0)):
        result = cj.minimize(log_loss, np.zeros(p.size), p, gtol=gtol, history=True)
        assert result.success and np.sum(result.history.kind == cj.StepKind.PROBE) <= most


@pytest.mark.slow
def test_an_audit_that_looks_in_on_a_slow_solve_does_not_end_it():
    def quartic(x):
        return jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2

    starts = np.random.default_rng(0).normal(size=(12, 120))
    results = cj.minimize_batch(quartic, starts, method=cj.Conic("limited"), maxiter=2300)
    assert np.sum(results.nit > 2048) > 6 and not np.any(results.status == Status.STALLED)


@pytest.mark.float64
@pytest.mark.parametrize(("n", "dtype"), [(10, np.float64), (10, np.float32), (1000, np.float64)])
@pytest.mark.slow
def test_a_fall_that_only_rounding_ends_is_no_success(n, dtype):
    def chute(x):
        sums = jnp.cumsum(x)
        return jnp.sum(sums[:-2]) + sums[-2] ** 4 + sums[-1] ** 10

    starts = np.random.default_rng(0).uniform(1, 3, (20, n)).astype(dtype)
    results = cj.minimize_batch(chute, starts, maxiter=1000)
    assert np.median(results.fun) < -1e6 and not np.any(results.success)


@pytest.mark.float64
@pytest.mark.lenient
@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
@pytest.mark.slow
def test_the_minimum_of_a_loosely_integrated_objective_is_a_success(tolerance):
    t = np.linspace(0, 8, 25)

    def misfit(p, y):
        def flow(n, _, rate, top):
            return rate * n * jnp.log(top / n)

        return jnp.sum((odeint(flow, 1.0, t, *p, rtol=tolerance, atol=tolerance) - y) ** 2)

    def gompertz(t, rate, top):
        return top ** (1 - np.exp(-rate * t))

    for seed in range(6):
        y = gompertz(t, 0.7, 30) + np.random.default_rng(seed).normal(size=t.size)
        result = cj.minimize(misfit, [0.5, 20], y)
        wanted, covariance = scipy.optimize.curve_fit(gompertz, t, y, [0.7, 30])
        assert result.success
        assert np.all(np.abs(result.x - wanted) < 0.1 * np.sqrt(np.diag(covariance)))


@pytest.mark.slow
def test_the_minimum_of_a_likelihood_whose_terms_cancel_is_a_success():
    def half_deviance(log_mean, counts):
        fitted = counts * log_mean - jnp.exp(log_mean)
        return jnp.sum(counts * jnp.log(counts) - counts - fitted)

    counts = np.random.default_rng(0).poisson(1e11, (8, 5)).astype(float)
    results = cj.minimize_batch(half_deviance, np.full(8, 25.0), counts)
    assert np.all(results.success)
    np.testing.assert_allclose(np.exp(results.x), counts.mean(axis=1), rtol=1e-8)


@pytest.mark.slow
def test_an_exact_fit_of_a_model_that_runs_in_float32_is_a_success():
    t = np.linspace(0, 3, 30, dtype=np.float32)
    truth = np.random.default_rng(0).uniform(1, 2, (50, 2))

    def fun(p, y):
        height, rate = p.astype(np.float32)
        return jnp.sum((height * jnp.exp(-rate * t) - y) ** 2).astype(p.dtype)

    y = (truth[:, :1] * np.exp(-truth[:, 1:] * t[None, :])).astype(np.float32)
    results = cj.minimize_batch(fun, np.ones_like(truth), y)
    assert np.mean(results.success) > 0.9
    np.testing.assert_allclose(results.x, truth, rtol=1e-5)
