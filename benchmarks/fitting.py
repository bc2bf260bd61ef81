"""Curve fits beside SciPy, with default settings in float64."""

import collections
import functools

import jax
import numpy as np
import scipy.optimize
import scipy.special

import conic_jax as cj
from conic_jax._benchmark.fits import sigmoid

from . import fit_data
from .measuring import (
    best_times,
    digits_in_common,
    geometric_mean,
    in_a_fresh_process,
    rounded,
    time_and_memory,
    timed,
)

MOVED_STARTS = 10


def digits(problem, params, values, certified):
    """The least number of digits to which `values` are right."""
    params, values = np.asarray(params), np.asarray(values)
    if problem.name.startswith("Lanczos"):  # Its three terms may come in any order.
        values = values.reshape(3, 2)[np.argsort(params[1::2])].ravel()
    return digits_in_common(values, certified)


def _residuals(problem, p):
    return problem.model(problem.x, *p) - problem.y


def _solvers(problem):
    """Each gives the values, their errors if it has any, its success and its evaluations."""
    fit = functools.partial(cj.curve_fit, problem.model, problem.x, problem.y)
    residuals = functools.partial(_residuals, problem)
    functions = {"fun": jax.jit(residuals), "jac": jax.jit(jax.jacfwd(residuals))}

    def ours(fit, start):
        found = fit(start)
        return found.params, found.stderr, found.success, found.nfev

    def trf(tol, start):
        limits = {"ftol": tol, "xtol": tol, "gtol": tol, "max_nfev": 5000}
        found = scipy.optimize.least_squares(x0=start, **functions, **limits)
        return found.x, None, found.success, found.nfev

    return {
        "**`curve_fit`**": functools.partial(ours, fit),
        "**`curve_fit` under `jit`**": functools.partial(ours, jax.jit(fit)),
        "SciPy `trf`, tolerances of 1e-15": functools.partial(trf, 1e-15),
        "SciPy `trf` at its default, 1e-8": functools.partial(trf, 1e-8),
    }


def nist():
    rng, runs = np.random.default_rng(0), collections.defaultdict(list)
    for problem in fit_data.nist():
        solvers = _solvers(problem)
        # Lanczos1's certified sum is rounding, and so are its errors.
        least = np.sum(_residuals(problem, problem.parameters) ** 2) * (1 + 1e-6) + 1e-20
        for start in problem.starts:
            moved = start * rng.uniform(0.95, 1.05, (MOVED_STARTS, len(start)))
            for name, solve in solvers.items():
                values, errors, success, evaluations = solve(start)
                right = success and digits(problem, values, values, problem.parameters) >= 6
                has_errors = errors is not None and problem.name != "Lanczos1"
                accuracy = digits(problem, values, errors, problem.stderr) if has_errors else np.inf
                reached = [np.sum(_residuals(problem, solve(v)[0]) ** 2) <= least for v in moved]
                runs[name].append([right, evaluations, accuracy, *reached])
        jax.clear_caches()

    def row(name):
        right, evaluations, accuracy, *reached = np.array(runs[name], float).T
        counts, fewest = np.sum(reached, axis=1), accuracy.min()
        return {
            f"{len(right)} runs": name,
            "Right to 6 digits": f"{right.sum():.0f}",
            "Evaluations": f"{geometric_mean(evaluations):.1f}",
            "Digits of the errors": f"{fewest:.1f}" if np.isfinite(fewest) else "It gives none",
            "Solved from moved starts": f"{counts.min():.0f} to {counts.max():.0f}",
        }

    return [list(map(row, runs))]


def ctrp():
    model, x, y, p0, bounds = fit_data.ctrp()
    options = {"bounds": bounds, "nan_policy": "omit"}
    plain = functools.partial(model, sigmoid=scipy.special.expit)

    def scipy_sum(row):
        try:
            found = scipy.optimize.curve_fit(plain, x, row, p0, **options)[0]
        except RuntimeError:
            return np.inf
        return np.nansum((plain(x, *found) - row) ** 2)

    def fit(starts):
        fits = cj.curve_fit_batch(model, x, y, p0, starts=starts, **options)
        return np.asarray(fits.chisqr), fits.success, fits.stderr

    seconds, theirs = timed(lambda: np.array(list(map(scipy_sum, y))))
    times, results = best_times({"One start": lambda: fit(None), "`starts=16`": lambda: fit(16)}, 7)
    returns = np.isfinite(theirs)
    peer = "A loop over SciPy's `curve_fit`"
    times[peer], results[peer] = seconds, (theirs, returns, None)
    return [
        [
            {
                f"{len(y)} curves": name,
                "Seconds": rounded(times[name]),
                "Speed": rounded(seconds / times[name]),
                "Succeed": f"{np.mean(success):.1%}",
                "χ² worse than SciPy's by 0.1%": f"{np.mean(~(chisqr <= 1.001 * theirs)):.2%}",
                "Better, where it returns": f"{np.mean((theirs > 1.001 * chisqr)[returns]):.1%}",
            }
            for name, (chisqr, success, _) in results.items()
        ]
    ]


def _simulated(rows, points, seed=0):
    rng, x = np.random.default_rng(seed), np.linspace(-4, 4, points)
    truth = rng.normal([0, 2, 0.3, 0], [0.3, 0.4, 0.3, 0.7], (rows, 4))
    y = rng.normal(scale=0.1, size=(rows, points))
    for first in range(0, rows, 4096):
        y[first : first + 4096] += sigmoid(x, *truth[first : first + 4096].T[:, :, None])
    return x, y, truth


def _sized(rows, points):
    x, y, _ = _simulated(rows, points)

    def fit(maxiter):
        fits = cj.curve_fit_batch(sigmoid, x, y, [0, 1, 0, 0], maxiter=maxiter)
        return fits.params, fits.stderr, fits.success

    return {"Rows": f"{rows:,}", "Points": points, **time_and_memory(fit, lambda found: found[2])}


def sizes():
    shapes = (10**4, 32), (10**5, 32), (10**6, 32), (10**4, 320), (10**4, 3200)
    return [[in_a_fresh_process(_sized, *shape) for shape in shapes]]


def coverage():
    x, y, truth = _simulated(20_000, 32)
    fits = cj.curve_fit_batch(sigmoid, x, y, [0, 1, 0, 0])
    reach = scipy.special.stdtrit(np.asarray(fits.dof), 0.975)[:, None] * fits.stderr
    covered = np.mean(np.abs(fits.params - truth) <= reach, axis=0)
    lower, upper = fits.band(0.5)
    curve = sigmoid(0.5, *truth.T)
    row = {
        "Simulated fits": f"{len(y):,}",
        "95% intervals cover the four parameters": f"{covered.min():.1%} to {covered.max():.1%}",
        "The band covers the curve": f"{np.mean((lower <= curve) & (curve <= upper)):.1%}",
    }
    return [[row]]
