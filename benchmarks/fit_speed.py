"""The speed of curve fits beside Optimistix and SciPy. Ours have default settings, and errors."""

import argparse
import concurrent.futures
import functools
import multiprocessing
import time

import jax
import jax.numpy as jnp
import numpy as np

import conic_jax as cj
from conic_jax._benchmark.fits import BATCHES, chisqr
from conic_jax._benchmark.peers import marquardt

from . import scale, workloads
from .speed import best_times, timed

SPECTRA = (10**6, 3), (20_000, 20)
FIRST_CALLS = (
    "Optimistix",
    "a NumPy model",
    "a JAX model",
    "with profiles and a band",
    "with errors in x",
    "under jit",
    "10,000 rows",
)


def complete(fit):
    """The fit, once its values, errors and verdicts are ready to be read."""
    jax.block_until_ready((fit.params, fit.stderr, fit.success))
    return fit


def _batch(model, x, y, p0):
    on_device = [jnp.asarray(v) for v in (x, y, p0)]
    x, y, p0 = map(np.asarray, on_device)  # In the precision that is being timed.
    peer = jax.jit(lambda x, *rows: jax.lax.map(lambda row: marquardt(model, x, *row), rows))

    def residuals(p, row):
        return model(x, *p) - row

    contestants = {
        "peer": lambda: peer(*on_device),
        "squares": lambda: cj.least_squares_batch(residuals, p0, y).x,
        "ours": lambda: complete(cj.curve_fit_batch(model, x, y, p0)),
    }
    times, results = best_times(contestants, rounds=15)
    fits = results["ours"]
    ours, theirs = (chisqr(model, x, y, p) for p in (fits.params, results["peer"]))
    shares = fits.success, ~(ours <= 1.0001 * theirs)
    return (
        f"{1e3 * times['peer']:9.1f}{1e3 * times['ours']:9.1f}{times['peer'] / times['ours']:8.1f}"
        + "".join(f"{np.mean(share):9.2%}" for share in shares)
        + f"{np.mean(fits.nfev):7.1f}{times['peer'] / times['squares']:15.1f}"
    )


def batches():
    print("Batches beside Optimistix's Levenberg-Marquardt in lax.map. Worse is by 0.01% of χ².")
    titles = "peer, ms", "ours, ms", "speed", "succeed", "worse", "nfev", "least_squares"
    print(" " * 22 + "".join(map(str.rjust, titles, (9, 9, 8, 9, 9, 7, 15))))
    for name, make in BATCHES.items():
        for bits in (64, 32):
            with jax.enable_x64(bits == 64):
                print(f"  {name:12}float{bits} {_batch(*make())}", flush=True)


def _numpy_ringing(t, height, rate, frequency, phase, base):
    return height * np.exp(-rate * t) * np.cos(frequency * t + phase) + base


def numpy_models():
    print("A NumPy model beside its twin in jax.numpy")
    twin, x, y, p0 = BATCHES["ring_downs"]()
    for name, fit, data, rounds in (
        ("a batch", cj.curve_fit_batch, (x, y, p0), 30),
        ("one fit", cj.curve_fit, (x, y[0], p0[0]), 500),
    ):
        contestants = {
            model: lambda model=model, fit=fit, data=data: complete(fit(model, *data))
            for model in (twin, _numpy_ringing)
        }
        theirs, ours = best_times(contestants, rounds=rounds)[0].values()
        print(f"  {name}: {1e3 * ours:.2f} ms, {theirs / ours:.2f} of the twin's speed")


