import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

from ..support.hard_cases import host_loss
from ..support.helpers import START, rosenbrock

EXACT = cj.Conic("exact")


def double_well(x):
    return (x[0] ** 2 - 1) ** 2 + jnp.sum(x[1:] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize("n", [2, 300])
def test_leaves_a_saddle_that_it_starts_on_or_heads_for(n, gtol):
    for x0 in (np.zeros(n), np.r_[0, np.ones(n - 1)]):
        result = cj.minimize(double_well, x0, method=EXACT, gtol=gtol)
        assert result.success and abs(result.x[0]) == pytest.approx(1)
        assert (result.nhev > 0, result.nhvp > 0) == (n == 2, n > 2)


def test_counts_hessians_and_returns_the_true_inverse():
    result = cj.minimize(rosenbrock, START, method=EXACT, gtol=1e-10)
    assert result.nhev == result.accepted_steps + 1 and result.nit < 35
    np.testing.assert_allclose(result.hess_inv, [[0.5, 1], [1, 2.005]], rtol=1e-6)


@pytest.mark.slow
def test_singular_hessian():
    result = cj.minimize(lambda x: (x[0] * x[1] - 2) ** 2, np.array([3.0, 3, 1]), method=EXACT)
    assert result.success and result.fun < 1e-20 and result.x[2] == pytest.approx(1)


def test_needs_a_second_derivative():
    with pytest.raises(TypeError, match="no second derivative"):
        cj.minimize(host_loss, np.zeros(2), method=EXACT)
