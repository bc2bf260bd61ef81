"""Least squares with more variables than residuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import conic_jax as cj

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(5, 30)), RNG.normal(size=5)


@pytest.mark.parametrize("decades", [0, 6])
def test_the_residuals_reach_zero_in_any_units(decades):
    units = np.logspace(-decades, decades, 30)
    # The last residual depends only on the variable with the weakest column.
    result = cj.least_squares(
        lambda x: jnp.append(A @ jnp.sinh(x / units) - B, x[-1] / units[-1] - 1), units / 10
    )
    assert result.success and result.cost < 1e-20 and result.jac.shape == (6, 30)


def test_float32():
    result = cj.least_squares(lambda x: A @ jnp.sinh(x) - B, jnp.zeros(30))
    assert result.success and result.cost < 1e-10


def test_bounds_that_keep_the_residuals_from_zero():
    results = cj.least_squares_batch(
        lambda x, b: A @ x - b, np.zeros((2, 30)), np.stack([B, 100 * B]), bounds=(-0.5, 0.5)
    )
    least = [scipy.optimize.lsq_linear(A, b, (-0.5, 0.5), "bvls").cost for b in (B, 100 * B)]
    assert results.success.all()
    assert_allclose(results.cost, least, rtol=1e-9, atol=1e-20)


def test_rows_that_contradict_each_other():
    """Among 25 flat directions an audit can stall, now and then."""

    def residuals(x, b):
        return jnp.append(A @ x - b, A[0] @ x - b[0] - 2)

    sides = B + 0.1 * np.random.default_rng(1).normal(size=(10, 5))
    results = [cj.least_squares(residuals, np.zeros(30), b) for b in sides]
    assert sum(bool(result.success) for result in results) >= 7
    for result, b in zip(results, sides, strict=True):
        assert np.isclose(result.cost, 1) and result.nit < 300
        # Rounding must not drive x along the directions that the residuals do not see.
        shortest = np.linalg.pinv(A) @ (b + np.eye(5)[0])
        assert np.linalg.norm(result.x) < 3 * np.linalg.norm(shortest)


@pytest.mark.float64
@pytest.mark.slow
def test_a_network_of_over_500_weights_fits_as_well_as_with_scipy():
    t, x0 = np.linspace(-1, 1, 40), np.random.default_rng(1).normal(0, 0.3, 510)

    def residuals(p):
        slopes, shifts, heights = p.reshape(3, 1, -1)
        return jnp.sum(heights * jnp.tanh(t[:, None] * slopes + shifts), axis=1) - np.sin(4 * t)

    peer = scipy.optimize.least_squares(
        jax.jit(residuals), x0, jax.jit(jax.jacrev(residuals)), max_nfev=50
    )
    assert cj.least_squares(residuals, x0, maxiter=50).cost < 3 * peer.cost
