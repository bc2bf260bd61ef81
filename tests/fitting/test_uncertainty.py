import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from matplotlib.figure import Figure

import conic_jax as cj
from conic_jax import plot
from conic_jax._linalg.factoring import definite_factor

Z = scipy.stats.norm.ppf(0.975)


def normal(p, sample):
    return jnp.sum(jnp.log(p["spread"]) + ((sample - p["mean"]) / p["spread"]) ** 2 / 2)


def poisson(rate, count):
    return rate - jax.scipy.special.xlogy(count, rate)


def quadratic(x, H):
    return x @ H @ x / 2


def roots(function, *brackets):
    return [scipy.optimize.brentq(function, *bracket, xtol=1e-14) for bracket in brackets]


@pytest.mark.parametrize("mean, spread", [(1.0, 2.0), (3e6, 2e-3)])
def test_a_normal_sample_in_any_units(mean, spread):
    n = 12
    sample = np.random.default_rng(0).normal(mean, spread, n)
    m, s = sample.mean(), sample.std()
    u = cj.uncertainty(normal, {"mean": m, "spread": s}, sample)
    np.testing.assert_allclose(list(u.stderr.values()), s / np.sqrt([n, 2 * n]), rtol=1e-6)
    np.testing.assert_allclose(u.correlation, np.eye(2), atol=1e-5)
    lower, upper = cj.profile_intervals(normal, {"mean": m, "spread": s}, sample)
    reach = s * np.sqrt(np.expm1(Z**2 / n))
    np.testing.assert_allclose([m - lower["mean"], upper["mean"] - m], reach, rtol=1e-5)
    ratios = roots(lambda r: n * (2 * np.log(r) + r**-2 - 1) - Z**2, (0.1, 1), (1, 9))
    np.testing.assert_allclose([lower["spread"] / s, upper["spread"] / s], ratios, rtol=1e-5)


@pytest.mark.float64
@pytest.mark.slow
def test_poisson_rates_under_vmap_with_a_bound_and_their_derivatives():
    def infer(count):
        options = {"args": count, "bounds": (0, None)}
        u = cj.uncertainty(poisson, count, **options)
        intervals = cj.profile_intervals(poisson, count, **options)
        return jnp.stack([u.stderr, *intervals]), u.is_minimum & intervals.success

    counts = jnp.array([0.0, 1.0, 40.0])
    both = jax.vmap(lambda count: jax.jvp(infer, (count,), (1.0,), has_aux=True))
    found, slopes, sound = map(np.asarray, jax.jit(both)(counts))
    assert sound.all()
    np.testing.assert_allclose(found[0], [np.inf, 0, Z**2 / 2])
    for k, row, slope in zip((1, 40), found[1:], slopes[1:], strict=True):
        ends = roots(lambda r, k=k: r - k - k * np.log(r / k) - Z**2 / 2, (1e-9, k), (k, 99))
        np.testing.assert_allclose(row, [k**0.5, *ends], rtol=1e-4)
        expected = [0.5 / k**0.5, *(np.log(r / k) / (1 - k / r) for r in ends)]
        np.testing.assert_allclose(slope, expected, rtol=2e-2)


def test_scaled_and_rotated_quadratics():
    rng = np.random.default_rng(0)
    for _ in range(20):
        root, units = rng.normal(size=(3, 3)), 10 ** rng.uniform(-9, 9, 3)
        u = cj.uncertainty(quadratic, np.zeros(3), root @ root.T / np.outer(units, units))
        expected = np.linalg.inv(root @ root.T) * np.outer(units, units)
        np.testing.assert_allclose(u.covariance, expected, rtol=1e-8)


def test_a_redundant_pair():
    def nll(p):
        return (p[0] * p[1] - 2 + p[2]) ** 2 + 2 * (p[2] - 1) ** 2

    x = np.array([2.5, 0.4 + 1e-6, 1.0])  # As near as a solve with a gtol comes.
    np.testing.assert_allclose(cj.uncertainty(nll, x).stderr, [np.inf, np.inf, 0.5], rtol=1e-5)
    lower, upper = cj.profile_intervals(nll, x, which=[0, 2])
    np.testing.assert_allclose(
        [lower, upper], [[-np.inf, np.nan, 1 - Z / 2], [np.inf, np.nan, 1 + Z / 2]], 1e-4
    )


