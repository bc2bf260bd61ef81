import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

from conic_jax.adapters.optimistix import ConicTrustRegion

from ..helpers import START, log_loss, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")
SOLVER = ConicTrustRegion(rtol=1e-8, atol=1e-8)


def test_pytree_with_aux_and_tolerances():
    def fun(y, args):
        return rosenbrock(y["w"]), 2 * y["w"]

    y0 = {"w": jnp.array(START)}
    tight = optx.minimise(fun, SOLVER, y0, has_aux=True)
    np.testing.assert_allclose(tight.value["w"], 1, atol=1e-8)
    np.testing.assert_array_equal(tight.aux, 2 * tight.value["w"])
    loose = optx.minimise(fun, ConicTrustRegion(1e-2, 1e-2), y0, has_aux=True)
    assert loose.stats["num_steps"] < tight.stats["num_steps"]


@pytest.mark.parametrize("adjoint", [optx.ImplicitAdjoint(), optx.RecursiveCheckpointAdjoint()])
def test_vmap_of_grad(adjoint):
    def solve(p):
        return optx.minimise(log_loss, SOLVER, jnp.array(0.0), p, adjoint=adjoint).value

    np.testing.assert_allclose(jax.vmap(jax.grad(solve))(jnp.array([2.0, 4.0])), [0.5, 0.25])


def test_failures_are_reported():
    def solve(p):
        return optx.minimise(lambda y, p: p * y, SOLVER, jnp.array(1.0), jnp.array(p), throw=False)

    assert solve(jnp.nan).result == optx.RESULTS.nonfinite
    assert solve(1.0).result == optx.RESULTS.nonlinear_divergence
