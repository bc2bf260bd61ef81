"""Constrained CUTEst problems from sif2jax 0.0.8, with n <= 50 and at most 100 constraints.

Each is: minimise f(x) subject to eq(x) = 0, ineq(x) >= 0 and lower <= x <= upper. `best` is the
lowest f that any solver found at a feasible point, or None. Enable x64 first.

A run has *solved* a problem if its point violates nothing by more than 1e-6, with each row divided
by its gradient's norm where that is above 1, and either f <= best + 1e-6 * max(1, |best|) or the
KKT residual is at most 1e-5 * max(1, |g|).
"""

import functools
import importlib
import importlib.util
import json
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import nnls

TABLE = json.loads(Path(__file__).with_suffix(".json").read_text())


class Problem(NamedTuple):
    name: str
    f: Callable
    eq: Callable
    ineq: Callable
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    best: float | None


def _bypass():
    """Stand in for sif2jax's __init__ files, which take a minute to build every large problem."""
    if "sif2jax._problem" in sys.modules:
        return
    root = Path(importlib.util.find_spec("sif2jax").submodule_search_locations[0]).parent
    for tail in ("", ".cutest", ".cutest._constrained_minimisation", ".cutest._quadratic_problems"):
        module = sys.modules.setdefault("sif2jax" + tail, types.ModuleType("sif2jax" + tail))
        module.__path__ = [str(root.joinpath(*module.__name__.split(".")))]
    bases = vars(importlib.import_module("sif2jax._problem"))
    vars(sys.modules["sif2jax"]).update(
        {name: base for name, base in bases.items() if name.startswith("Abstract")}
    )


def _problem(name, module, best, sign=1):
    """`sign` is -1 for the rows that sif2jax states as c(x) <= 0."""
    p = getattr(importlib.import_module(f"sif2jax.cutest.{module}"), name)()
    x0, args = np.asarray(p.y0, float), p.args
    lower, upper = (
        np.broadcast_to(np.asarray(side, float), x0.shape) for side in p.bounds or (-np.inf, np.inf)
    )
    rows = lambda x, kind: ravel_pytree((jnp.zeros(0, x.dtype), p.constraint(x)[kind]))[0]  # noqa: E731
    f, eq, ineq = (
        lambda x: p.objective(x, args),
        lambda x: rows(x, 0),
        lambda x: np.asarray(sign, float) * rows(x, 1),
    )
    return Problem(name, f, eq, ineq, x0, lower, upper, best)


def load(names=TABLE):
    _bypass()
    return [_problem(name, **TABLE[name]) for name in names]


def perturbed(problem, seed=0):
    """The start, with each entry moved by 10% of its size, or 0.1 from zero, within the box."""
    x0, noise = (
        problem.x0,
        np.random.default_rng([seed, *problem.name.encode()]).normal(size=problem.x0.size),
    )
    return np.clip(
        x0 + 0.1 * noise * np.where(x0 == 0, 1, np.abs(x0)), problem.lower, problem.upper
    )


@functools.cache
def _linearised(f, eq, ineq):
    values = lambda x: jnp.concatenate([jnp.reshape(f(x), 1), eq(x), ineq(x)])  # noqa: E731
    return jax.jit(lambda x: (values(x), jax.jacfwd(values)(x), eq(x).size))


def errors(x, values, slopes, equalities, lower, upper):
    """The violation, and the KKT residual over max(1, |g|). Row 0 of the arrays is f's."""
    if not np.isfinite(np.sum(x) + np.sum(values) + np.sum(slopes)):
        return np.inf, np.inf
    g, eye, e = slopes[0], np.eye(x.size), slice(1, 1 + equalities)
    c, A = (
        np.r_[values[1:], -values[e], x - lower, upper - x],
        np.r_[slopes[1:], -slopes[e], eye, -eye],
    )
    norms = np.linalg.norm(A, axis=1)
    c, A = c / np.maximum(norms, 1), A / np.maximum(norms, 1e-300)[:, None]
    # A row may hold x back only if it is within the tolerance of binding.
    active = c <= 1e-6
    residual = nnls(A[active].T, g, maxiter=100 * c.size)[1] if active.any() else np.linalg.norm(g)
    return max(0, -c.min()), residual / max(1, np.linalg.norm(g))


def solved(problem, x):
    x, best = np.asarray(x, float), problem.best
    values, slopes, equalities = map(
        np.asarray, _linearised(problem.f, problem.eq, problem.ineq)(x)
    )
    violation, residual = errors(x, values, slopes, int(equalities), problem.lower, problem.upper)
    low = best is not None and values[0] <= best + 1e-6 * max(1, abs(best))
    return bool(violation <= 1e-6 and (low or residual <= 1e-5))
