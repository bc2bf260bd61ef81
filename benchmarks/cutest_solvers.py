"""Each solver of the CUTEst benchmark, as a function of (task, start) to an `Outcome`."""

import collections
import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import conic_jax as cj
from conic_jax._calls.arguments import read_limits
from conic_jax.adapters._host import host_states
from conic_jax.adapters.scipy import conic

GTOL, BUDGET = 1e-5, 3000


class Outcome(NamedTuple):
    x: np.ndarray
    evaluations: int
    claimed: bool | None = None


class Task:
    """One problem, compiled once for all the solvers that call it from Python."""

    def __init__(self, problem, best, bounded):
        self.name, self.best, self.x0 = problem.name, best, np.asarray(problem.y0, float)
        self.fun = lambda x: problem.objective(x, problem.args)
        self.bounds = None
        if bounded:
            self.bounds = scipy.optimize.Bounds(*(np.asarray(v, float) for v in problem.bounds))
        self._evaluate = jax.jit(jax.value_and_grad(self.fun))
        self.compiled = {}

    def evaluate(self, x):
        f, g = self._evaluate(x)
        return float(f), np.array(g)

    def start(self, seed):
        """Seed 0 is the standard start. Others move each variable by up to 10%, or 0.1 from 0."""
        noise = np.random.default_rng([seed, *self.name.encode()]).uniform(-0.1, 0.1, self.x0.size)
        x = self.x0 + (seed > 0) * noise * np.where(self.x0 == 0, 1, np.abs(self.x0))
        return x if self.bounds is None else np.clip(x, self.bounds.lb, self.bounds.ub)

    def score(self, x):
        """f at x, whether x passes the gradient test, and whether it counts as solved."""
        x = np.asarray(x, float)
        f, g = self.evaluate(x)
        if self.bounds is not None:
            g = np.clip(g, x - self.bounds.ub, x - self.bounds.lb)
        with np.errstate(over="ignore"):
            flat = bool(np.isfinite(f) and np.linalg.norm(g) <= GTOL)
        low = self.best is not None and f <= self.best + 1e-9 * max(1e-3, abs(self.best))
        return f, flat, flat or low


class _OutOfBudget(Exception):
    pass


def through_scipy(task, x0, method, options, **more):
    """Count evaluations from outside the solver. At the budget, the lowest point seen stands."""
    calls, lowest, point = 0, np.inf, x0

    def counted(x):
        nonlocal calls, lowest, point
        if calls == BUDGET:
            raise _OutOfBudget
        calls += 1
        f, g = task.evaluate(x)
        if f < lowest:
            lowest, point = f, x.copy()
        return f, g

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            result = scipy.optimize.minimize(
                counted, x0, jac=True, method=method, bounds=task.bounds, options=options, **more
            )
        except (_OutOfBudget, ValueError, np.linalg.LinAlgError):
            return Outcome(point, calls, False)
    return Outcome(result.x, calls, bool(result.success))


def ours(solver):
    options = {"gtol": GTOL, "maxiter": BUDGET - 1, "solver": solver}
    return functools.partial(through_scipy, method=conic, options=options)


def scipy_bfgs(task, x0):
    return through_scipy(task, x0, "BFGS", {"gtol": GTOL, "norm": 2, "maxiter": BUDGET})


def scipy_lbfgsb(task, x0):
    options = {"gtol": GTOL / x0.size**0.5, "ftol": 0, "maxiter": BUDGET, "maxfun": 2 * BUDGET}
    return through_scipy(task, x0, "L-BFGS-B", options)


def scipy_to_the_floor(task, x0):
    """BFGS and L-BFGS-B, each until it can do no more."""
    tight = {"gtol": 1e-12, "maxiter": 1000}
    return through_scipy(task, x0, "BFGS", tight), through_scipy(
        task, x0, "L-BFGS-B", tight | {"ftol": 0}
    )


def ours_by_default(task, x0):
    """The default stop, in the dtype that JAX is set to. The solver compiles once for each n."""
    dtype = jnp.result_type(float)
    limits = read_limits(None, None, cj.Conic())
    states = host_states(
        task.evaluate, None, x0.astype(dtype), cj.Conic(), None, limits, float(jnp.finfo(dtype).eps)
    )
    (state,) = collections.deque(states, maxlen=1)
    return Outcome(np.asarray(state.x), int(state.nfev), bool(state.status == cj.Status.SUCCESS))


def optimistix_by_its_own_stop(task, x0):
    import optimistix as optx

    tolerance = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5
    solver = optx.BFGS(rtol=tolerance, atol=tolerance)
    end = optx.minimise(lambda x, _: task.fun(x), solver, x0, max_steps=5000, throw=False)
    return end.value, end.stats["num_steps"], end.result == optx.RESULTS.successful


def scipy_trust_exact(task, x0):
    hessian = task.compiled.setdefault("hessian", jax.jit(jax.hessian(task.fun)))
    options = {"gtol": GTOL, "maxiter": BUDGET}
    return through_scipy(task, x0, "trust-exact", options, hess=lambda x: np.array(hessian(x)))


def compiled(solve):
    """A solver that runs inside one JAX program."""

    def run(task, x0):
        program = task.compiled.setdefault(solve, jax.jit(functools.partial(solve, task)))
        x, evaluations, *claimed = program(x0)
        return Outcome(np.asarray(x), int(evaluations), *map(bool, claimed))

    return run


def ours_compiled(method):
    def solve(task, x0):
        result = cj.minimize(
            task.fun, x0, method=method, gtol=GTOL, maxiter=BUDGET - 1, bounds=task.bounds
        )
        return result.x, result.nfev, result.success

    return compiled(solve)


def peer(name):
    def solve(task, x0):
        from conic_jax._benchmark import peers

        return getattr(peers, name)(task.fun, jnp.asarray(x0), (), GTOL, BUDGET)

    return compiled(solve)


SOLVERS = {
    "Conic": ours(cj.Conic()),
    "Conic, horizon=False": ours(cj.Conic(horizon=False)),
    "Conic, gtol=None": ours_by_default,
    "Conic, exact": ours_compiled(cj.Conic("exact")),
    "ADCTR": ours(cj.ADCTR()),
    "ADCTR as printed": ours(cj.ADCTR.as_printed()),
    "DCTR": ours(cj.DCTR()),
    "SciPy BFGS": scipy_bfgs,
    "SciPy BFGS, default": functools.partial(through_scipy, method="BFGS", options={}),
    "Optimistix BFGS, own stop": compiled(optimistix_by_its_own_stop),
    "SciPy L-BFGS-B": scipy_lbfgsb,
    "SciPy trust-exact": scipy_trust_exact,
    "Optimistix BFGS": peer("optimistix_bfgs"),
    "Optax L-BFGS": peer("optax_lbfgs"),
}
