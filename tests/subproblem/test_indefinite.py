import jax
import jax.numpy as jnp
import numpy as np
import pytest

from conic_jax._linalg.krylov import negative_curvature
from conic_jax.subproblem._indefinite import eigen_step, krylov_step


@pytest.mark.float64
@pytest.mark.parametrize("kind", ["indefinite", "hard", "singular", "saddle"])
def test_eigen_step_meets_the_conditions_for_a_global_solution(kind):
    rng, solve = np.random.default_rng(0), jax.jit(eigen_step)
    for _ in range(50):
        Q, _ = np.linalg.qr(rng.normal(size=(4, 4)))
        values, c = np.sort(rng.uniform(0.1, 2, 4)), rng.normal(size=4)
        values[0] = 0 if kind == "singular" else -values[0]
        c[: {"indefinite": 0, "saddle": 4}.get(kind, 1)] = 0
        H, g, delta = Q @ np.diag(values) @ Q.T, Q @ c, 10 ** rng.uniform(-1, 1)
        s = np.asarray(solve(g, H, delta))
        multiplier = -s @ (H @ s + g) / (s @ s)
        assert np.linalg.norm(s) <= delta * (1 + 1e-9)
        assert multiplier >= -values[0] - 1e-2
        assert np.linalg.norm(H @ s + multiplier * s + g) <= 0.02 * (np.linalg.norm(g) + delta)


def test_krylov_step_is_newtons_inside_and_stops_at_the_boundary():
    d, g = np.linspace(1, 9, 30), np.ones(30)
    s, _ = krylov_step(jnp.array(g), lambda v: d * v, jnp.array(100.0), jnp.zeros(30))
    np.testing.assert_allclose(s, -g / d, atol=3e-3)
    s, _ = krylov_step(jnp.array(g), lambda v: (d - 4) * v, jnp.array(100.0), jnp.zeros(30))
    assert np.linalg.norm(s) == pytest.approx(100)


@pytest.mark.parametrize("lowest", [-0.01, 0.01])
def test_one_negative_eigenvalue_among_many_is_found(lowest):
    d = np.r_[np.linspace(1, 9, 999), lowest]
    free, yes = jnp.ones(1000, bool), jnp.array(True)
    found, _ = negative_curvature(lambda v: d * v, jnp.zeros(1000), free, yes, 2e-16)
    assert (found @ (d * found) < 0) == (lowest < 0)
