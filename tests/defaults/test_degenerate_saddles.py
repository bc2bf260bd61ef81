"""Problems as people type them, with small whole coefficients, have ties and flat directions."""

import jax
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


BALL = {"constraints": cj.Constraint(lambda x, *_: x @ x, None, 1)}
SQUARE = {"constraints": cj.Constraint(lambda x, *_: x, -1, 1)}


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_one_quartic_among_several_leads_down(dtype):
    rng = np.random.default_rng(0)
    c = rng.integers(0, 4, (300, 5)).astype(dtype)
    c[np.arange(300), rng.integers(0, 5, 300)] = -1
    found = cj.minimize_batch(lambda x, c: 1 + c @ x**4, np.zeros_like(c), c, **SQUARE)
    assert found.success.all()
    np.testing.assert_allclose(found.fun, 0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "x0", "where", "least"),
    [
        # The second variable is unused, and the steps stop short of the inflection in the third.
        (lambda x: 2 + 3 * x[0] ** 2 + x[2] ** 3 + 3 * x[3] ** 2, [0.5, 1, 0.5, 0], BALL, 1),
        # No variable alone leads down.
        (lambda x: x[0] ** 4 + x[0] * x[1] ** 3, [0, 0], SQUARE, -3 / 4 ** (4 / 3)),
        (lambda x: x[0] ** 4 - x[0] * x[1] ** 3, [0, 0], SQUARE, -3 / 4 ** (4 / 3)),
        # The flat direction mixes two curved variables, and f is far from zero or only rounding.
        (lambda x: 5 + (x[0] - x[1]) ** 2 + (x[0] + x[1]) ** 3, [0, 0], SQUARE, -3),
        (
            lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 0.3) ** 3,
            [0.1 + 0.05, 0.15],
            SQUARE,
            -(2.3**3),
        ),
        # The third variable shows only in a product, and a vast unit for it would let x run away.
        (
            lambda x: 2 * x[1] * (1 - x[2] * x[3] ** 2) + 3 * x[3] - 3 * x[0] ** 2,
            [0, 0, 1, 0],
            SIMPLEX,
            -3,
        ),
        # On the circle this is −2y⁴, and the row's multiplier is zero at the start.
        (lambda x: 2 * x[1] ** 2 * (x[0] ** 2 - 1), [1, 0], SPHERE, -2),
        # In the corner only the second variable leads down, and only alone.
        (
            lambda x: np.array([2.0, 5, 3, 1]) @ x**4 - 3 * x[1] ** 3 + 2 * x[0] ** 2 * x[1],
            [0, 0, 0, 0],
            SIMPLEX,
            -0.75 * 0.45**3,
        ),
        # Only the ball limits the second variable, which shows through the third alone.
        (lambda x: 3 + 2 * x[2] ** 2 - 3 * x[3] ** 4 + x[1] * x[2] ** 3, [1, 0, 0, 0], BALL, 0),
    ],
)
def test_a_flat_saddle_under_constraints(fun, x0, where, least):
    found = cj.minimize(fun, x0, **where)
    assert found.success and found.fun == pytest.approx(least, abs=1e-6)


@pytest.mark.slow
def test_steps_that_close_in_on_an_inflection_go_past_it():
    def fun(x):
        return -3 + 2 * x[0] ** 2 - 3 * x[1] ** 2 - 3 * x[3] ** 2 + x[2] ** 3 + jnp.sum(x**4)

    found = cj.minimize(fun, [1, 1, 0.5, 0.5])
    assert found.success and found.fun == pytest.approx(-7.5 - 27 / 256)


@pytest.mark.slow
def test_a_fall_along_a_parabola_is_never_called_infeasible():
    x0 = 2 * np.random.default_rng(0).normal(size=(100, 2)).astype(np.float32)
    above = cj.Constraint(lambda x: x[1] - x[0] ** 2, 0, None)
    status = cj.minimize_batch(lambda x: -x[0], x0, constraints=above).status
    assert not np.any(status == cj.Status.INFEASIBLE)
    assert np.mean(status == cj.Status.UNBOUNDED) > 0.8


def test_the_search_of_a_corner_ends_where_a_row_is_all_but_dependent():
    """In float32 the second row is crossed too little to be told from the first, which holds."""
    rows = cj.Constraint(
        lambda x: jnp.stack([x[0], x[0] + 2e-3 * x[1], x[0] - 2e-3 * x[1]]), 0, [0, np.inf, np.inf]
    )
    found = cj.minimize(lambda x: 1 - x @ x, np.zeros(2, np.float32), constraints=rows)
    assert found.success and found.fun == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_range_that_is_narrow_beside_the_other_variables_is_no_equality():
    narrow = cj.Constraint(lambda x: x[1], -1e-3, 1e-3)
    fun = lambda x: (x[0] / 1e3 - 1) ** 2 - (x[1] / 1e-3) ** 3  # noqa: E731
    found = cj.minimize(fun, [2e3, 0], constraints=narrow)
    assert found.success and found.fun == pytest.approx(-1)


@pytest.mark.slow
def test_bounds_with_no_slope_do_not_stall_the_steps():
    """Rounding gives their multipliers either sign."""
    c = np.random.default_rng(0).uniform(1, 3, (3000, 2))
    fun = lambda x, c: c[0] * x[0] ** 4 - x[0] + c[1] * x[1] ** 2  # noqa: E731
    found = cj.minimize_batch(fun, np.zeros((3000, 4)), c, **SIMPLEX)
    assert found.success.all() and found.nfev.max() < 30
    np.testing.assert_allclose(found.x[:, 0], (4 * c[:, 0]) ** (-1 / 3), rtol=1e-6)


@pytest.mark.slow
def test_a_start_at_a_flat_minimum_succeeds_though_rounding_leaves_a_slope():
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 4, 4)))[0]
    found = cj.minimize_batch(lambda x, v: (v @ x) ** 4 - 3, turns[:, 0] / 2, turns[:, 1], **BALL)
    assert found.success.all() and np.all(found.fun == -3)


@pytest.mark.slow
def test_a_flat_minimum_in_a_ball_is_never_unbounded():
    def fun(x):
        a, _, c, d = x
        return a**2 + 3 * d**4 + a * d**2 * (3 - c)

    x0 = np.random.default_rng(0).choice([0, 0.25, 0.5, 1], (1000, 4))
    status = cj.minimize_batch(fun, x0, **BALL).status
    assert not np.any(status == cj.Status.UNBOUNDED) and np.mean(status == 0) > 0.95


@pytest.mark.slow
def test_corrections_for_rows_that_have_no_slope_do_not_run_away():
    """CUTEst's BT8, whose two slacks enter as squares and end at zero."""
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return x[:3] @ x[:3]

    def rows(x):
        return jnp.stack([x[0] - x[3] ** 2 + x[1] ** 2, x[0] ** 2 + x[1] ** 2 - x[4] ** 2])

    found = cj.minimize(fun, [1.0, 1, 1, 0, 0], constraints=cj.Constraint(rows, 1, 1))
    jax.effects_barrier()
    assert found.success and found.fun == pytest.approx(1) and np.max(np.abs(seen)) < 1e10
