"""Training a small network to full accuracy: the median sum of squares, and the median warm time.

The network is `workloads.network`, with 573 weights. SciPy gets compiled functions and exact
derivatives. Its runs are long, so it gets only the first seeds.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import conic_jax as cj
from conic_jax._benchmark import peers

from .measuring import rounded, timed
from .workloads import network

STEPS, FIT_STEPS = 2000, 300
# Nothing was tuned on these.
SEEDS, SCIPY_SEEDS = range(101, 109), 2
residuals, _ = network()


def loss(p):
    return jnp.sum(residuals(p) ** 2)


def _on_host(function):
    compiled = jax.jit(function)
    return lambda x: jax.tree.map(np.array, compiled(x))


def _with_count(result):
    return result.x, result.nfev


def contestants():
    """Each takes a start and a number of steps, and gives x and its evaluations."""
    both, values, slopes = map(
        _on_host, (jax.value_and_grad(loss), residuals, jax.jacrev(residuals))
    )

    def ours(curvature, x0, steps):
        return _with_count(cj.minimize(loss, x0, method=cj.Conic(curvature), maxiter=steps))

    def bfgs(x0, steps):
        options = {"gtol": 0, "maxiter": steps}
        return _with_count(scipy.optimize.minimize(both, x0, jac=True, options=options))

    def fit(x0, steps):
        return _with_count(cj.least_squares(residuals, x0, maxiter=steps))

    def trf(x0, steps):
        return _with_count(scipy.optimize.least_squares(values, x0, slopes, max_nfev=steps))

    return {
        "**`minimize`**": (functools.partial(ours, "auto"), STEPS),
        "`minimize` with limited memory": (functools.partial(ours, "limited"), STEPS),
        "Optax L-BFGS": (jax.jit(lambda x0, cap: peers.optax_lbfgs(loss, x0, (), 0, cap)), STEPS),
        "SciPy BFGS": (bfgs, STEPS),
        "**`least_squares`**": (fit, FIT_STEPS),
        "SciPy `least_squares`": (trf, FIT_STEPS),
    }


def _row(name, solve, steps):
    starts = [network(seed=seed)[1] for seed in SEEDS][: SCIPY_SEEDS if "SciPy" in name else None]
    timed(functools.partial(solve, starts[0], 2))
    seconds, ends = zip(*(timed(functools.partial(solve, x, steps)) for x in starts), strict=True)
    losses = [float(loss(x)) for x, _ in ends]
    return {
        "Solver": name,
        "Steps, at most": steps,
        "Sum of squares": f"{np.median(losses):.1e}",
        "Worst": f"{max(losses):.1e}",
        "Seconds": rounded(np.median(seconds)),
    }


def compare():
    return [[_row(name, *contestant) for name, contestant in contestants().items()]]
