"""What a feature or a first call costs, as a ratio of times from one run."""

import concurrent.futures
import multiprocessing
import time

import jax
import numpy as np

import conic_jax as cj
from conic_jax._benchmark import minimisations, peers

from . import races


def _best_times(contestants, rounds):
    """Contestants take turns, so that a busy moment of the machine falls on all alike."""
    results = [jax.block_until_ready(contestant()) for contestant in contestants]
    best = [np.inf] * len(contestants)
    for _ in range(rounds):
        for i, contestant in enumerate(contestants):
            began = time.perf_counter()
            jax.block_until_ready(contestant())
            best[i] = min(best[i], time.perf_counter() - began)
    return best, results


def _dose_response(rounds, **changes):
    fun, x0, args, _, gtol = minimisations.dose_response()
    plain = {"gtol": gtol, "maxiter": races.CAP}
    contestants = [
        lambda options=options: cj.minimize_batch(fun, x0, args, **options)
        for options in (plain, plain | changes)
    ]
    return _best_times(contestants, rounds)


def bounded_step(rounds):
    seconds, fits = _dose_response(rounds, bounds=races.DOSE_BOUNDS)
    free, bounded = (t / int(np.sum(fit.nit)) for t, fit in zip(seconds, fits, strict=True))
    active = np.mean(np.any(np.asarray(fits[1].active), axis=1))
    print(
        f"  {free * 1e9:.0f} ns free, {bounded * 1e9:.0f} ns with bounds, {active:.0%} end on one"
    )
    print(f"bounded_step: {bounded / free:.2f}x the time of a free step\n")


def default_stop(rounds):
    seconds, fits = _dose_response(rounds, gtol=None)
    for label, t, fit in zip(("gtol=1e-5", "gtol=None"), seconds, fits, strict=True):
        print(f"  {label:12}{t:8.4f} s{np.mean(fit.nfev):7.1f} evaluations a fit")
    print(f"default_stop: {seconds[1] / seconds[0]:.2f}x the time with a gtol\n")


def _first_call(who):
    jax.config.update("jax_enable_x64", True)
    fun, x0, _, _, gtol = minimisations.multistart()
    x0 = np.asarray(x0)[0]
    began = time.perf_counter()
    if who == "Optimistix":
        x = jax.jit(lambda x0: peers.optimistix_bfgs(fun, x0, (), gtol, races.CAP)[0])(x0)
    else:
        x = cj.minimize(fun, x0, gtol=gtol if who == "with a gtol" else None, maxiter=races.CAP).x
    jax.block_until_ready(x)
    return time.perf_counter() - began


def first_call(rounds):
    """Each call is the first of a new process."""
    field = ("Optimistix", "with a gtol", "without")
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        seconds = np.reshape(list(pool.map(_first_call, field * min(rounds, 5))), (-1, 3)).min(0)
    for who, t in zip(field, seconds, strict=True):
        print(f"  {who:14}{t:6.2f} s")
    with_gtol, without = seconds[1:] / seconds[0]
    print(f"first_call: {with_gtol:.2f}x Optimistix's time with a gtol, {without:.2f}x without\n")
