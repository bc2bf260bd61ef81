"""Curve fits beside SciPy, with default settings in float64."""

import argparse
import functools
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
import scipy.special

import conic_jax as cj
from conic_jax._benchmark.fits import sigmoid

from . import fit_data, scale
from .speed import best_times

MOVED_STARTS = 10


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def digits(problem, params, values, certified):
    """The least number of digits to which `values` are right."""
    params, values = np.asarray(params), np.asarray(values)
    if problem.name.startswith("Lanczos"):  # Its three terms may come in any order.
        values = values.reshape(3, 2)[np.argsort(params[1::2])].ravel()
    return -np.log10(np.max(np.abs(values / certified - 1)) + 1e-17)


def _residuals(problem, p):
    return problem.model(problem.x, *p) - problem.y


def nist(folder):
    tolerances, rng = (1e-8, 1e-10, 1e-12, 1e-14, 1e-15), np.random.default_rng(0)
    runs = {
        name: [] for name in ("conic_jax", "under jit", *(f"SciPy trf, {t:g}" for t in tolerances))
    }
    errors, moved, moved_trf = [], [], []
    for problem in fit_data.nist(folder):
        fit = functools.partial(cj.curve_fit, problem.model, problem.x, problem.y)
        residuals, traced = functools.partial(_residuals, problem), jax.jit(fit)
        functions = {"fun": jax.jit(residuals), "jac": jax.jit(jax.jacfwd(residuals))}
        # Lanczos1's certified sum is rounding.
        least = np.sum(residuals(problem.parameters) ** 2) * (1 + 1e-6) + 1e-20

        def trf(start, tol, functions=functions):
            limits = {"ftol": tol, "xtol": tol, "gtol": tol, "max_nfev": 5000}
            return scipy.optimize.least_squares(x0=start, **functions, **limits)

        for start in problem.starts:
            ours = fit(start)
            right = digits(problem, ours.params, ours.params, problem.parameters) >= 6
            runs["conic_jax"].append((right and ours.success, ours.nfev))
            jitted = traced(start)
            right = digits(problem, jitted.params, jitted.params, problem.parameters) >= 6
            runs["under jit"].append((right and jitted.success, jitted.nfev))
            if problem.name != "Lanczos1":
                errors += [
                    digits(problem, v.params, v.stderr, problem.stderr) for v in (ours, jitted)
                ]
            for tol in tolerances:
                theirs = trf(start, tol)
                right = digits(problem, theirs.x, theirs.x, problem.parameters) >= 6
                runs[f"SciPy trf, {tol:g}"].append((right and theirs.success, theirs.nfev))
            near = start * rng.uniform(0.95, 1.05, (MOVED_STARTS, len(start)))
            moved.append([fit(p0).chisqr <= least for p0 in near])
            moved_trf.append([2 * trf(p0, 1e-15).cost <= least for p0 in near])
        jax.clear_caches()
    print("NIST: runs right to 6 digits with success, and evaluations (geometric mean)")
    for name, outcomes in runs.items():
        right, work = np.array(outcomes, float).T
        print(f"  {name:18}{right.sum():4.0f} of {len(right)}{geometric_mean(work):7.1f}")
    print(f"  standard errors, without Lanczos1: right to at least {min(errors):.1f} digits")
    ours, theirs = np.sum(moved, axis=0), np.sum(moved_trf, axis=0)
    print(
        f"  starts moved by 5%, {MOVED_STARTS} draws: {ours.min()} to {ours.max()} reach the "
        f"certified sum (trf at 1e-15: {theirs.min()} to {theirs.max()})"
    )


def _compare(ours, theirs):
    worse, better = np.mean(~(ours <= 1.001 * theirs)), np.mean(theirs > 1.001 * ours)
    return f"worse on {worse:.2%}, better on {better:.2%}"


