import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import conic_jax as cj

from ..support.helpers import START, log_loss, rosenbrock


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curvature", "n"), [("dense", 8), ("limited", 8), ("exact", 8), ("exact", 210)]
)
def test_nonnegative_least_squares_agrees_with_scipy(curvature, n):
    rng = np.random.default_rng(0)
    for _ in range(20 if n < 100 else 1):
        A, b = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
        result = cj.minimize(
            squares, np.ones(n), (A, b), bounds=(0, None), method=cj.Conic(curvature)
        )
        expected, _ = scipy.optimize.nnls(A, b)
        assert result.success
        np.testing.assert_allclose(result.x, expected, atol=1e-8)
        np.testing.assert_array_equal(result.active, np.where(expected == 0, -1, 0))


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize(
    ("curvature", "dtype"),
    [("dense", np.float64), ("dense", np.float32), ("limited", np.float64), ("exact", np.float32)],
)
def test_no_evaluation_outside_the_box(curvature, dtype):
    rng, seen = np.random.default_rng(0), []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return rosenbrock(x)

    for _ in range(25):
        lower = rng.uniform(-2, 1.5, 5)
        upper = lower + rng.choice([0, 1e-3, 1, 3, np.inf], 5)
        lower[rng.uniform(size=5) < 0.2] = -np.inf
        seen.clear()
        x0 = rng.normal(0, 2, 5).astype(dtype)
        result = cj.minimize(fun, x0, bounds=(lower, upper), method=cj.Conic(curvature))
        assert result.success and len(seen) >= result.nfev
        assert result.nfev < 70  # The audit must not chase rounding along the held variables.
        slack = np.where(lower == upper, 1e-6, 0)  # float32 cannot hold a fixed float64 value.
        assert np.all((lower - slack <= seen) & (seen <= upper + slack))
        x, g = np.asarray(result.x), np.asarray(result.jac)
        np.testing.assert_allclose(x, np.clip(x - g / 1e3, lower, upper), atol=1e-5)


@pytest.mark.slow
def test_pytree_prefix_and_scipy_bounds():
    def fun(x):
        return jnp.sum((x["a"] - 5) ** 2) + (x["b"][0] + 5) ** 2 + (x["b"][1] - 5) ** 2

    x0 = {"a": np.zeros(2), "b": (0.0, 0.0)}
    result = cj.minimize(fun, x0, bounds=({"a": None, "b": -1}, {"a": [0.3, None], "b": None}))
    np.testing.assert_allclose(result.state.x, [0.3, 5, -1, 5])
    assert result.x["a"][0] == 0.3 and result.active["a"].tolist() == [1, 0]
    result = cj.minimize(rosenbrock, START, bounds=scipy.optimize.Bounds(-2, [0.5, 2]), gtol=1e-8)
    assert result.success and result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25)


@pytest.mark.slow
def test_bounds_differ_between_members():
    upper = np.array([[0.1], [0.2], [9]])
    results = cj.minimize_batch(log_loss, np.zeros((3, 2)), np.full(3, 2.0), bounds=(0, upper))
    np.testing.assert_allclose(results.x, np.minimum(upper, np.full((3, 2), np.log(2))))


@pytest.mark.float64
@pytest.mark.slow
def test_derivatives_respect_the_active_set_and_reach_the_bounds():
    def outputs(theta):
        p, cap = theta
        result = cj.minimize(
            lambda x: (x[0] - p) ** 2 + (x[1] - p * x[0]) ** 2,
            np.zeros(2),
            bounds=(None, [cap, None]),
        )
        return jnp.append(result.x, result.fun)

    def closed_form(theta):
        p, cap = theta
        return jnp.array([cap, p * cap, (cap - p) ** 2])

    theta = jnp.array([3.0, 1.0])
    for derivative in (jax.jacrev, jax.hessian):
        expected = derivative(closed_form)(theta)
        np.testing.assert_allclose(jax.jit(derivative(outputs))(theta), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": (1, 0)}, "lower <= upper"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"bounds": (np.zeros(3), None)}, r"shape \(3,\)"),
        ({"bounds": ({"a": 0}, None)}, "does not match"),
        ({"bounds": (0, 1, 2)}, "3 items"),
        ({"bounds": [(0, 1), (2, 3)]}, "SciPy"),
        ({"bounds": ((0, None), (0, None))}, "SciPy"),
        ({"bounds": np.array([[0, 1], [2, 3]])}, "SciPy"),
        ({"bounds": [(0, 1)] * 3, "x0": np.zeros(3)}, "SciPy"),
        ({"bounds": (0, 1), "method": "adctr"}, "ADCTR takes no bounds"),
        ({"bounds": (0, 1), "x0": np.zeros(2, complex)}, "complex"),
    ],
)
def test_wrong_bounds_name_the_cause(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cj.minimize(**({"fun": rosenbrock, "x0": START} | changes))


@pytest.mark.slow
def test_traced_bounds_get_a_status():
    solve = jax.jit(lambda lower: cj.minimize(log_loss, 0.0, 2.0, bounds=(lower, 3.0)))
    assert solve(4.0).status == solve(np.nan).status == cj.Status.INVALID_BOUNDS
    assert solve(1.0).x == 1
