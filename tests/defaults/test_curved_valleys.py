"""Saddles from which f rises along every straight line, and falls along a curve."""

import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

SLOW = pytest.mark.slow
DTYPES = [np.float64, pytest.param(np.float32, marks=SLOW)]
PLACES = {
    "free": {},
    "bounds": {"bounds": (-50, 50)},
    "constraint": {"constraints": cj.Constraint(lambda x, *_: x @ x, None, 2500)},
}
EACH_PLACE = ["free", pytest.param("bounds", marks=SLOW), "constraint"]


def peano(z, turn, level):
    """On the floor y = 3x²/2 this is level − x⁴/4 + x⁶, which is least at x² = 1/6."""
    x, y = turn @ z
    return level + (y - x**2) * (y - 2 * x**2) + x**6


@pytest.mark.parametrize("place", EACH_PLACE)
def test_peanos_surface_in_any_orientation(place):
    angles, level = np.tile([0, np.pi / 2, 0.3, 1, 2, 2.5], 2), np.repeat([0.0, 1.0], 6)
    c, s = np.cos(angles), np.sin(angles)
    turns = np.array([[c, s], [-s, c]]).transpose(2, 0, 1)
    found = cj.minimize_batch(peano, np.zeros((12, 2)), (turns, level), **PLACES[place])
    assert found.success.all()
    np.testing.assert_allclose(found.fun - level, -1 / 432, rtol=1e-5)


@SLOW
def test_a_valley_that_the_constraint_shuts_off_leaves_a_minimum():
    below = cj.Constraint(lambda x, *_: x[1], None, 0)
    found = cj.minimize(peano, [0.0, 0.0], (np.eye(2), 1.0), constraints=below)
    assert found.success and found.fun == pytest.approx(1, abs=1e-10)


def two_peaks(p, t):
    height, left, right, width = p
    return height * (jnp.exp(-(((t - left) / width) ** 2)) + jnp.exp(-(((t - right) / width) ** 2)))


@SLOW
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("place", ["free", "constraint"])
def test_two_peaks_that_start_on_one_spot_come_apart(place, dtype):
    t, halves = np.linspace(-5, 5, 51, dtype=dtype), np.linspace(0.4, 0.65, 200, dtype=dtype)
    data = np.stack([two_peaks(np.array([1, -h, h, 1], dtype), t) for h in halves])
    found = cj.minimize_batch(
        lambda p, y: jnp.sum((two_peaks(p, t) - y) ** 2),
        np.tile(np.array([1, 0.1, 0.1, 1], dtype), (200, 1)),
        data,
        **PLACES[place],
    )
    apart = np.isclose(abs(found.x[:, 1] - found.x[:, 2]), 2 * halves, rtol=1e-2)
    # The directions are random, so a rare solve may miss.
    assert np.sum(found.success & ~apart) <= 2 and np.mean(apart) > 0.9


@SLOW
def test_the_components_of_a_mixture_that_start_alike_come_apart():
    def fun(p, x):
        first, second = (-(((x - mean) / p[2]) ** 2) / 2 for mean in p[:2])
        return -jnp.sum(jnp.logaddexp(first, second) - jnp.log(abs(p[2])))

    rng = np.random.default_rng(0)
    samples = rng.normal(size=(300, 200)) + rng.choice([-1.2, 1.2], (300, 200))
    found = cj.minimize_batch(fun, np.tile([1.0, 1, 3], (300, 1)), samples)
    good = cj.minimize_batch(fun, np.tile([-1.2, 1.2, 1], (300, 1)), samples)
    assert found.success.all()
    np.testing.assert_allclose(found.fun, good.fun, atol=1e-6)


@SLOW
def test_a_redundant_parameter_beside_the_valley():
    def fun(z, turn):
        u = turn @ z
        return peano(u[:2], jnp.eye(2), 1.0)

    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 3, 3)))[0]
    found = cj.minimize_batch(fun, np.zeros((100, 3)), turns)
    assert found.success.all()
    assert np.mean(np.isclose(found.fun - 1, -1 / 432, rtol=1e-5)) > 0.9
