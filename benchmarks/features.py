"""Tied doublets beside lmfit, and toy experiments beside iminuit. All models are in NumPy."""

import iminuit
import lmfit
import numpy as np
import scipy.special

import conic_jax as cj
from conic_jax import models

from .measuring import complete, in_a_fresh_process, rounded, timed

SPLITTING = 0.8


def doublets():
    """Four Voigt doublets on a line. Of the 34 parameters, each second peak's four are tied."""
    model, x = sum(models.voigt for _ in range(8)) + models.linear, np.linspace(0, 20, 600)
    start, ties, truth = {}, {}, []
    for k in range(4):
        first, second = 2 * k + 1, 2 * k + 2
        height, center, sigma, gamma = 4 - 0.7 * k, 3 + 4.5 * k, 0.15 + 0.02 * k, 0.12
        truth += [height, center, sigma, gamma, height / 2, center + SPLITTING, sigma, gamma]
        near = {"height": 3, "center": center + 0.1, "sigma": 0.2, "gamma": 0.1}
        start |= {f"{name}_{first}": value for name, value in near.items()}
        ties |= {
            f"height_{second}": lambda k=first, **p: p[f"height_{k}"] / 2,
            f"center_{second}": lambda k=first, **p: p[f"center_{k}"] + SPLITTING,
            f"sigma_{second}": lambda k=first, **p: p[f"sigma_{k}"],
            f"gamma_{second}": lambda k=first, **p: p[f"gamma_{k}"],
        }
    named = dict(zip(model.names, [*truth, 0.02, 0.5], strict=True))
    y = _spectrum(x, named) + np.random.default_rng(0).normal(0, 0.05, x.size)
    return model, x, y, start | {"slope": 0, "intercept": 0}, ties


def _spectrum(x, p):
    def peak(height, center, sigma, gamma):
        profile = scipy.special.voigt_profile
        return height * profile(x - center, sigma, gamma) / profile(0, sigma, gamma)

    each = (peak(*(p[f"{name}_{k}"] for name in models.voigt.names)) for k in range(1, 9))
    return sum(each) + p["slope"] * x + p["intercept"]


def lmfit_doublets(x, y, start):
    parameters = lmfit.create_params(**start)
    for k in 1, 3, 5, 7:
        for name, rest in zip(models.voigt.names, ("/ 2", f"+ {SPLITTING}", "", ""), strict=True):
            parameters.add(f"{name}_{k + 1}", expr=f"{name}_{k} {rest}")
    return lmfit.minimize(lambda p: _spectrum(x, p.valuesdict()) - y, parameters)


def log_rate(x, signal, other, mean, width, slope):
    """A Gaussian peak on a falling background, between 0 and 10."""
    peak = np.exp(-(((x - mean) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    return np.log(signal * peak + other * slope * np.exp(-slope * x) / (1 - np.exp(-10 * slope)))


START = {"signal": 150.0, "other": 850.0, "mean": 5.1, "width": 0.35, "slope": 0.3}
PRIOR = 0.3, 0.05
OPTIONS = {"total": lambda signal, other: signal + other, "priors": {"width": PRIOR}}


def toys(count):
    """Each has about 200 events of signal and 800 others."""
    rng = np.random.default_rng(0)

    def toy():
        others = -np.log1p(rng.uniform(size=rng.poisson(800)) * np.expm1(-2.5)) / 0.25
        return np.concatenate([rng.normal(5, 0.3, rng.poisson(200)), others])

    return [toy() for _ in range(count)]


def minuit(events, tolerance=None):
    def nll(signal, other, mean, width, slope):
        logs = log_rate(events, signal, other, mean, width, slope)
        return signal + other - logs.sum() + ((width - PRIOR[0]) / PRIOR[1]) ** 2 / 2

    fit = iminuit.Minuit(nll, **START)
    fit.errordef, fit.tol = 0.5, tolerance
    with np.errstate(all="ignore"):
        return fit.migrad().hesse()


def _times(job, ours):
    """The time of a process's first answer, and of a later one."""
    if job == "doublets":
        model, x, y, start, ties = doublets()
        calls = (
            lambda: lmfit_doublets(x, y, start).chisqr,
            lambda: complete(cj.curve_fit(model, x, y, start, ties=ties)),
        )
    else:
        samples = toys(2000)
        calls = (
            lambda: [minuit(events).fval for events in samples],
            lambda: complete(cj.density_fit_batch(log_rate, samples, START, **OPTIONS)),
        )
    first, *warm = (timed(calls[ours])[0] for _ in range(4 if ours else 2))
    return first, min(warm)


def _row(title, job, processes):
    times = [[in_a_fresh_process(_times, job, v) for v in (False, True)] for _ in range(processes)]
    theirs, ours = np.min(times, axis=0)
    return {
        "Job": title,
        "First call, s": rounded(ours[0]),
        "The peer's": rounded(theirs[0]),
        "Warm, s": rounded(ours[1]),
        "Warm speed over the peer": rounded(theirs[1] / ours[1]),
    }


def compare():
    doublets = _row("Four tied doublets, beside lmfit", "doublets", 5)
    return [[doublets, _row("2000 toys of about 1000 events, beside iminuit", "toys", 2)]]
