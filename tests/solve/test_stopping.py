"""A status can be believed, whatever the units and the dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from conic_jax import Status
from conic_jax.problems import _misra1a as misra1a

from ..support.helpers import START, random_spd, rosenbrock


def misra1a_error(b, pressure, volume):
    return jnp.sum((misra1a.model(pressure, *b) - volume) ** 2)


def random_objective(x, A, centre, units, factor, offset, mix):
    """Smooth, not always convex, and stationary only at x = units·centre."""
    z = A @ (x / units - centre)
    shapes = jnp.stack([z**2, jnp.expm1(z) - z, jnp.log1p(z**2), jnp.sqrt(1 + z**2) - 1, z**4])
    return factor * (offset + jnp.sum(mix[:, None] * shapes) + jnp.sum(z**2) / 20)


def random_solves(curvature, dtype, start, draw_units, seed=0):
    """The results of 400 problems in four variables, and the relative error of each."""
    rng, size, n = np.random.default_rng(seed), 400, 4
    centre = rng.choice([-1, 1], (size, n)) * rng.uniform(0.5, 2, (size, n))
    units = draw_units(rng, (size, n))
    args = (
        np.array([random_spd(rng, n, 4) for _ in range(size)]),
        centre,
        units,
        10 ** rng.uniform(-15, 15, size),
        rng.choice([0, 1, -30], size),
        rng.uniform(size=(size, 5)) * (rng.uniform(size=(size, 5)) < 0.5),
    )
    x0 = units * (centre + rng.normal(size=(size, n))) * (start == "near")
    args = tuple(v.astype(dtype) for v in args)
    result = cj.minimize_batch(random_objective, x0.astype(dtype), args, method=cj.Conic(curvature))
    return result, np.max(np.abs(np.asarray(result.x) / (units * centre) - 1), axis=1)


@pytest.mark.float64
@pytest.mark.parametrize("start", ["near", "zero"])
@pytest.mark.parametrize(("dtype", "digits"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.parametrize("curvature", ["dense", "limited", "exact"])
@pytest.mark.slow
def test_random_objectives_in_random_units(curvature, dtype, digits, start):
    result, error = random_solves(
        curvature, dtype, start, lambda rng, shape: 10 ** rng.uniform(-6, 7, shape)
    )
    success = np.asarray(result.success)
    assert np.isfinite(error).all() and np.max(result.nit) < 5000
    assert np.max(error[success]) < 10 * digits
    assert np.mean(success & (error < digits)) > 0.97


@pytest.mark.float64
def test_an_audit_that_starts_afresh_is_right_at_a_vast_f():
    """About one of these in a thousand has an audit that diverges, and so gets a new B."""
    for seed in range(10):
        result, error = random_solves(
            "dense", np.float32, "zero", lambda rng, shape: 10 ** rng.uniform(-6, 7, shape), seed
        )
        assert np.max(error[np.asarray(result.success)]) < 1e-4 and np.mean(result.success) > 0.99


@pytest.mark.float64
@pytest.mark.parametrize(
    ("curvature", "dtype", "tiny"),
    [
        ("dense", np.float32, 1e-6),
        ("dense", np.float32, 1e-9),
        pytest.param("limited", np.float32, 1e-9, marks=pytest.mark.slow),
        pytest.param("dense", np.float64, 1e-12, marks=pytest.mark.slow),
    ],
)
def test_large_variables_leave_zero_beside_a_tiny_one(curvature, dtype, tiny):
    """A probe that moves them all shows only the tiny one."""
    units = np.array([[1 / tiny, tiny, 1 / tiny, 1 / tiny]])
    # In the last three, one solve's probes all go far past its minimum, or its f is tiny.
    for seed in *range(5), 143, 186, 207:
        result, error = random_solves(
            curvature, dtype, "zero", lambda rng, shape: units * rng.uniform(1, 10, shape), seed
        )
        assert np.max(error[np.asarray(result.success)]) < 1e-3 and np.mean(result.success) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_nist_certified_values(dtype, rtol):
    x0, *data = (v.astype(dtype) for v in (misra1a.START, misra1a.PRESSURE, misra1a.VOLUME))
    result = cj.minimize(misra1a_error, x0, tuple(data))
    assert result.success
    np.testing.assert_allclose(result.x, misra1a.CERTIFIED, rtol=rtol)


SHAPES = {
    "square": lambda x: jnp.sum(x**2),
    "quartic": lambda x: jnp.sum(x**4),
    "offset": lambda x: 1 + jnp.sum(jnp.cosh(x)),
    "level valley": lambda x: (x[0] + x[1]) ** 2,
    "fading": lambda x: jax.nn.softplus(-x[0]),
    "linear": jnp.sum,
    "exponential": lambda x: -jnp.sum(jnp.exp(x)),
    "cubic": lambda x: jnp.sum(x**3),
    "falling valley": lambda x: (x[0] - x[1]) ** 2 - x[0] - x[1],
}
DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def any_shape(x, index):
    return jax.lax.switch(index, list(SHAPES.values()), x)


def solve_shape(name, dtype):
    """One compiled solver serves every shape."""
    return cj.minimize(any_shape, np.array([1, 2], dtype), np.int32(list(SHAPES).index(name)))


@DTYPES
@pytest.mark.parametrize("name", list(SHAPES)[:5])
def test_minimisers_at_zero_and_degenerate_ones_are_successes(name, dtype):
    result = solve_shape(name, dtype)
    assert result.success and result.nit < 500
    assert np.linalg.norm(result.jac) < 1e-5


@DTYPES
@pytest.mark.parametrize("name", list(SHAPES)[5:])
def test_objectives_without_a_minimum(name, dtype):
    result = solve_shape(name, dtype)
    assert result.status == Status.UNBOUNDED and result.nit < 1000
    assert np.isfinite(result.x).all() and np.isfinite(result.fun)


@pytest.mark.float64
@pytest.mark.parametrize(
    ("dtype", "unit"), [(np.float32, 1e16), pytest.param(np.float64, 6e23, marks=pytest.mark.slow)]
)
def test_a_minimum_in_large_units_is_not_taken_for_an_unbounded_fall(dtype, unit):
    result, error = random_solves(
        "dense", dtype, "zero", lambda rng, shape: [unit, 1, 1, 1] * rng.uniform(1, 10, shape)
    )
    assert not np.any(result.status == Status.UNBOUNDED) and np.mean(error < 1e-3) > 0.98


@pytest.mark.slow
def test_a_fit_too_badly_conditioned_for_float32_is_no_false_success():
    t = np.linspace(0, 2, 30)
    design, y = np.vander(t, 9), np.sin(5 * t) + np.abs(t - 1)
    least = np.linalg.lstsq(design, y)[1][0]

    def solve(dtype):
        data = (design.astype(dtype), y.astype(dtype))
        return cj.minimize(lambda x, A, y: jnp.sum((A @ x - y) ** 2), np.ones(9, dtype), data)

    single, double = solve(np.float32), solve(np.float64)
    assert double.success and double.fun == pytest.approx(least)
    # Rounding moves this f by half a percent, and so decides whether the solve can claim its end.
    reached = np.sum((design @ np.asarray(single.x, float) - y) ** 2) < 1.01 * least
    assert single.status == Status.STALLED or (single.success and reached)


@pytest.mark.slow
def test_a_wall_of_nans_is_no_minimiser():
    result = cj.minimize(lambda x: jnp.where(x > 1, x**2, jnp.nan), 3.0)
    assert result.status == Status.STALLED and result.x == pytest.approx(1)


@pytest.mark.slow
def test_a_kink_short_of_the_minimum_is_no_success():
    result = cj.minimize(lambda x: 10 * jnp.abs(x[0] - x[1] ** 2) + (x[1] - 1) ** 2 + 1, START)
    assert not result.success or np.allclose(result.x, 1, atol=1e-4)


@pytest.mark.slow
def test_gtol_below_the_floor_has_its_own_status():
    data = (misra1a.PRESSURE, misra1a.VOLUME)
    result = cj.minimize(misra1a_error, misra1a.START, data, gtol=1e-20)
    assert result.status == Status.GTOL_UNREACHABLE and result.nit < 300
    np.testing.assert_allclose(result.x, misra1a.CERTIFIED, rtol=1e-9)


@pytest.mark.float64
def test_budget_gtol_and_counts():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return rosenbrock(x), 2 * x

    for maxiter, status in [(0, 1), (7, 1), (500, 0)]:
        calls.clear()
        result = cj.minimize(counted, START, maxiter=maxiter, gtol=1e-3, has_aux=True)
        assert result.status == status and result.nit <= maxiter
        assert result.nfev == result.njev == len(calls) == result.nit + 1
        assert result.success == (np.linalg.norm(result.jac) <= 1e-3)
        np.testing.assert_allclose(result.fun, rosenbrock(result.x), rtol=1e-9)
        np.testing.assert_array_equal(result.aux, 2 * result.x)


@pytest.mark.slow
def test_traced_limits_get_a_status():
    solve = jax.jit(
        lambda gtol, maxiter: cj.minimize(rosenbrock, START, gtol=gtol, maxiter=maxiter)
    )
    assert solve(np.nan, 5).status == solve(1e-5, -1).status == Status.INVALID_OPTION
    assert solve(1e-5, 500).success


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)
