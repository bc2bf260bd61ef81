"""The speed of curve fits beside Optimistix and SciPy. Ours have default settings, and errors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import conic_jax as cj
from conic_jax._benchmark.fits import BATCHES, chisqr
from conic_jax._benchmark.peers import marquardt

from . import workloads
from .measuring import (
    best_times,
    complete,
    digits_in_common,
    in_a_fresh_process,
    peak_bytes,
    rounded,
    timed,
)

SPECTRA = (10**6, 3), (20_000, 20)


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
    return {
        "Our time, ms": rounded(1e3 * times["ours"]),
        "Speed over the peer": rounded(times["peer"] / times["ours"]),
        "That of `least_squares_batch`": rounded(times["peer"] / times["squares"]),
        "Succeed": f"{np.mean(fits.success):.2%}",
        "χ² worse by 0.01%": f"{np.mean(~(ours <= 1.0001 * theirs)):.2%}",
    }


def _numpy_ringing(t, height, rate, frequency, phase, base):
    return height * np.exp(-rate * t) * np.cos(frequency * t + phase) + base


def _numpy_beside_its_twin():
    twin, *data = BATCHES["ring_downs"]()
    contestants = {
        "jax.numpy": lambda: complete(cj.curve_fit_batch(twin, *data)),
        "NumPy": lambda: complete(cj.curve_fit_batch(_numpy_ringing, *data)),
    }
    times = best_times(contestants, rounds=15)[0]
    return [{"`ring_downs`, written with": k, "ms": rounded(1e3 * v)} for k, v in times.items()]


def batches():
    rows = []
    for name, make in BATCHES.items():
        for bits in (64, 32):
            with jax.enable_x64(bits == 64):
                rows.append({"Batch": f"`{name}`, float{bits}", **_batch(*make())})
    return [rows, _numpy_beside_its_twin()]


def _single_fits():
    twin, x, y, p0 = workloads.one_decay(50)
    model, rows = functools.partial(twin, exp=np.exp), np.tile(y, (10_000, 1))
    peer = jax.jit(functools.partial(marquardt, twin))
    traced = jax.jit(cj.curve_fit, static_argnums=0)

    def with_profiles():
        fit = cj.curve_fit(model, x, y, p0)
        return fit.profile_intervals(), fit.band()

    return {
        "A NumPy model": lambda: complete(cj.curve_fit(model, x, y, p0)),
        "The same with profiles and a band": with_profiles,
        "The same with errors in x": lambda: complete(
            cj.curve_fit(model, x, y, p0, 0.05, sigma_x=0.02)
        ),
        "A JAX model": lambda: complete(cj.curve_fit(twin, x, y, p0)),
        "The same under `jit`": lambda: complete(traced(twin, x, y, p0)),
        "10,000 rows": lambda: complete(cj.curve_fit_batch(model, x, rows, p0)),
        "Optimistix under `jit`, with no errors": lambda: peer(x, y, p0),
        "SciPy's `least_squares`, with no errors": lambda: (
            scipy.optimize.least_squares(lambda p: model(x, *p) - y, p0).x
        ),
    }


def _first_call(name):
    """The time of a process's first answer, and of a later one. Imports are not counted."""
    import optimistix  # noqa: F401

    jax.jit(jnp.sin)(1.0)
    job = _single_fits()[name]
    return timed(job)[0], best_times({name: job}, rounds=20)[0][name]


def first_calls():
    def row(name):
        first, warm = np.min([in_a_fresh_process(_first_call, name) for _ in range(2)], axis=0)
        return {
            "A decay of 50 points": name,
            "First call of a process, s": rounded(first),
            "Warm, ms": rounded(1e3 * warm),
        }

    return [list(map(row, _single_fits()))]


def _large(name, model, x, y, p0, peer):
    """`peer` returns values and errors. Our first call comes first, so the peak is its own."""
    contestants = {"ours": lambda: complete(cj.curve_fit(model, x, y, p0)), "peer": peer}
    first, peak = timed(contestants["ours"])[0], peak_bytes()
    times, results = best_times(contestants, rounds=5)
    fit, (values, errors) = results.values()
    digits = digits_in_common(fit.params, values), digits_in_common(fit.stderr, errors)
    return {
        "Fit": name,
        "Warm speed over the peer": rounded(times["peer"] / times["ours"]),
        "Digits in common: values, errors": "{:.1f}, {:.1f}".format(*digits),
        "First call, s": rounded(first),
        "Peak memory, GB": f"{peak / 1e9:.2f}",
    }


def _spectrum(points, peaks):
    model, *data = workloads.spectrum(points, peaks)

    def peer():
        plain = functools.partial(model, exp=np.exp)
        values, covariance = scipy.optimize.curve_fit(
            plain, *data, jac=workloads.gaussians_jacobian
        )
        return values, np.sqrt(np.diag(covariance))

    return _large(f"{peaks} Gaussians on {points:,} points", model, *data, peer)


def _polynomial(points, degree):
    """It is in raw powers, so its normal equations would keep no digit."""
    x = np.linspace(1, 2, points)
    y = np.sin(9 * x) + np.random.default_rng(0).normal(0, 0.01, points)

    def model(x, *p):
        return sum(c * x**k for k, c in enumerate(p))

    def peer():
        design = np.vander(x, degree + 1, increasing=True)
        Q, R = np.linalg.qr(design)
        values = np.linalg.solve(R, Q.T @ y)
        scatter = np.sum((design @ values - y) ** 2) / (points - degree - 1)
        return values, np.sqrt(scatter) * np.linalg.norm(np.linalg.inv(R), axis=1)

    name = f"A polynomial of degree {degree} on {points:,} points"
    return _large(name, model, x, y, [0] * (degree + 1), peer)


def large():
    spectra = [in_a_fresh_process(_spectrum, *size) for size in SPECTRA]
    return [[*spectra, in_a_fresh_process(_polynomial, 10**6, 8)]]
