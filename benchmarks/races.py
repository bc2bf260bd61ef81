"""Warm speed beside the best peer. A race has one workload, one stop and one cap for all.

A contestant is a function without arguments that returns x. `judge(x)` counts what it solved.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx

import conic_jax as cj
from conic_jax._benchmark import minimisations, peers
from conic_jax._benchmark.races import CAP

from . import workloads
from .measuring import rounded, timed

PEERS = {"Optimistix": peers.optimistix_bfgs, "Optax": peers.optax_lbfgs}
MAPPINGS = {"lax.map": None, "blocks of 64": 64, "vmap": "all"}
# For `dose_response`: a floor on the baseline, and a box on the other three parameters.
DOSE_BOUNDS = np.array([0.0, 0, -1, -2]), np.array([np.inf, 2.5, 1, 2])


class Race(NamedTuple):
    ours: Callable
    rivals: dict[str, Callable]
    judge: Callable
    size: int


def _axes(in_axes, args):
    return in_axes if isinstance(in_axes, tuple) else (in_axes,) * (1 + len(args))


def jaxopt_lbfgsb(fun, x0, args, gtol, cap, bounds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It announces that it is unmaintained.
        import jaxopt

    # Its error is the largest entry of the projected gradient.
    solver = jaxopt.LBFGSB(fun, tol=gtol / x0.size**0.5, maxiter=cap, verbose=False)
    x, state = solver.run(x0, bounds, *args)
    return x, state.num_fun_eval


def _batch_judge(fun, args, axes, gtol, bounds=None):
    @jax.jit
    def judge(x):
        g = jax.vmap(jax.grad(fun), axes)(x, *args)
        g = g if bounds is None else jnp.clip(g, x - bounds[1], x - bounds[0])
        return jnp.sum(jnp.linalg.norm(g, axis=1) <= gtol * (1 + 1e-6))

    return judge


def _rivals(solvers, fun, inputs, axes, gtol):
    def member(solver, x0, args):
        return solver(fun, x0, args, gtol, CAP)[0]

    return {
        f"{name}, {mapping}": functools.partial(
            jax.jit(peers.mapped(functools.partial(member, solver), axes, MAPPINGS[mapping])),
            *inputs,
        )
        for name, solver in solvers.items()
        for mapping in MAPPINGS
    }


def batch(workload):
    fun, x0, args, in_axes, gtol = minimisations.BATCHES[workload]()
    axes = _axes(in_axes, args)

    def ours():
        return cj.minimize_batch(fun, x0, args, in_axes=in_axes, gtol=gtol, maxiter=CAP).x

    rivals = _rivals(PEERS, fun, (x0, *args), axes, gtol)
    return Race(ours, rivals, _batch_judge(fun, args, axes, gtol), len(x0))


def bounded():
    fun, x0, args, _, gtol = minimisations.dose_response()
    bounds, axes = tuple(map(jnp.array, DOSE_BOUNDS)), (0, 0)
    solvers = {"JAXopt": functools.partial(jaxopt_lbfgsb, bounds=bounds)}

    def ours():
        return cj.minimize_batch(fun, x0, args, gtol=gtol, maxiter=CAP, bounds=bounds).x

    rivals = _rivals(solvers, fun, (x0, *args), axes, gtol)
    return Race(ours, rivals, _batch_judge(fun, args, axes, gtol, bounds), len(x0))


def gradient():
    """The derivative of each `dose_response` midpoint in its data. Solved means finite."""
    fun, x0, (data,), _, gtol = minimisations.dose_response()

    def ours(data):
        fits = cj.minimize_batch(fun, x0, data, gtol=gtol, maxiter=CAP)
        return jnp.sum(fits.x[:, 3])

    def member(x0, args):
        solver = peers.gradient_stop_bfgs()(rtol=0.0, atol=gtol)
        return optx.minimise(fun, solver, x0, *args, max_steps=CAP, throw=False).value

    def theirs(block, data):
        return jnp.sum(peers.mapped(member, (0, 0), block)(x0, data)[:, 3])

    def contestant(total):
        return functools.partial(jax.jit(jax.grad(total)), data)

    rivals = {
        f"Optimistix, {k}": contestant(functools.partial(theirs, v)) for k, v in MAPPINGS.items()
    }
    return Race(contestant(ours), rivals, lambda g: jnp.isfinite(g).all(axis=1).sum(), len(x0))


def _single(fun, x0, args, gtol, peer, curvature):
    def ours():
        return cj.minimize(fun, x0, args, method=cj.Conic(curvature), gtol=gtol, maxiter=CAP).x

    def judge(x):
        return jnp.linalg.norm(jax.jit(jax.grad(fun))(x, *args)) <= gtol * (1 + 1e-6)

    theirs = jax.jit(lambda x0, args: PEERS[peer](fun, x0, args, gtol, CAP)[0])
    return Race(ours, {peer: functools.partial(theirs, x0, args)}, judge, 1)


def smoothing(n, peer="Optax", curvature="auto"):
    fun, x0, args, _, gtol = workloads.smoothing(n)
    return _single(fun, x0, args, gtol, peer, curvature)


# Each race, and its number of warm runs.
RACES = {
    "`dose_response`: 8192 fits, n = 4": (lambda: batch("dose_response"), 15),
    "`multistart`: 2048 starts, n = 10": (lambda: batch("multistart"), 15),
    "`peaks`: 4096 fits, n = 5": (lambda: batch("peaks"), 15),
    "`bootstrap_logistic`: 1024 fits, n = 30": (lambda: batch("bootstrap_logistic"), 3),
    "`dose_response` with bounds": (bounded, 3),
    "The gradient through `dose_response`": (gradient, 15),
    "`smoothing`, n = 2000, dense": (lambda: smoothing(2000, "Optimistix", "dense"), 3),
    "`smoothing`, n = 10⁴": (lambda: smoothing(10**4), 15),
    "`smoothing`, n = 10⁶": (lambda: smoothing(10**6), 3),
}


def run(race, rounds):
    field = {"ours": race.ours, **race.rivals}
    solved = {name: int(race.judge(contestant())) for name, contestant in field.items()}
    best = {name: timed(contestant)[0] for name, contestant in field.items()}
    # One warm run is enough for a rival that is far behind the best of them.
    leader = min(best[name] for name in race.rivals)
    close = ["ours", *(name for name in race.rivals if best[name] < 3 * leader)]
    for _ in range(rounds - 1):
        for name in close:
            best[name] = min(best[name], timed(field[name])[0])
    rival = min(race.rivals, key=best.get)
    return {
        "Our time, ms": rounded(1e3 * best["ours"]),
        "Fastest peer": rival,
        "Our speed over it": rounded(best[rival] / best["ours"]),
        "We solve": solved["ours"],
        "It solves": solved[rival],
    }


def all_races():
    return [[{"Race": name, **run(make(), rounds)} for name, (make, rounds) in RACES.items()]]
