"""Derivatives through a solve, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from sklearn.datasets import load_breast_cancer

import conic_jax as cj

from ..support.hard_cases import DERIVATIVES, host_loss
from ..support.helpers import log_loss


def with_derivatives(fun):
    """p ↦ (first, second) derivative, in one program."""
    return jax.jit(jax.value_and_grad(jax.grad(fun)))


@pytest.mark.slow
@pytest.mark.parametrize("closed_over", [False, True], ids=["argument", "closure"])
@pytest.mark.parametrize("name", DERIVATIVES)
def test_hard_case(name, closed_over):
    fun, x0, *expected = DERIVATIVES[name]

    def total(p):
        call = (lambda x: fun(x, p), x0) if closed_over else (fun, x0, p)
        return jnp.sum(cj.minimize(*call).x)

    np.testing.assert_allclose(with_derivatives(total)(2.0), expected, atol=1e-7)


def coupled(x, p):
    return log_loss(x, p) + (x[0] - x[1]) ** 2, jnp.sin(x[0] * p[1])


@pytest.mark.float64
@pytest.mark.slow
def test_check_grads_to_second_order():
    @jax.jit
    def outputs(p):
        result = cj.minimize(coupled, np.zeros(2), p, has_aux=True)
        return result.x[0] + 2 * result.fun + 3 * result.aux

    check_grads(outputs, (jnp.array([2.0, 3.0]),), order=2)


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["adctr", "dctr", cj.Conic("limited"), cj.Conic("exact")],
    ids=["adctr", "dctr", "limited", "exact"],
)
def test_every_method(method):
    solve = jax.jacfwd(lambda p: cj.minimize(log_loss, 0.0, p, method=method, gtol=1e-7).x)
    assert solve(4.0) == pytest.approx(0.25, rel=1e-6)


@pytest.mark.slow
def test_start_has_no_influence_and_integers_pass():
    def solve(x0, p, k):
        result = cj.minimize(lambda x: (log_loss(x, p[k]), k), x0, has_aux=True)
        return result.x + 0 * result.aux.astype(float)

    d_x0, d_p = jax.grad(jax.jit(solve), (0, 1))(0.0, jnp.array([2.0, 4.0]), jnp.array(1))
    assert d_x0 == 0
    np.testing.assert_allclose(d_p, [0, 0.25])


@pytest.mark.float64
@pytest.mark.slow
def test_nested_solves_and_scan():
    def inner(p):
        return cj.minimize(log_loss, 0.0, p).x

    def outer(target):
        return cj.minimize(lambda p: (inner(p) - target) ** 2, 1.0).x

    def twice(target):
        return jax.lax.scan(lambda t, _: (outer(t), None), target, length=2)[0]

    assert jax.jit(jax.grad(twice))(0.1) == pytest.approx(np.exp(np.exp(0.1) + 0.1))


@pytest.mark.slow
def test_value_needs_no_linear_solve():
    gradient = jax.jit(jax.grad(lambda p: cj.minimize(log_loss, np.zeros(2), p).fun))
    compiled = gradient.lower(2.0).compile()
    assert compiled(2.0) == pytest.approx(-2 * np.log(2))
    assert "lapack" not in compiled.as_text()


@pytest.mark.float64
@pytest.mark.slow
def test_badly_scaled_logistic_regression():
    X, y = load_breast_cancer(return_X_y=True)
    signed = (2 * y - 1)[:, None] * X

    def loss(w, ridge):
        return jnp.sum(jax.nn.softplus(-signed @ w)) + ridge * w @ w / 2

    w, dw = jax.jvp(lambda ridge: cj.minimize(loss, np.zeros(30), ridge).x, (1.0,), (1.0,))
    p = np.asarray(jax.nn.sigmoid(signed @ w))
    expected = -np.linalg.solve(X.T @ ((p * (1 - p))[:, None] * X) + np.eye(30), w)
    np.testing.assert_allclose(dw, expected, rtol=1e-6)


@pytest.mark.float64
@pytest.mark.slow
def test_large_and_badly_scaled():
    n = 50_000
    units, p = np.logspace(-3, 3, n), np.linspace(2, 3, n)

    def fun(x, p):
        z = x / units
        return log_loss(z, p) + jnp.sum(jnp.diff(z) ** 2)

    x, dx = jax.jvp(lambda p: cj.minimize(fun, units, p).x, (p,), (np.ones(n),))
    z, dz = np.asarray(x) / units, np.asarray(dx) / units
    coupling = -2 * np.diff(np.r_[0, np.diff(dz), 0])
    np.testing.assert_allclose(np.exp(z) * dz + coupling, 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 600])
def test_singular_system_gives_the_minimum_norm(n):
    w = np.linspace(1, 5, n)

    def solve(p):
        return cj.minimize(lambda x: (w @ x - p) ** 2, np.zeros(n)).x

    assert jax.grad(lambda p: solve(p)[0])(2.0) == pytest.approx(w[0] / (w @ w))


@pytest.mark.float64
@pytest.mark.slow
def test_singular_and_regular_members_in_one_batch():
    def solve(p, ridge):
        return cj.minimize(lambda x: (x[0] + x[1] - p) ** 2 + ridge * x[1] ** 2, np.zeros(2)).x

    slopes = jax.vmap(jax.jacrev(solve), (None, 0))(2.0, jnp.array([1.0, 0, 2, 0]))
    np.testing.assert_allclose(slopes, [[1, 0], [0.5, 0.5]] * 2, atol=1e-9)


@pytest.mark.slow
def test_curved_valley_of_minimisers():
    def solve(p):
        return cj.minimize(lambda x: (x[0] * x[1] - p) ** 2, np.array([1.0, 4]), gtol=1e-7).x

    x, dx = jax.jvp(solve, (2.0,), (1.0,))
    np.testing.assert_allclose(dx, x[::-1] / (x @ x), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 600])
def test_inconsistent_system_is_nan(n):
    def solve(p):
        return cj.minimize(lambda x: jnp.sum((x[1:] - 1) ** 2) + p * x[0], np.zeros(n)).x.sum()

    assert np.isnan(jax.grad(solve)(0.0))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_failed_members_are_nan_until_masked(wrap):
    data = jnp.array([1.0, jnp.nan, 3.0])

    def total(shared, masked):
        results = cj.minimize_batch(lambda x, d: log_loss(x, d * shared), np.zeros(3), data)
        return jnp.sum(jnp.where(results.success | ~masked, results.x + results.fun, 0))

    gradient = wrap(jax.grad(total))
    assert gradient(2.0, jnp.array(True)) == pytest.approx(1 - np.log(2) - 3 * np.log(6))
    assert np.isnan(gradient(2.0, jnp.array(False)))


def test_no_second_derivative_is_named():
    with pytest.raises(TypeError, match="no second derivative"):
        jax.grad(lambda p: cj.minimize(lambda x: host_loss(x * p), np.zeros(2)).x.sum())(2.0)
