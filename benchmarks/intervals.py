"""Errors and profile intervals beside iminuit's HESSE and MINOS, and their coverage."""

from collections.abc import Callable
from typing import NamedTuple

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import conic_jax as cj

from .measuring import best_times, rounded, timed

LEVEL = 0.95


class Likelihood(NamedTuple):
    """`draw(rng, fits)` gives one sample a row."""

    nll: Callable
    truth: np.ndarray
    lower: np.ndarray
    draw: Callable

    @property
    def bounds(self):
        return self.lower, np.full(len(self.lower), np.inf)


def _normal(p, sample):
    return jnp.sum(jnp.log(p[1]) + ((sample - p[0]) / p[1]) ** 2 / 2)


def _gamma(p, sample):
    logs = p[0] * jnp.log(p[1]) + (p[0] - 1) * jnp.log(sample) - p[1] * sample - gammaln(p[0])
    return -jnp.sum(logs)


def _weibull(p, sample):
    logs = jnp.log(sample / p[1])
    return jnp.sum(jnp.exp(p[0] * logs) - p[0] * logs - jnp.log(p[0]))


def _lifetime(p, sample):
    return jnp.sum(jnp.log(p[0]) + sample / p[0])


X = np.linspace(-2, 2, 40)


def _logistic(p, outcomes):
    logits = p[0] + p[1] * X
    return jnp.sum(jnp.logaddexp(0, logits) - outcomes * logits)


def _spectrum(p):
    return p[0] * jnp.exp(-(X**2) / 0.18) + p[1] * jnp.exp(-p[2] * X)


def _counts(p, counts):
    return jnp.sum(_spectrum(p) - counts * jnp.log(_spectrum(p)))


def _likelihood(nll, truth, lower, draw):
    return Likelihood(nll, np.array(truth, float), np.array(lower, float), draw)


FREE, POSITIVE = -np.inf, 1e-6
LIKELIHOODS = {
    "normal, 10 points": _likelihood(
        _normal, [1, 2], [FREE, POSITIVE], lambda rng, k: rng.normal(1, 2, (k, 10))
    ),
    "gamma, 20 points": _likelihood(
        _gamma, [3, 2], [POSITIVE] * 2, lambda rng, k: rng.gamma(3, 0.5, (k, 20))
    ),
    "Weibull, 15 points": _likelihood(
        _weibull, [1.5, 2], [POSITIVE] * 2, lambda rng, k: 2 * rng.weibull(1.5, (k, 15))
    ),
    "lifetime, 3 points (skewed)": _likelihood(
        _lifetime, [2], [POSITIVE], lambda rng, k: rng.exponential(2, (k, 3))
    ),
    "logistic, 40 points": _likelihood(
        _logistic, [0.3, 1], [FREE] * 2, lambda rng, k: 1.0 * (rng.logistic(size=(k, 40)) < 0.3 + X)
    ),
    "weak peak (bound)": _likelihood(
        _counts,
        [2.5, 8, 0.4],
        [0, POSITIVE, FREE],
        lambda rng, k: 1.0 * rng.poisson(_spectrum([2.5, 8, 0.4]), (k, 40)),
    ),
}


def ours(likelihood):
    """A function from samples to estimates, errors, lower ends and upper ends."""
    nll, bounds = likelihood.nll, likelihood.bounds

    def infer(x, sample):
        errors = cj.uncertainty(nll, x, sample, bounds=bounds)
        return x, errors.stderr, *cj.profile_intervals(nll, x, sample, LEVEL, bounds=bounds)

    infer = jax.jit(jax.vmap(infer))

    def run(samples):
        fits = cj.minimize_batch(nll, likelihood.truth, samples, in_axes=(None, 0), bounds=bounds)
        return infer(fits.x, samples)

    return run


def minuit(likelihood, careful=False):
    """The same by a loop over iminuit, with the objective and its gradient compiled.

    Minuit maps a bounded parameter to a free one, which distorts HESSE's errors. A `careful` run
    repeats HESSE without the bounds, at a tighter minimum.
    """
    nll, gradient = jax.jit(likelihood.nll), jax.jit(jax.grad(likelihood.nll))

    def infer(sample):
        sample = jnp.asarray(sample)
        fit = iminuit.Minuit(
            lambda p: float(nll(p, sample)),
            likelihood.truth,
            grad=lambda p: np.asarray(gradient(p, sample)),
        )
        fit.errordef, fit.limits = 0.5, list(zip(*likelihood.bounds, strict=True))
        fit.tol = 1e-4 if careful else None
        fit.migrad().hesse()
        x, errors = np.array(fit.values), np.array(fit.errors)
        if not fit.valid:
            return np.full((4, len(x)), np.nan)
        ends = fit.minos(cl=LEVEL).merrors.values()
        lower, upper = np.array(
            [(e.lower, e.upper) if e.is_valid else (np.nan,) * 2 for e in ends]
        ).T
        if careful:
            for name in fit.parameters:
                fit.limits[name] = None
            errors = np.array(fit.hesse().errors)
        return x, errors, x + lower, x + upper

    return lambda samples: np.array(list(map(infer, samples))).swapaxes(0, 1)


def _against_minuit(likelihood, run, fits=1000):
    samples, rival = likelihood.draw(np.random.default_rng(0), fits), minuit(likelihood)
    rival(samples[:1])
    seconds = timed(lambda: rival(samples))[0]
    _, their_errors, *their_ends = minuit(likelihood, careful=True)(samples)
    times, found = best_times({"ours": lambda: run(samples)}, rounds=5)
    x, errors, *ends = map(np.asarray, found["ours"])
    lengths = np.maximum(np.abs(np.array(ends) - x), errors / 10)
    return {
        "Within 1% of HESSE": f"{np.mean(np.abs(their_errors / errors - 1) < 0.01):.1%}",
        "Of MINOS": f"{np.mean(np.abs(np.array(their_ends) - ends) < 0.01 * lengths):.1%}",
        "Speed over iminuit": rounded(seconds / times["ours"]),
    }


def _coverage(likelihood, run, fits=20_000):
    """The coverage of the parameter that is covered worst."""
    samples, truth = likelihood.draw(np.random.default_rng(1), fits), likelihood.truth
    x, errors, lower, upper = map(np.asarray, run(samples))
    profile = np.mean((lower <= truth) & (truth <= upper), axis=0)
    plain = np.mean(np.abs(x - truth) <= 1.96 * errors, axis=0)
    return {"Profiles cover": f"{profile.min():.1%}", "± 1.96 errors cover": f"{plain.min():.1%}"}


def compare():
    def row(name, likelihood):
        run = ours(likelihood)
        cells = _against_minuit(likelihood, run) | _coverage(likelihood, run)
        return {"Likelihood": name[0].upper() + name[1:], **cells}

    return [[row(*item) for item in LIKELIHOODS.items()]]
