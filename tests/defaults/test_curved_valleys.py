"""Saddles from which f rises along every straight line, and falls along a curve."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
import scipy.optimize

import conic_jax as cj
from conic_jax._core.platforms import Path, forcing
from conic_jax.adapters.optimistix import ConicTrustRegion
from conic_jax.adapters.scipy import conic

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


def tilted(z, _=None):
    return peano(z, np.array([[0.8, 0.6], [-0.6, 0.8]]), 1.0)


def stepped(x):
    state, _ = jax.lax.scan(lambda s, _: cj.step(tilted, s), cj.init(tilted, x), length=400)
    return state.x


def resumed_often(x):
    for _ in range(100):
        x = cj.minimize(tilted, x, maxiter=7).state
        if x.status != cj.Status.MAX_ITERATIONS:
            return x.x


def in_a_batch(path, x):
    with forcing(path):
        return jax.jit(lambda x: cj.minimize_batch(tilted, x).x)(x[None])[0]


DRIVERS = {
    "eager": lambda x: cj.minimize(tilted, x).x,
    "jit": jax.jit(lambda x: cj.minimize(tilted, x).x),
    "callback": lambda x: cj.minimize(tilted, x, callback=lambda *_: False).x,
    "history": lambda x: cj.minimize(tilted, x, history=True).x,
    "exact": lambda x: cj.minimize(tilted, x, method=cj.Conic("exact")).x,
    "step": stepped,
    "resumed": resumed_often,
    "plain path": lambda x: in_a_batch(Path.PLAIN, x),
    "kernel": lambda x: in_a_batch(Path.INTERPRETED, x),
    "scipy": lambda x: scipy.optimize.minimize(lambda z: float(tilted(z)), x, method=conic).x,
    "optimistix": lambda x: optx.minimise(tilted, ConicTrustRegion(1e-8, 1e-8), x).value,
}


@pytest.mark.lenient
@pytest.mark.parametrize(
    "driver", [name if name == "eager" else pytest.param(name, marks=SLOW) for name in DRIVERS]
)
def test_every_way_to_run_a_solve_follows_the_valley(driver):
    assert tilted(DRIVERS[driver](np.zeros(2))) - 1 == pytest.approx(-1 / 432, rel=1e-5)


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


def bell(t, centre, width):
    return jnp.exp(-(((t - centre) / width) ** 2) / 2)


def by_heights(t, left, right, width, first, second, base):
    return first * bell(t, left, width) + second * bell(t, right, width) + base


def by_share(t, left, right, width, height, share, base):
    return by_heights(t, left, right, width, height * share, height * (1 - share), base)


def unequal_peaks(dtype):
    """Peaks of heights 1 and 0.8 with a little noise, and half their distances."""
    t, halves = np.linspace(-6, 6, 61), np.linspace(0.5, 0.95, 100)
    data = np.stack([by_heights(t, h, -h, 1.0, 1.0, 0.8, 0.3) for h in halves])
    data += np.random.default_rng(0).normal(0, 1e-4, data.shape)
    return t.astype(dtype), data.astype(dtype), halves


MERGED = [(by_heights, [0, 0, 1, 1, 1, 0]), (by_share, [0, 0, 1, 1, 0.5, 0])]


@SLOW
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("model", "start"), MERGED)
def test_merged_peaks_come_apart_though_their_shares_are_redundant(model, start, place, dtype):
    t, data, halves = unequal_peaks(dtype)
    found = cj.minimize_batch(
        lambda p, y: jnp.sum((model(t, *p) - y) ** 2),
        np.tile(np.array(start, dtype), (100, 1)),
        data,
        **PLACES[place],
    )
    distances = abs(found.x[:, 0] - found.x[:, 1])
    allowed = 1 if place == "constraint" else 0
    assert np.sum(found.success & (distances < 0.1)) <= allowed
    assert np.mean(np.isclose(distances, 2 * halves, rtol=0.05)) > 0.75


@SLOW
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("model", "start"), MERGED)
def test_a_fit_parts_merged_peaks_and_does_not_leap_along_their_shares(model, start, dtype):
    t, data, halves = unequal_peaks(dtype)
    fit = cj.curve_fit_batch(model, t, data, p0=np.array(start, dtype))
    distances = abs(fit.params[:, 0] - fit.params[:, 1])
    assert not np.any(fit.success & (distances < 0.02))
    # The others end at a local minimum with a negative peak.
    assert np.mean(np.isclose(distances, 2 * halves, rtol=0.05)) > 0.5


@SLOW
def test_far_probes_do_not_make_merged_peaks_at_an_offset_pass_for_noise():
    t, data, _ = unequal_peaks(np.float32)

    def fun(p, y):
        model = by_heights(t, p[0] - 650, p[1] - 650, 10 * p[2], p[3] / 1e3, p[4] / 1e3, 0.3)
        return jnp.sum((model - y) ** 2)

    starts = np.tile(np.float32([650, 650, 0.1, 500, 500]), (1000, 1))
    starts[:, 3:] *= np.random.default_rng(0).uniform(0.5, 2, (1000, 1))
    found = cj.minimize_batch(fun, starts, np.tile(data, (10, 1)))
    merged = abs(found.x[:, 0] - found.x[:, 1]) < 0.1
    # Probes whose noise grows with their length leave over 20.
    assert np.sum(found.success & merged) < 10 and np.mean(merged) < 0.05


@SLOW
def test_a_far_constraint_does_not_let_the_search_run_along_the_share():
    rng, t = np.random.default_rng(0), np.linspace(-6, 6, 61, dtype=np.float32)
    halves, heights = rng.uniform(0.5, 0.95, (1000, 1)), rng.uniform(0.6, 1.4, (2, 1000, 1))
    data = by_heights(t, halves, -halves, 1, *heights, 0) + rng.normal(0, 1e-4, (1000, 61))
    # The order of the variables decides the search's pseudorandom signs.
    order = np.argsort(rng.random((1000, 5)), axis=1).astype(np.int32)
    found = cj.minimize_batch(
        lambda p, y, order: jnp.sum((by_share(t, *p[order], 0) - y) ** 2),
        np.float32([0, 0, 1, 1, 0.5])[np.argsort(order, axis=1)],
        (np.float32(data), order),
        constraints=cj.Constraint(lambda x, *_: x @ x, None, 1e8),
    )
    left, right, _, _, share = np.take_along_axis(np.asarray(found.x), order, axis=1).T
    # A share far beyond 1 is another basin, in which one peak is negative.
    merged = (abs(left - right) < 0.05) & (abs(share) < 2)
    assert np.sum(found.success & merged) <= 4 and np.mean(found.fun < 3e-6) > 0.8


@SLOW
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_constrained_valley_in_any_units(dtype):
    def fun(z, units, turn):
        u = turn @ (z / units)
        return peano(u[:2], jnp.eye(2), 1.0) + u[2] ** 2

    rng, ball = np.random.default_rng(0), lambda z, units, _: jnp.sum((z / units) ** 2)
    units, turns = 10 ** rng.uniform(-2, 2, (1000, 3)), np.linalg.qr(rng.normal(size=(1000, 3, 3)))
    start, *args = (v.astype(dtype) for v in (0 * units, units, turns.Q))
    found = cj.minimize_batch(fun, start, tuple(args), constraints=cj.Constraint(ball, None, 1e6))
    low = np.isclose(found.fun - 1, -1 / 432, rtol=1e-2)
    # A few stall at the saddle, and say so.
    assert np.sum(found.success & ~low) <= 1 and np.mean(low) > 0.97


@SLOW
def test_a_fit_probes_the_centres_of_merged_peaks_as_well_as_their_share():
    def model(t, height, share, left, right, width):
        return by_share(t, left, right, width, height, share, 0)

    rng, t = np.random.default_rng(0), np.linspace(-6, 6, 61, dtype=np.float32)
    halves, shares = rng.uniform(0.5, 0.95, (3000, 1)), rng.uniform(0.36, 0.6, (3000, 1))
    data = model(t, 2, shares, halves, -halves, 1) + rng.normal(0, 1e-3, (3000, 61))
    fit = cj.curve_fit_batch(model, t, np.float32(data), p0=np.float32([1, 0.5, 0, 0, 1]))
    _, share, left, right, _ = fit.params.T
    # A share far beyond 1 is another basin, in which one peak is negative.
    assert np.sum(fit.success & (abs(left - right) < 0.05) & (abs(share) < 2)) == 0


@SLOW
def test_a_likelihood_whose_rounding_is_more_than_its_size_explains():
    t, data, halves = unequal_peaks(np.float64)

    def deviance(p, y):
        return 2e4 * jnp.sum((m := by_heights(t, *p)) - y - y * jnp.log(m / y))

    found = cj.minimize_batch(deviance, np.tile([0, 0, 1, 1, 1, 0.4], (100, 1)), data)
    np.testing.assert_allclose(abs(found.x[:, 0] - found.x[:, 1]), 2 * halves, rtol=0.05)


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
    np.testing.assert_allclose(found.fun - 1, -1 / 432, rtol=1e-5)
    # A few drift so far along the redundant direction that they pass for runaways.
    assert np.mean(found.success) > 0.9
