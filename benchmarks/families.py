"""Families of problems whose shape might suit a conic model, and one whose shape should not.

A family is an objective of (x, *data), and a function that draws the start and the data of one
problem. The starts are those that a user would try, unless the name says that they are far.
"""

import jax
import jax.numpy as jnp
import numpy as np

FAMILIES = {}


def family(name, objective):
    def register(draw):
        FAMILIES[name] = objective, draw
        return draw

    return register


def _design(rng, rows, columns):
    """Correlated columns, and one of ones."""
    mixed = rng.normal(size=(rows, columns - 1)) + 0.7 * rng.normal(size=(rows, 1))
    return np.column_stack([np.ones(rows), mixed * 2.0 ** rng.uniform(-1, 1, columns - 1)])


def _squares(r):
    return jnp.sum(r * r) / 2


# Ratios.


def _reprojection(x, cameras, seen):
    image = cameras @ jnp.append(x, 1)
    return _squares(image[:, :2] / image[:, 2:] - seen)


@family("Ratio: a point seen by four cameras", _reprojection)
def _triangulation(rng):
    cameras = np.eye(3, 4) + rng.normal(size=(4, 3, 4)) * [0.05, 0.05, 0.02, 0.3]
    image = cameras @ [*rng.normal(size=2), rng.uniform(3, 30), 1]
    cameras[:, :2] *= 500
    return np.array([0, 0, 3.0]), (
        cameras,
        500 * image[:, :2] / image[:, 2:] + rng.normal(size=(4, 2)),
    )


def _transfer(h, points, seen):
    image = points @ jnp.append(h, 1).reshape(3, 3).T
    return _squares(image[:, :2] / image[:, 2:] - seen)


@family("Ratio: a homography from 30 matches", _transfer)
def _homography(rng):
    points = np.column_stack([rng.uniform(-1, 1, (30, 2)), np.ones(30)])
    image = points @ (np.eye(3) + rng.uniform(-0.25, 0.25, (3, 3))).T
    seen = image[:, :2] / image[:, 2:] + rng.normal(0, 0.01, (30, 2))
    return np.eye(3).ravel()[:8], (points, seen)


@family("Ratio: Michaelis-Menten kinetics", lambda p, s, v: _squares(p[0] * s / (p[1] + s) - v))
def _kinetics(rng):
    s, (top, half) = np.geomspace(0.5, 100, 12), rng.uniform([2, 2], [50, 30])
    return np.ones(2), (s, top * s / (half + s) * rng.normal(1, 0.05, 12))


def _negative_sharpe(x, returns, covariance):
    weights = jnp.append(x, 1 - jnp.sum(x))
    return -returns @ weights / jnp.sqrt(weights @ covariance @ weights)


@family("Ratio: the Sharpe ratio of 10 assets", _negative_sharpe)
def _sharpe(rng):
    loadings = rng.normal([0.12, 0, 0], 0.05, (10, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, 10) ** 2)
    return np.full(9, 0.1), (rng.uniform(0.03, 0.12, 10), covariance)


# Barriers.


def _barrier(x, A, b, c):
    return c @ x - jnp.sum(jnp.log(b - A @ x))


def _polytope(rng):
    A = rng.normal(size=(40, 10))
    return A - A.mean(axis=0), rng.exponential(size=40)


@family("Barrier: the analytic centre of a polytope", _barrier)
def _centre(rng):
    return np.zeros(10), (*_polytope(rng), np.zeros(10))


@family("Barrier: a point on the central path", _barrier)
def _central_path(rng):
    return np.zeros(10), (*_polytope(rng), 30 * rng.normal(size=10))


# Likelihoods in a scale.


def _normal(p, X, y):
    return y.size * jnp.log(p[-1]) + _squares((y - X @ p[:-1]) / p[-1])


@family("Scale: a regression and its σ", _normal)
def _regression(rng):
    X, size = _design(rng, 60, 5), 10 ** rng.uniform(0, 2)
    return np.append(np.zeros(5), 1), (X, size * (X @ rng.normal(size=5) + rng.normal(size=60)))


