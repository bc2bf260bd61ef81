"""What a feature of the minimiser or its first call costs, as a ratio of times from one run."""

import functools

import jax
import numpy as np

import conic_jax as cj
from conic_jax._benchmark import minimisations, peers

from . import races
from .measuring import best_times, in_a_fresh_process, rounded, timed


def _features():
    """The time of a step with bounds, and of a solve with the default stop, over a plain one's."""
    fun, x0, args, _, gtol = minimisations.dose_response()
    solve = functools.partial(cj.minimize_batch, fun, x0, args, maxiter=races.CAP)
    contestants = {
        "plain": lambda: solve(gtol=gtol),
        "bounded": lambda: solve(gtol=gtol, bounds=races.DOSE_BOUNDS),
        "default": solve,
    }
    times, fits = best_times(contestants, rounds=15)
    step = {name: times[name] / np.sum(fits[name].nit) for name in contestants}
    return step["bounded"] / step["plain"], times["default"] / times["plain"]


def _first_call(who):
    fun, x0, _, _, gtol = minimisations.multistart()
    x0 = np.asarray(x0)[0]
    peer = jax.jit(lambda x0: peers.optimistix_bfgs(fun, x0, (), gtol, races.CAP)[0])
    calls = {
        "peer": lambda: peer(x0),
        "gtol": lambda: cj.minimize(fun, x0, gtol=gtol, maxiter=races.CAP).x,
        "default": lambda: cj.minimize(fun, x0, maxiter=races.CAP).x,
    }
    return timed(calls[who])[0]


def all_costs():
    bounded, default_stop = _features()
    peer, gtol, default = (
        min(in_a_fresh_process(_first_call, who) for _ in range(3))
        for who in ("peer", "gtol", "default")
    )
    optimistix = f"Optimistix's BFGS, at {rounded(peer)} s"
    rows = (
        ("A step with bounds, on `dose_response`", "A free step", bounded),
        ("The default stop, on `dose_response`", "`gtol=1e-5`", default_stop),
        ("The first call with a `gtol`, n = 10", optimistix, gtol / peer),
        ("The first call without one, which compiles the audit too", optimistix, default / peer),
    )
    return [[{"Cost": a, "Relative to": b, "Ratio of times": rounded(c)} for a, b, c in rows]]
