"""Problems as people type them, with small whole coefficients, have ties and flat directions."""

import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

SPHERE = {"constraints": cj.Constraint(lambda x, *_: x @ x, 1, 1)}
SIMPLEX = {"constraints": cj.Constraint(lambda x, *_: x.sum(), None, 1), "bounds": (0, None)}


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_the_least_eigenvalue_from_any_eigenvector_with_ties_and_zeros(dtype):
    rng = np.random.default_rng(0)
    values, x0 = rng.integers(-2, 5, (400, 5)), np.eye(5)[rng.integers(0, 5, 400)]
    found = cj.minimize_batch(
        lambda x, w: w @ x**2, x0.astype(dtype), values.astype(dtype), **SPHERE
    )
    assert found.success.all()
    np.testing.assert_allclose(found.fun, values.min(axis=1), atol=1e-4)


@pytest.mark.slow
def test_the_best_rotation_from_the_worst():
    rows = cj.Constraint(lambda Q: (Q.T @ Q - jnp.eye(3))[np.triu_indices(3)], 0, 0)
    found = cj.minimize(lambda Q: jnp.diag(Q) @ np.array([3.0, 2, 1]), np.eye(3), constraints=rows)
    assert found.success and found.fun == pytest.approx(-4)


def separable(x, c):
    return jnp.sum(c * jnp.stack([x, x**2, x**3, x**4]))


@pytest.mark.slow
def test_unused_variables_on_a_simplex_end_feasible():
    rng = np.random.default_rng(0)
    c = 1.0 * rng.integers(-3, 4, (2000, 4, 4)) * (rng.random((2000, 4, 4)) < 0.3)
    found = cj.minimize_batch(separable, rng.choice([0, 0.5, 1], (2000, 4)), c, **SIMPLEX)
    used = np.any(c, axis=(1, 2))
    assert found.success[used].all() and np.all(found.x.sum(axis=1) < 1 + 1e-8)


@pytest.mark.slow
def test_a_way_down_that_shows_only_along_the_curved_row():
    """On the circle f = 1 − 2y⁴, but the Lagrangian is flat along the tangent."""
    found = cj.minimize(lambda x: 3 * x[0] ** 2 - x[1] ** 2 - 2 * x[0] ** 4, [1, 0], **SPHERE)
    assert found.success and found.fun == pytest.approx(-1)


@pytest.mark.slow
def test_a_coupling_to_a_linear_variable_hides_no_curvature():
    found = cj.minimize(lambda x: 2 + 2 * x[0] * (x[1] - 1) - 3 * x[0] ** 2, [0, 1], **SPHERE)
    angles = np.linspace(0, 2 * np.pi, 100_001)
    x, y = np.cos(angles), np.sin(angles)
    values = 2 + 2 * x * (y - 1) - 3 * x**2
    minima = values[(values < np.roll(values, 1)) & (values < np.roll(values, -1))]
    assert found.success and np.min(abs(minima - found.fun)) < 1e-6


@pytest.mark.slow
def test_an_unused_variable_on_its_limit_hides_neither_side_of_an_inflection():
    rows = cj.Constraint(lambda x, sign: x, -1, 1)
    fun = lambda x, sign: sign * x[1] ** 3 - x[2] ** 2  # noqa: E731
    found = cj.minimize_batch(
        fun, np.tile([1.0, 0, 1], (2, 1)), np.array([1.0, -1]), constraints=rows
    )
    assert found.success.all()
    np.testing.assert_allclose(found.fun, -2)


@pytest.mark.slow
def test_a_start_at_a_saddle_where_f_is_zero_by_cancellation():
    found = cj.minimize(lambda x: 1 - x @ x, [1, 0], bounds=(-1, 1))
    assert found.success and found.fun == -1
