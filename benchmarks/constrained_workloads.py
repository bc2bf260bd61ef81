"""Three batches: minimise f(x, p) with eq(x, p) = 0, ineq(x, p) >= 0 and x in a box.

`x0` and `p` have one row for each member. Enable x64 first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    f: Callable
    eq: Callable
    ineq: Callable
    x0: np.ndarray
    p: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def hs71(members=4096):
    """Hock and Schittkowski's problem 71, with its start and both right-hand sides moved by 10%."""
    rng = np.random.default_rng(0)
    x0 = np.clip([1, 5, 5, 1] * (1 + 0.1 * rng.normal(size=(members, 4))), 1, 5)
    sides = [40, 25] * rng.uniform(0.9, 1.1, (members, 2))
    return Workload(
        lambda x, p: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x, p: jnp.sum(x * x, keepdims=True) - p[0],
        lambda x, p: (x[0] * x[1] * x[2] * x[3] - p[1])[None],
        x0,
        sides,
        np.full(4, 1.0),
        np.full(4, 5.0),
    )


def portfolio(members=1024, n=20):
    """The best long-only return under a cap on the variance. p holds the returns, then the cap."""
    rng = np.random.default_rng(1)
    loadings = rng.normal([0.12, 0, 0], 0.05, (n, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, n) ** 2)
    returns = 0.3 * np.sqrt(np.diag(covariance)) + 0.02 * rng.normal(size=(members, n))
    # Equal weights meet every cap, so each member is feasible.
    caps = covariance.mean() * rng.uniform(1, 1.5, (members, 1))
    return Workload(
        lambda x, p: -jnp.sum(p[:n] * x),
        lambda x, p: jnp.sum(x, keepdims=True) - 1,
        lambda x, p: p[n:] - jnp.sum(x * jnp.sum(covariance * x[None, :], axis=1)),
        np.full((members, n), 1 / n),
        np.hstack([returns, caps]),
        np.zeros(n),
        np.full(n, np.inf),
    )


def unicycle(members=1024, horizon=10, dt=0.3):
    """Drive from the origin to a goal, round a disc. x holds the speeds, then the rates of turn.

    p holds the goal, the disc's centre and its radius. The start drives straight ahead.
    """
    rng = np.random.default_rng(2)
    p = rng.uniform([2.2, -0.5, 1.0, -0.3, 0.3], [3.0, 0.5, 1.5, 0.3, 0.5], (members, 5))
    earlier = dt * np.tri(horizon)

    def integral(rate):
        return jnp.sum(earlier * rate[None, :], axis=1)

    def squared_distance(x, to):
        speed, heading = x[:horizon], integral(x[horizon:])
        return (integral(speed * jnp.cos(heading)) - to[0]) ** 2 + (
            integral(speed * jnp.sin(heading)) - to[1]
        ) ** 2

    def cost(x, p):
        miss = squared_distance(x, p[:2])
        return 0.1 * jnp.sum(miss) + 5 * miss[-1] + 0.1 * jnp.sum(x * x)

    return Workload(
        cost,
        lambda x, p: jnp.zeros(0, x.dtype),
        lambda x, p: squared_distance(x, p[2:4]) - p[4] ** 2,
        np.tile(np.repeat([0.5, 0], horizon), (members, 1)),
        p,
        np.repeat([0, -1.0], horizon),
        np.repeat([1.2, 1], horizon),
    )


WORKLOADS = {"hs71": hs71, "portfolio": portfolio, "unicycle": unicycle}
