import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

from ..support.hard_cases import CASES

FAILURES = {
    "nan_data": cj.Status.NONFINITE_START,
    "nan_value_zero_grad": cj.Status.NONFINITE_START,
    "inf_start": cj.Status.NONFINITE_START,
    "unbounded": cj.Status.UNBOUNDED,
}
TOLERANCE = {64: 1e-8, 32: 1e-4, 16: 1e-2}


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.lenient
@pytest.mark.parametrize("name", CASES)
def test_case(name):
    fun, x0, minimiser = CASES[name]
    with jax.enable_x64(not name.endswith(("_f32", "_bf16"))):
        result = cj.minimize(fun, x0, jac="forward" if name == "forward_only" else None)
        if minimiser is None:
            assert result.status == FAILURES[name] and not result.success
            assert result.nit < 200 if name == "unbounded" else result.nit == 0
            return
        assert result.success
    assert jax.tree.structure(result.x) == jax.tree.structure(x0)
    for found, start, wanted in zip(*map(jax.tree.leaves, (result.x, x0, minimiser)), strict=True):
        given = np.asarray(start)
        assert found.shape == given.shape
        assert found.dtype == (np.float64 if given.dtype.kind == "i" else given.dtype)
        tolerance = TOLERANCE[jax.numpy.finfo(found.dtype).bits]
        np.testing.assert_allclose(np.asarray(found).astype(complex), wanted, rtol=tolerance)


@pytest.mark.slow
def test_a_variance_of_zero_as_a_logarithm_seldom_stalls():
    """Probes that leave its plateau reach a remote point, whose gradient must predict no fall."""

    def fun(p, y):
        mean, between, within = p[0], jnp.exp(p[1]), jnp.exp(p[2])
        means, total = y.mean(axis=1, keepdims=True), within + y.shape[1] * between
        inside = jnp.sum((y - means) ** 2) / within + (y.size - len(y)) * p[2]
        return inside + jnp.sum(jnp.log(total) + y.shape[1] * (means - mean) ** 2 / total)

    y = 2 * np.random.default_rng(0).normal(size=(1000, 15, 6))
    y += 30 - 0.7 * y.mean(axis=2, keepdims=True)
    found = cj.minimize_batch(fun, np.tile([25.0, 0, 0], (1000, 1)), y)
    assert np.mean(found.success) > 0.993
    np.testing.assert_allclose(np.median(np.exp(found.x[:, 2]) / y.var(axis=(1, 2))), 1, rtol=1e-6)
