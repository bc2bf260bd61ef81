"""Time and peak memory as problems grow, the paper's tabulated sizes, and convergence rates."""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import conic_jax as cj
from conic_jax import problems
from conic_jax._benchmark.minimisations import BATCHES

from . import workloads

SIZES = {
    "dose_response": (819, 8192, 81_920, 1_000_000),
    "multistart": (205, 2048, 20_480),
    "bootstrap_logistic": (102, 1024, 10_240),
    "smoothing": (10**5, 10**6, 10**7),
}


def warm(solve):
    """The time of a second call, and its result."""
    jax.block_until_ready(solve(maxiter=0))
    began = time.perf_counter()
    result = jax.block_until_ready(solve(maxiter=None))
    return time.perf_counter() - began, result


def measure(name, size):
    jax.config.update("jax_enable_x64", True)
    fun, x0, args, in_axes, gtol = (BATCHES | {"smoothing": workloads.smoothing})[name](size)

    def solve(maxiter):
        options = {"gtol": gtol, "maxiter": 1000 if maxiter is None else maxiter}
        if in_axes is None:
            return cj.minimize(fun, x0, args, **options)
        return cj.minimize_batch(fun, x0, args, in_axes=in_axes, **options)

    return f"{name:20}{size:>11,}" + measured(solve, lambda result: result.success)


def peak_bytes():
    """This process's own. On Linux `ru_maxrss` would begin at the size of its parent."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["VmHWM"].split()[0])


def measured(solve, success):
    """The warm time, this process's peak memory and the share solved."""
    seconds, result = warm(solve)
    solved = np.mean(np.asarray(success(result)))
    return f"{seconds:10.3f} s{peak_bytes() / 1e9:7.2f} GB{solved:9.2%} solved"


def in_fresh_processes(function, cases):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for case in cases:
            print(pool.submit(function, *case).result(), flush=True)


def sizes():
    print("Warm time, and the peak memory of a fresh process, with JAX and the data")
    in_fresh_processes(measure, [(name, size) for name, ladder in SIZES.items() for size in ladder])


def paper():
    def timed(number, n, method):
        problem = problems.get(number)
        options = {"method": method, "gtol": 1e-5}
        seconds, result = warm(
            lambda maxiter: cj.minimize(problem.fun, problem.start(n), maxiter=maxiter, **options)
        )
        ending = cj.Status(int(result.status)).name
        print(
            f"{problem.name:27}{n:6} {method:6}{int(result.nit):6} steps{seconds:9.4f} s  {ending}"
        )
        return bool(result.success)

    tabulated = sorted({(row.problem, row.n) for row in problems.paper_rows()})
    solved = sum(timed(number, n, "conic") for number, n in tabulated)
    print(f"The default reaches |g| <= 1e-5 on {solved} of {len(tabulated)} sizes.")
    timed(7, 2000, "adctr")


def rates():
    A = jnp.array([[4.0, 1.9, 0.5], [1.9, 1.5, 0.2], [0.5, 0.2, 1.0]])

    def fun(x):
        return x @ A @ x / 2 + jnp.sum(x**3) / 3 + jnp.sum(x**4)

    print("The last ratios |x_k+1 - x*| / |x_k - x*| on the way to |g| <= 1e-14")
    methods = {
        "as printed": cj.ADCTR.as_printed(),
        "default": cj.Conic(),
        "exact": cj.Conic("exact"),
    }
    for name, method in methods.items():
        result = cj.minimize(fun, [0.3, 0.2, 0.1], method=method, gtol=1e-14, history="x")
        history = result.history.trimmed()
        errors = np.linalg.norm(history.x[history.accepted], axis=1)
        last = " ".join(f"{ratio:8.2g}" for ratio in (errors[1:] / errors[:-1])[-5:])
        print(f"{name:12}{int(result.nit):5} steps  {last}")


def main():
    parts = {"sizes": sizes, "paper": paper, "rates": rates}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    jax.config.update("jax_enable_x64", True)
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