def _fresh(function, *arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _first_call(name):
    """The time of a process's first answer, and of the next."""
    import optimistix  # noqa: F401

    jax.config.update("jax_enable_x64", True)
    jax.jit(jnp.sin)(1.0)
    twin, *data = workloads.one_decay(50)
    model, rows = functools.partial(twin, exp=np.exp), np.tile(data[1], (10_000, 1))
    peer, traced = (
        jax.jit(functools.partial(marquardt, twin)),
        jax.jit(cj.curve_fit, static_argnums=0),
    )
    job = {
        "Optimistix": lambda: peer(*data),
        "a NumPy model": lambda: complete(cj.curve_fit(model, *data)),
        "a JAX model": lambda: complete(cj.curve_fit(twin, *data)),
        "with profiles and a band": lambda: (
            (v := cj.curve_fit(model, *data)).profile_intervals(),
            v.band(),
        ),
        "with errors in x": lambda: complete(cj.curve_fit(model, *data, 0.05, sigma_x=0.02)),
        "under jit": lambda: complete(traced(twin, *data)),
        "10,000 rows": lambda: complete(cj.curve_fit_batch(model, data[0], rows, data[2])),
    }[name]
    return timed(job)[0], best_times({name: job}, rounds=20)[0][name]


def first_call():
    import scipy.optimize

    print("A decay of 50 points: the first call of a new process, and a warm one")
    for name in FIRST_CALLS:
        first, warm = np.min([_fresh(_first_call, name) for _ in range(3)], axis=0)
        print(f"  {name:26}{first:7.3f} s{1e3 * warm:9.2f} ms", flush=True)
    twin, x, y, p0 = workloads.one_decay(50)
    model = functools.partial(twin, exp=np.exp)
    contestants = {
        "SciPy": lambda: scipy.optimize.least_squares(lambda p: model(x, *p) - y, p0),
        "ours": lambda: complete(cj.curve_fit(model, x, y, p0)),
    }
    theirs, ours = best_times(contestants, rounds=200)[0].values()
    print(f"  Warm, the NumPy model takes {ours / theirs:.1f} times the time of SciPy")


def _peak_memory(points, peaks):
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    complete(cj.curve_fit(*workloads.spectrum(points, peaks)))
    return time.perf_counter() - began, scale.peak_bytes()


def _large(points, peaks):
    import scipy.optimize

    model, *data = workloads.spectrum(points, peaks)
    plain, jac = functools.partial(model, exp=np.exp), workloads.gaussians_jacobian
    contestants = {
        "SciPy": lambda: scipy.optimize.curve_fit(plain, *data, jac=jac),
        "ours": lambda: complete(cj.curve_fit(model, *data)),
    }
    times, results = best_times(contestants, rounds=5)
    (values, covariance), fit = results.values()
    pairs = (fit.params, values), (fit.stderr, np.sqrt(np.diag(covariance)))
    digits = [-np.log10(np.max(np.abs(ours / theirs - 1))) for ours, theirs in pairs]
    return (
        f"SciPy {times['SciPy']:.3f} s, ours {times['ours']:.3f} s: "
        f"{times['SciPy'] / times['ours']:.1f}x; {fit.message} Values agree to {digits[0]:.1f} "
        f"digits, errors to {digits[1]:.1f}"
    )


def _ill_conditioned():
    """A polynomial in raw powers, whose normal equations would keep no digit."""
    jax.config.update("jax_enable_x64", True)
    x, degree = np.linspace(1, 2, 10**6), 8
    y = np.sin(9 * x) + np.random.default_rng(0).normal(0, 0.01, x.size)
    fit = cj.curve_fit(
        lambda x, *p: sum(c * x**k for k, c in enumerate(p)), x, y, [0] * (degree + 1)
    )
    peak, wanted = scale.peak_bytes(), np.polynomial.Polynomial.fit(x, y, degree).convert().coef
    digits = -np.log10(np.max(np.abs(fit.params / wanted - 1)))
    return (
        f"  An ill-conditioned polynomial on {x.size:,} points: {fit.message} "
        f"NumPy's values to {digits:.1f} digits, {peak / 1e9:.2f} GB"
    )


def large():
    print("Sums of Gaussian peaks beside SciPy's curve_fit with a hand-written Jacobian")
    for points, peaks in SPECTRA:
        first, peak = _fresh(_peak_memory, points, peaks)
        print(f"  {points:,} points, {3 * peaks} parameters: {_large(points, peaks)}")
        print(f"    A new process takes {first:.1f} s for it, and peaks at {peak / 1e9:.2f} GB")
    print(_fresh(_ill_conditioned))


def run_parts(description, *functions):
    """Those that the command line names, or all, in float64."""
    parts = {f.__name__: f for f in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=parts, help=f"any of: {' '.join(parts)}")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts: {' '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    for name in options.parts:
        parts[name]()


def main():
    run_parts(__doc__, first_call, numpy_models, large, batches)


if __name__ == "__main__":
    main()
