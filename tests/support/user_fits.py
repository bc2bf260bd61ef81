"""Ordinary fits that are hard to judge: name -> `Fit`. Each minimiser is known in closed form, or
is SciPy's from the truth, in float64."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize


class Fit(NamedTuple):
    nll: Callable
    data: Callable
    x0: list
    minimiser: Callable
    bits: tuple = (64, 32)
    bounds: tuple | None = None
    given: Callable | None = None  # What the solver sees, if that is not `nll`.


def from_truth(nll, truth, unit):
    evaluate = jax.jit(
        jax.value_and_grad(lambda z, *data: nll(np.array(truth) + np.array(unit) * z, *data))
    )

    def minimiser(*data):
        options = {"gtol": 1e-9}
        end = scipy.optimize.minimize(
            evaluate, np.zeros(len(truth)), data, jac=True, options=options
        )
        return truth + np.array(unit) * end.x

    return minimiser


def line(b, t, y):
    return 0.5 * jnp.sum((b[0] + b[1] * t - y) ** 2)


def line_minimiser(t, y):
    slope = np.polyfit(t - t.mean(), y, 1)[0]
    return np.array([y.mean() - slope * t.mean(), slope])


def against(t, slope):
    return lambda rng: (t, 20 + slope * (t - t[0]) + rng.normal(size=t.size))


def decay(p, t, y):
    return 0.5 * jnp.sum(((p[0] * jnp.exp(-t / p[1]) + p[2] - y) / 0.1) ** 2)


def decay_in_single(*inputs):
    return decay(*(v.astype("float32") for v in inputs)).astype(inputs[0].dtype)


def decay_with_jitter(p, t, y):
    """As from an adaptive ODE solver: the value has an error that the gradient does not see."""
    return decay(p, t, y) + 1e-4 * jax.lax.stop_gradient(jnp.sin(1e9 * jnp.sum(p)))


def decay_data(rng):
    t = np.linspace(0, 12, 80)
    return t, 6 * np.exp(-t / 2.5) + 1.5 + 0.1 * rng.normal(size=80)


def random_intercepts(p, y):
    k, means = y.shape[1], y.mean(1)
    within, total = jnp.exp(p[2]), jnp.exp(p[2]) + k * jnp.exp(p[1])
    spread = jnp.sum((y - means[:, None]) ** 2, 1)
    return 0.5 * jnp.sum(
        (k - 1) * p[2] + jnp.log(total) + spread / within + k * (means - p[0]) ** 2 / total
    )


def groups_alike(rng):
    y = 30 + 2 * rng.normal(size=(15, 6))
    return (y - 0.6 * (y.mean(1, keepdims=True) - 30),)


def roots(p, y):
    return 0.5 * jnp.sum(((jnp.sqrt(p) - y) / 0.01) ** 2)


def growth(p, t, y):
    return 0.5 * jnp.sum(((p[0] * jnp.exp(p[1] * t) + p[2] - y) / 5) ** 2)


def cases(rng):
    t = np.arange(20.0, 50)
    return t, 0.8 * np.exp(0.15 * t) + 10 + 5 * rng.normal(size=30)


def mean_and_spread(p, y):
    return y.size * p[1] + 0.5 * jnp.sum((y - p[0]) ** 2) * jnp.exp(-2 * p[1])


def by_raw_moments(p, y):
    squares = jnp.sum(y**2) - 2 * p[0] * jnp.sum(y) + y.size * p[0] ** 2
    return y.size * p[1] + 0.5 * squares * jnp.exp(-2 * p[1])


def saturation(p, t, y):
    return 0.5 * jnp.sum((p[0] * (1 - jnp.exp(-p[1] * t)) - y) ** 2)


def saturation_data(rng):
    t = np.arange(1.0, 11)
    return t, 200 * (1 - np.exp(-0.5 * t)) + rng.normal(size=10)


DECAY = from_truth(decay, [6, 2.5, 1.5], [0.1] * 3)
FITS = {
    "unix_time": Fit(line, against(1.7e9 + np.arange(60.0), 0.2), [0, 0], line_minimiser, (64,)),
    "calendar_years": Fit(line, against(2005 + np.arange(20.0), 0.6), [0, 0], line_minimiser),
    "single_inside_double": Fit(decay, decay_data, [1, 1, 1], DECAY, (64,), given=decay_in_single),
    "jitter": Fit(decay, decay_data, [1, 1, 1], DECAY, (64,), given=decay_with_jitter),
    "sums_that_cancel": Fit(
        mean_and_spread,
        lambda rng: (1e4 + rng.normal(size=50),),
        [9990, 1],
        lambda y: np.array([y.mean(), np.log(y.std())]),
        (64,),
        given=by_raw_moments,
    ),
    "variance_as_log": Fit(
        random_intercepts,
        groups_alike,
        [25, 0, 0],
        lambda y: np.array([y.mean(), -60, np.log(y.var())]),
    ),
    "root_at_bound": Fit(
        roots,
        lambda rng: (rng.uniform(0.05, 2, 3) * [1, 1, -1],),
        [4, 4, 4],
        lambda y: np.maximum(y, 0) ** 2,
        bounds=(0, np.inf),
    ),
    "growth_rate_one": Fit(
        growth, cases, [1, 1, 1], from_truth(growth, [0.8, 0.15, 10], [0.03, 1e-3, 1]), (64,)
    ),
    "start_on_a_plateau": Fit(
        saturation, saturation_data, [100, 60], from_truth(saturation, [200, 0.5], [1, 0.01])
    ),
}
