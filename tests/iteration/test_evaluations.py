"""How many evaluations the default method takes. `benchmarks/` has the full measurements."""

import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from benchmarks.families import FAMILIES
from benchmarks.workloads import network

from ..support.helpers import random_spd

pytestmark = pytest.mark.lenient


@pytest.mark.slow
def test_a_quadratic_takes_about_two_steps_for_each_variable():
    """Without conjugate pairs the mean is 37. Rounding moves single counts, so there are many."""
    rng = np.random.default_rng(0)
    H, x0 = np.stack([random_spd(rng, 10, 1e3) for _ in range(200)]), rng.normal(size=(200, 10))
    results = cj.minimize_batch(lambda x, H: x @ H @ x, x0, H, gtol=1e-8)
    assert results.success.all() and np.mean(results.nit) < 23


@pytest.mark.float64
@pytest.mark.slow
def test_the_conic_term_saves_a_quarter_on_a_likelihood_in_a_scale():
    nll, draw = FAMILIES["Scale: a regression and its σ"]
    x0, data = zip(*(draw(np.random.default_rng(seed)) for seed in range(30)), strict=True)
    inputs = nll, np.stack(x0), tuple(map(np.stack, zip(*data, strict=True)))
    conic, plain = (
        cj.minimize_batch(*inputs, method=cj.Conic(horizon=on), gtol=1e-5) for on in (True, False)
    )
    assert conic.success.all() and conic.nfev.sum() < 0.75 * plain.nfev.sum()


@pytest.mark.float64
@pytest.mark.slow
def test_a_small_network_reaches_full_accuracy():
    residuals, _ = network()

    def loss(p):
        return jnp.sum(residuals(p) ** 2)

    ends = [cj.minimize(loss, network(seed=seed)[1], maxiter=2000).fun for seed in range(50, 53)]
    assert np.median(ends) < 2e-7
