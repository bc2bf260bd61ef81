import jax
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