def _gamma(p, y):
    return -jnp.sum(jax.scipy.stats.gamma.logpdf(y, p[0], scale=p[1]))


@family("Scale: a gamma distribution", _gamma)
def _waiting_times(rng):
    return np.ones(2), (rng.gamma(rng.uniform(1, 8), 10 ** rng.uniform(-1, 2), 50),)


def _weibull(p, y):
    z = (y / p[1]) ** p[0]
    return jnp.sum(z - jnp.log(p[0] * z))


@family("Scale: a Weibull distribution", _weibull)
def _lifetimes(rng):
    return np.ones(2), (10 ** rng.uniform(-1, 2) * rng.weibull(rng.uniform(0.7, 4), 50),)


def _components(v, shares, squares):
    variances = shares @ v
    return jnp.sum(jnp.log(variances) + squares / variances) / 2


@family("Scale: three variance components", _components)
def _variances(rng):
    shares = rng.exponential(size=(200, 3)) ** 2
    return np.ones(3), (shares, shares @ 10 ** rng.uniform(0, 2, 3) * rng.chisquare(1, 200))


# Sums of exponentials.


def _poisson(b, X, y):
    return jnp.sum(jnp.exp(X @ b) - y * (X @ b))


@family("Exponentials: a Poisson regression", _poisson)
def _counts(rng):
    X = _design(rng, 100, 8)
    return np.zeros(8), (X, 1.0 * rng.poisson(np.exp(2 + X @ rng.normal(0, 0.2, 8))))


@family("Exponentials: a geometric program", lambda x, A, b: jnp.sum(jnp.exp(A @ x + b)))
def _posynomial(rng):
    return np.zeros(10), (_polytope(rng)[0], rng.normal(0, 2, 40))


def _decays(p, t, y):
    return _squares(jnp.exp(-t[:, None] * p[2:]) @ p[:2] - y)


@family("Exponentials: a fit of two decays", _decays)
def _two_decays(rng):
    t, p = np.linspace(0, 6, 60), rng.uniform([1, 1, 0.2, 2], [4, 4, 0.6, 5])
    return np.array([1, 1, 0.5, 2]), (
        t,
        np.exp(-np.outer(t, p[2:])) @ p[:2] + rng.normal(0, 0.02, 60),
    )


# Starts far from the minimum.


def _logistic(b, X, y):
    return jnp.sum(jnp.logaddexp(0, X @ b) - y * (X @ b))


@family("Far: a logistic regression", _logistic)
def _far_logistic(rng):
    X = _design(rng, 200, 8)
    return rng.normal(0, 10, 8), (X, 1.0 * (X @ rng.normal(0, 0.5, 8) > rng.logistic(size=200)))


@family("Far: a Poisson regression", _poisson)
def _far_counts(rng):
    return rng.normal(size=8), _counts(rng)[1]


@family("Far: a robust regression", lambda b, X, y: jnp.sum(jnp.hypot(1, X @ b - y)))
def _far_robust(rng):
    X = _design(rng, 60, 5)
    return np.zeros(5), (X, X @ rng.normal(0, 100, 5) + rng.standard_t(2, 60))


def _ranges(x, beacons, squared):
    return _squares(jnp.sum((x - beacons) ** 2, axis=1) - squared)


@family("Far: a position from squared ranges", _ranges)
def _far_position(rng):
    beacons = rng.normal(size=(8, 3))
    squared = np.sum((beacons - rng.normal(size=3)) ** 2, axis=1) + rng.normal(0, 0.05, 8)
    return rng.normal(0, 100, 3), (beacons, squared)


# For comparison.


@family("Quadratic: linear least squares", lambda b, X, y: _squares(X @ b - y))
def _linear(rng):
    return np.zeros(10), (_design(rng, 60, 10), rng.normal(size=60))
