"""Time and peak memory as problems grow, the paper's tabulated sizes, and convergence rates."""

import jax.numpy as jnp
import numpy as np

import conic_jax as cj
from conic_jax import problems
from conic_jax._benchmark.minimisations import BATCHES

from . import workloads
from .measuring import in_a_fresh_process, time_and_memory

SIZES = {
    "dose_response": (819, 8192, 81_920, 1_000_000),
    "multistart": (205, 2048, 20_480),
    "bootstrap_logistic": (102, 1024, 10_240),
    "smoothing": (10**5, 10**6, 10**7),
}


def _sized(name, size):
    fun, x0, args, in_axes, gtol = (BATCHES | {"smoothing": workloads.smoothing})[name](size)

    def solve(maxiter):
        if in_axes is None:
            return cj.minimize(fun, x0, args, gtol=gtol, maxiter=maxiter)
        return cj.minimize_batch(fun, x0, args, in_axes=in_axes, gtol=gtol, maxiter=maxiter)

    cells = time_and_memory(solve, lambda result: result.success)
    return {"Workload": f"`{name}`", "Members, or n": f"{size:,}", **cells}


def sizes():
    return [[in_a_fresh_process(_sized, name, size) for name in SIZES for size in SIZES[name]]]


def paper():
    tabulated = sorted({(row.problem, row.n) for row in problems.paper_rows()})
    cases = ((problems.get(number), n) for number, n in tabulated)
    solved = sum(bool(cj.minimize(v.fun, v.start(n), gtol=1e-5).success) for v, n in cases)
    return [[{"Sizes in the paper's tables": len(tabulated), "Solved by the default": solved}]]


def rates():
    A = jnp.array([[4.0, 1.9, 0.5], [1.9, 1.5, 0.2], [0.5, 0.2, 1.0]])

    def fun(x):
        return x @ A @ x / 2 + jnp.sum(x**3) / 3 + jnp.sum(x**4)

    methods = {
        "ADCTR as printed": cj.ADCTR.as_printed(),
        "The default": cj.Conic(),
        "Exact curvature": cj.Conic("exact"),
    }
    rows = []
    for name, method in methods.items():
        result = cj.minimize(fun, [0.3, 0.2, 0.1], method=method, gtol=1e-14, history="x")
        history = result.history.trimmed()
        errors = np.linalg.norm(history.x[history.accepted], axis=1)
        last = ", ".join(f"{ratio:.2g}" for ratio in (errors[1:] / errors[:-1])[-5:])
        rows.append({"Method": name, "Steps": int(result.nit), "The last ratios": last})
    return [rows]
