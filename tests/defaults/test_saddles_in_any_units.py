"""The verdict of a minimisation does not depend on units, offsets or the size of the start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import conic_jax as cj
from conic_jax.adapters.scipy import conic

ROWS = 240
# From x = v = 0 the slopes lead to a saddle or an inflection at y = 1. Each has its least value.
SADDLES = [
    (lambda x, v, d: d * d - x * x + x**4 + v * v, -1 / 4),
    (lambda x, v, d: d * d + x * v + x**4 + v**4, -1 / 8),
    (lambda x, v, d: d * d + x**3 + x**4 + v * v, -27 / 256),
    (lambda x, v, d: d * d - (x - v) ** 2 + (x - v) ** 4 + (x + v) ** 2, -1 / 4),
]
# These have one minimum, of zero at zero.
BOWLS = [
    lambda u: jnp.sum(u**2 + u**6),
    lambda u: jnp.sum(jnp.sqrt(1 + u * u) - 1),
    lambda u: jnp.sum(jnp.exp(u) - u - 1),
]


def saddle(z, units, offsets, kind):
    x, v, y = (z - offsets) / units
    return 1 + jnp.stack([fun(x, v, y - 1) for fun, _ in SADDLES])[kind]


def bowl(z, units, offsets, kind):
    u = (z - offsets) / units
    return 1 + jax.lax.switch(kind, BOWLS, u) + u[0] - u[2]


def far_limit(z, units, offsets, kind):
    return jnp.sum(((z - offsets) / units) ** 2)


def binding(z, units, offsets, kind):
    u = (z - offsets) / units
    return u[0] - u[2]


@jax.custom_vjp
def opaque(v):
    """Forward mode cannot pass through this, so the Hessian comes from differences."""
    return v


opaque.defvjp(lambda v: (v, None), lambda _, g: (g,))


@pytest.mark.parametrize(
    ("dtype", "jac"),
    [
        (np.float64, None),
        pytest.param(np.float32, None, marks=pytest.mark.slow),
        pytest.param(np.float64, lambda *v: opaque(jax.grad(saddle)(*v)), marks=pytest.mark.slow),
    ],
)
def test_saddles_are_left_in_any_units(dtype, jac):
    rng, decades = np.random.default_rng(0), 6 if dtype == np.float64 else 2
    units, kind = 10 ** rng.uniform(-decades, decades, (ROWS, 3)), np.arange(ROWS) % len(SADDLES)
    offsets = units * 10 ** rng.uniform(-2, decades, (ROWS, 3)) * (rng.random((ROWS, 3)) < 0.3)
    x0 = offsets + units * [0, 0, 1] * 10 ** rng.uniform(-decades, 0, (ROWS, 1))
    x0, units, offsets = (v.astype(dtype) for v in (x0, units, offsets))
    limit = cj.Constraint(far_limit, None, 1e6)
    found = cj.minimize_batch(saddle, x0, (units, offsets, kind), constraints=limit, jac=jac)
    assert np.mean(found.success) > 0.98
    least = 1 + np.array([value for _, value in SADDLES])[kind]
    np.testing.assert_allclose(found.fun[found.success], least[found.success], atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_convex_problems_with_large_offsets_or_tiny_starts(dtype):
    rng, tiny = np.random.default_rng(0), np.arange(ROWS)[:, None] % 2 == 0
    units, kind = 10 ** rng.uniform(-3, 3, (ROWS, 3)), np.arange(ROWS) % len(BOWLS)
    large = 10 ** rng.uniform(0, 9 if dtype == np.float64 else 3, (ROWS, 3))
    noise = rng.normal(size=(ROWS, 3))
    offsets = units * np.where(tiny, noise, large)
    x0 = units * np.where(tiny, 10 ** rng.uniform(-8, 0, (ROWS, 3)), large + noise)
    x0, units, offsets = (v.astype(dtype) for v in (x0, units, offsets))
    limit = cj.Constraint(binding, 0, None)
    found = cj.minimize_batch(bowl, x0, (units, offsets, kind), constraints=limit)
    assert np.mean(found.success) > 0.98
    np.testing.assert_allclose(found.fun[found.success], 1, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_without_constraints_a_saddle_at_which_f_is_zero_is_no_exact_fit(dtype):
    def fun(z, units, level, at_bound):
        x, v, y = z / units
        cross = (y - 1.7) ** 2 / 2 + 2 * (y - 1.7) * x + x * x / 2 + x**4
        return level + v * v + jnp.where(at_bound, cross, (y - 1.7) ** 2 + x**3 + x**4)

    rng, rows = np.random.default_rng(0), 4 * ROWS
    units, at_bound = 10 ** rng.uniform(-3, 3, (rows, 3)), np.arange(rows) % 2 == 0
    level = rng.choice([0.0, 1], rows)
    x0 = units * [0, 0, 1] * rng.uniform(1.8, 4, (rows, 1))
    lower = np.where(at_bound[:, None] & np.array([True, False, False]), 0, -np.inf)
    x0, units, level, lower = (v.astype(dtype) for v in (x0, units, level, lower))
    found = cj.minimize_batch(fun, x0, (units, level, at_bound), bounds=(lower, None))
    assert np.mean(found.success) > 0.99
    error = found.fun - level - np.where(at_bound, -9 / 16, -27 / 256)
    # The audit is a random search, and about one in fifteen thousand of these escapes it.
    assert np.sum(found.success & (np.abs(error) > 1e-3)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("as_fit", [True, False])
def test_a_constrained_peak_at_a_large_offset_is_fitted_as_at_none(as_fit):
    def residuals(p, x, y):
        return p[0] * jnp.exp(-((x - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3] - y

    def solved(p, x, y):
        area = cj.Constraint(lambda p, *_: p[0] * abs(p[2]), None, 0.8)
        if as_fit:
            return cj.least_squares_batch(residuals, p, (x, y), constraints=area)
        squares = lambda *v: jnp.sum(residuals(*v) ** 2)  # noqa: E731
        return cj.minimize_batch(squares, p, (x, y), constraints=area)

    rng, x = np.random.default_rng(0), np.tile(np.linspace(-5, 5, 50), (ROWS, 1))
    y = np.exp(-x * x / 2) + 0.03 * rng.normal(size=x.shape)
    p = rng.uniform([0.7, -0.5, 0.7, 0], [1.5, 0.5, 1.5, 0], (ROWS, 4))
    offsets = 10 ** rng.uniform(0, [0, 9, 0, 4], (ROWS, 4)) * [0, 1, 0, 1]
    found, centred = solved(p + offsets, x + offsets[:, 1:2], y + offsets[:, 3:]), solved(p, x, y)
    assert found.success.all() and centred.success.all()
    np.testing.assert_allclose(abs(found.x - offsets), abs(centred.x), atol=1e-4)


def corner(x):
    return 1 + (x[1] + 0.5) ** 2 / 2 + 2 * (x[1] + 0.5) * x[0] + x[0] ** 2 / 2 + x[0] ** 4


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_small_start_of_other_variables_hides_no_saddle_at_a_bound(dtype):
    x0 = np.c_[np.zeros(20), np.geomspace(1e-8, 0.1, 20)].astype(dtype)
    bounds, disc = (np.array([0, -9], dtype), None), cj.Constraint(lambda x: x @ x, None, 1e3)
    found = cj.minimize_batch(corner, x0, bounds=bounds, constraints=disc)
    assert np.all(found.success)
    np.testing.assert_allclose(found.fun, 1 - 9 / 16, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_slack_keeps_up_with_the_variable_that_leads_down(unit):
    def fun(z):  # JAX cannot trace it.
        return float((z[2] - 1) ** 2 - (z[0] / unit) ** 2 + (z[0] / unit) ** 4)

    def jac(z):
        return np.array([(4 * (z[0] / unit) ** 3 - 2 * z[0] / unit) / unit, 0, 2 * (z[2] - 1)])

    row = {"type": "eq", "fun": lambda z: z[0] - z[1]}
    found = scipy.optimize.minimize(fun, [0, 0, 0.5], jac=jac, method=conic, constraints=row)
    assert found.success and found.fun == pytest.approx(-1 / 4)