@pytest.mark.parametrize(
    "H, x, expected",
    [
        (np.diag([1.0, -1, 4]), np.zeros(3), [1, np.inf, 0.5]),
        (np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 4]]), np.zeros(3), [np.inf, np.inf, 0.5]),
        (np.diag([1.0, 1, 4]), np.full(3, 0.2), [1, 1, 0.5]),
        (np.full((3, 3), np.nan), np.zeros(3), [np.inf] * 3),
    ],
    ids=["saddle", "turned saddle", "slope", "NaN"],
)
def test_a_point_that_is_no_minimiser_warns(H, x, expected):
    with pytest.warns(RuntimeWarning, match="not a minimiser"):
        u = cj.uncertainty(quadratic, x, H)
    assert not u.is_minimum
    np.testing.assert_allclose(u.stderr, expected)


def shapes(x, kind):
    """A Morse well, a tilted double well, a domain with an edge, and an infimum at infinity."""
    return jax.lax.switch(
        kind,
        [
            lambda: (1 - jnp.exp(-x)) ** 2,
            lambda: (x**2 - 1) ** 2 + x / 2,
            lambda: jnp.where(x < 0, jnp.nan, (x - 0.5) ** 2),
            lambda: jnp.exp(x),
        ],
    )


@pytest.mark.parametrize(
    "kind, x, expected",
    [
        (0, 0.0, [-np.log1p(Z / 2**0.5), np.inf]),
        (2, 0.5, [0, 0.5 + Z / 2**0.5]),
        (3, -40.0, [-np.inf, np.log(Z**2 / 2)]),
    ],
)
def test_open_sides_and_edges(kind, x, expected):
    intervals = cj.profile_intervals(shapes, x, np.int32(kind))
    assert intervals.success
    np.testing.assert_allclose(list(intervals), expected, atol=1e-5)


@pytest.mark.float64
@pytest.mark.slow
def test_the_edge_of_another_parameters_domain_is_no_end(recwarn):
    def nll(p, gap):
        return jnp.where(p[1] < 0, jnp.nan, p[0] ** 2 / 2 + (p[1] - p[0] - gap) ** 2 / 20)

    # Below -gap the profile runs along the edge. Most solves stall just short of it, but rounding
    # lets a few land on it, and those find the end.
    warnings.simplefilter("always")
    lost = 0
    for gap in np.linspace(0.3, 0.9, 7):
        intervals = cj.profile_intervals(nll, [0.0, gap], gap, which=0)
        np.testing.assert_allclose(intervals.upper[0], Z)
        if intervals.success:
            end = np.roots([11, 2 * gap, gap**2 - 10 * Z**2]).min()
            np.testing.assert_allclose(intervals.lower[0], end, atol=1e-5)
        else:
            assert np.isnan(intervals.lower[0])
            assert "Give bounds" in str(recwarn.pop(RuntimeWarning).message)
            lost += 1
    assert lost > 0


def test_a_profile_that_finds_a_lower_minimum_says_so():
    with pytest.warns(RuntimeWarning, match="lower minimum"):
        intervals = cj.profile_intervals(shapes, 0.930403, np.int32(1))
    assert intervals.found_lower and not intervals.success and intervals.best < -0.5


@pytest.mark.float64
@pytest.mark.slow
def test_the_plot_shows_the_profile():
    ax = plot.profile(poisson, 3.0, 3.0, ax=Figure().subplots())
    rate, rise = ax.lines[0].get_data()
    np.testing.assert_allclose(
        rise[rate > 0], (poisson(rate, 3.0) - poisson(3.0, 3.0))[rate > 0], atol=1e-12
    )


def test_bad_input():
    with pytest.raises(ValueError, match="level"):
        cj.profile_intervals(poisson, 1.0, 1.0, level=95)
    with pytest.raises(ValueError, match="which holds 'sigma'"):
        cj.profile_intervals(normal, {"mean": 0.0, "spread": 1.0}, np.ones(3), which="sigma")


@pytest.mark.parametrize("rank", [2, 5])
def test_the_modified_factor_changes_only_the_diagonal_of_an_indefinite_matrix(rank):
    J = np.random.default_rng(rank).normal(size=(rank, 5))
    J /= np.linalg.norm(J, axis=0)
    R = definite_factor(J.T @ J)
    np.testing.assert_allclose(R.T @ R, J.T @ J, atol=1e-12)
    H = J.T @ J - 1.5 * np.eye(5)
    added = (R := definite_factor(H)).T @ R - H
    np.testing.assert_allclose(added, np.diag(np.diag(added)), atol=1e-12)
    assert np.all(np.diag(added) >= 0)
    np.testing.assert_allclose(jax.jit(definite_factor)(H), R, atol=1e-5)