def ctrp(folder):
    model, x, y, p0, bounds = fit_data.ctrp(folder)
    options = {"bounds": bounds, "nan_policy": "omit"}
    plain = functools.partial(model, sigmoid=scipy.special.expit)

    def scipy_sum(row):
        try:
            found = scipy.optimize.curve_fit(plain, x, row, p0, **options)[0]
        except RuntimeError:
            return np.inf
        return np.nansum((plain(x, *found) - row) ** 2)

    began = time.perf_counter()
    theirs = np.array(list(map(scipy_sum, y)))
    seconds, raised = time.perf_counter() - began, np.isinf(theirs)
    print(f"CTRP, {len(y)} curves: SciPy takes {seconds:.1f} s, and raises on {raised.sum()}")

    def fit(starts):
        fits = cj.curve_fit_batch(model, x, y, p0, starts=starts, **options)
        return fits.chisqr, fits.success, fits.stderr

    contestants = {"1 start": lambda: fit(None), "16 starts": lambda: fit(16)}
    times, results = best_times(contestants, rounds=7)
    for name, (chisqr, success, _) in results.items():
        print(
            f"  {name:10}{times[name]:7.3f} s, {seconds / times[name]:.0f}x; "
            f"{np.mean(success):.2%} succeed; "
            f"{_compare(np.asarray(chisqr), theirs)} "
            f"({np.mean(theirs[~raised] > 1.001 * chisqr[~raised]):.2%} where SciPy returns)"
        )


def _simulated(rows, points, seed=0):
    rng, x = np.random.default_rng(seed), np.linspace(-4, 4, points)
    truth = rng.normal([0, 2, 0.3, 0], [0.3, 0.4, 0.3, 0.7], (rows, 4))
    y = rng.normal(scale=0.1, size=(rows, points))
    for first in range(0, rows, 4096):
        y[first : first + 4096] += sigmoid(x, *truth[first : first + 4096].T[:, :, None])
    return x, y, truth


def _sized(rows, points):
    jax.config.update("jax_enable_x64", True)
    x, y, _ = _simulated(rows, points)

    def fit(maxiter):
        fits = cj.curve_fit_batch(sigmoid, x, y, [0, 1, 0, 0], maxiter=maxiter)
        return fits.params, fits.stderr, fits.success

    return f"{rows:>11,} rows of{points:6}" + scale.measured(fit, lambda result: result[2])


def sizes(_):
    print("Warm time, and the peak memory of a fresh process, with JAX and the data")
    shapes = (10**4, 32), (10**5, 32), (10**6, 32), (10**4, 320), (10**4, 3200)
    scale.in_fresh_processes(_sized, shapes)


def coverage(_):
    x, y, truth = _simulated(20_000, 32)
    fits = cj.curve_fit_batch(sigmoid, x, y, [0, 1, 0, 0])
    reach = scipy.special.stdtrit(np.asarray(fits.dof), 0.975)[:, None] * fits.stderr
    covered = np.mean(np.abs(fits.params - truth) <= reach, axis=0)
    lower, upper = fits.band(0.5)
    curve = sigmoid(0.5, *truth.T)
    print(f"Coverage of 95% intervals on {len(y):,} simulated fits, each ± 0.15%")
    print("  parameters " + " ".join(f"{share:.2%}" for share in covered))
    print(f"  band {np.mean((lower <= curve) & (curve <= upper)):.2%}")


def unix_time(_):
    rng = np.random.default_rng(0)
    t = 1.7e9 + np.sort(rng.uniform(0, 3600, 200))
    y = 5 + 0.21 * (t - t[0]) + rng.normal(size=t.size)
    fit = cj.curve_fit(lambda t, slope, intercept: slope * t + intercept, t, y)
    (slope, _), covariance = np.polyfit(t - t.mean(), y, 1, cov=True)
    gaps = fit.params[0] / slope - 1, fit.stderr[0] / covariance[0, 0] ** 0.5 - 1
    print("A line against Unix time, relative to numpy.polyfit on centred data")
    print(f"  slope {gaps[0]:.1e}, its error {gaps[1]:.1e}")


def main():
    parts = {f.__name__: f for f in (nist, ctrp, sizes, unix_time, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds nist/ and ctrp/")
    parser.add_argument("parts", nargs="*", default=parts, help=f"any of: {' '.join(parts)}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {' '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # SciPy's, about overflow and its covariance.
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for name in options.parts:
        parts[name](options.data)


if __name__ == "__main__":
    main()
