import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

from conic_jax.adapters.optimistix import ConicTrustRegion

from ..support.helpers import START, log_loss, rosenbrock
from ..support.user_fits import FITS, line, line_minimiser

pytestmark = pytest.mark.lenient
SOLVER = ConicTrustRegion(rtol=1e-8, atol=1e-8)


@pytest.mark.slow
def test_pytree_with_aux_and_tolerances():
    def fun(y, args):
        return rosenbrock(y["w"]), 2 * y["w"]

    y0 = {"w": jnp.array(START)}
    tight = optx.minimise(fun, SOLVER, y0, has_aux=True)
    np.testing.assert_allclose(tight.value["w"], 1, atol=1e-8)
    np.testing.assert_array_equal(tight.aux, 2 * tight.value["w"])
    loose = optx.minimise(fun, ConicTrustRegion(1e-2, 1e-2), y0, has_aux=True)
    assert loose.stats["num_steps"] < tight.stats["num_steps"]


@pytest.mark.float64
@pytest.mark.parametrize("adjoint", [optx.ImplicitAdjoint(), optx.RecursiveCheckpointAdjoint()])
@pytest.mark.slow
def test_vmap_of_grad(adjoint):
    def solve(p):
        return optx.minimise(log_loss, SOLVER, jnp.array(0.0), p, adjoint=adjoint).value

    np.testing.assert_allclose(jax.vmap(jax.grad(solve))(jnp.array([2.0, 4.0])), [0.5, 0.25])


@pytest.mark.slow
def test_failures_are_reported():
    def solve(p):
        return optx.minimise(lambda y, p: p * y, SOLVER, jnp.array(1.0), jnp.array(p), throw=False)

    assert solve(jnp.nan).result == optx.RESULTS.nonfinite
    assert solve(1.0).result == optx.RESULTS.nonlinear_divergence


@pytest.mark.slow
def test_a_wrapper_sees_the_last_point_and_its_aux():
    def fun(y, args):
        return jnp.sum((y - 3) ** 2), y + 1

    for start in (1.0, 3.0):
        best = optx.minimise(fun, optx.BestSoFarMinimiser(SOLVER), jnp.full(2, start), has_aux=True)
        np.testing.assert_allclose([best.value, best.aux], [[3, 3], [4, 4]])


@pytest.mark.float64
@pytest.mark.slow
def test_tolerances_do_not_end_a_solve_in_a_valley():
    t, y = FITS["unix_time"].data(np.random.default_rng(0))
    solution = optx.minimise(lambda b, _: line(b, t, y), ConicTrustRegion(1e-4, 1e-4), jnp.zeros(2))
    np.testing.assert_allclose(solution.value, line_minimiser(t, y), rtol=1e-3)
