"""Limited memory learns the units of its variables. The peer, SciPy's L-BFGS-B, does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import conic_jax as cj
from conic_jax._solver.scaling import diagonal_update

from ..support.helpers import random_spd

N, GTOL = 520, 1e-6


def test_coupled_variables_get_the_diagonal_of_the_bfgs_update():
    rng = np.random.default_rng(0)
    w = rng.normal(size=400)
    z = random_spd(rng, 400) @ w
    B = z @ z / (w @ z) * np.eye(400)
    updated = B - np.outer(B @ w, B @ w) / (w @ B @ w) + np.outer(z, z) / (w @ z)
    wanted = np.sqrt(np.diag(B) / np.diag(updated))
    np.testing.assert_allclose(diagonal_update(w, z, w @ z) - 1, wanted - 1, rtol=0.2, atol=1e-5)


@pytest.mark.parametrize("size", [0.0, 1e-200, 1e200, np.nan])
def test_a_pair_out_of_range_gives_finite_units(size):
    w, z = size * jnp.array([1.0, 2, 0]), jnp.array([3.0, 1, 0])
    assert np.all(np.abs(diagonal_update(w, z, w @ z) - 1) < 0.21)


def regression(x, design, diagonal):
    return jnp.sum(jnp.logaddexp(0, design @ x)) / 100 + jnp.sum(diagonal * (x - 1) ** 2)


def scipy_evaluations(args):
    evaluate = jax.jit(jax.value_and_grad(regression))
    options = {"gtol": GTOL / N**0.5, "ftol": 0, "maxfun": 1000}
    found = scipy.optimize.minimize(
        lambda x: jax.device_get(evaluate(x, *args)),
        np.zeros(N),
        jac=True,
        method="L-BFGS-B",
        options=options,
    )
    return found.nfev


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize(
    ("columns", "weights", "share"),
    [(0, 0, 1.1), (1, 0, 0.7), (0, 4, 0.5)],
    ids=["like units", "mixed columns", "nearly separable"],
)
def test_evaluations_against_scipy(columns, weights, share):
    """The columns of the design span so many decades, and so do the weights of the ridge."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(800, N)) * 10 ** (columns * rng.uniform(-1, 1, N))
    args = design, 0.003 * 10 ** (weights * rng.uniform(size=N))
    result = cj.minimize(regression, np.zeros(N), args, method=cj.Conic("limited"), gtol=GTOL)
    assert result.success and int(result.nfev) < share * scipy_evaluations(args)


@pytest.mark.slow
def test_float32_follows_a_curvature_that_falls_through_its_whole_range():
    powers = np.geomspace(1, 1e4, N, dtype=np.float32)
    result = cj.minimize(lambda x: jnp.sum(powers * x**4), np.full(N, 1e4, np.float32))
    assert result.success and np.max(np.abs(result.x)) < 1e-3
    assert np.all((result.state.scale > 0) & np.isfinite(result.state.scale))
