"""Errors and profile intervals beside iminuit's HESSE and MINOS, and their coverage."""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import conic_jax as cj

from .speed import timed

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


def against_minuit(fits=1000):
    print(f"{fits} fits each, with errors and {LEVEL:.0%} intervals. Differences from iminuit are")
    print("relative to the error or to the side's length: the median, and the share within 1%.")
    for name, likelihood in LIKELIHOODS.items():
        samples = likelihood.draw(np.random.default_rng(0), fits)
        run, rival = ours(likelihood), minuit(likelihood)
        rival(samples[:1])
        began = time.perf_counter()
        rival(samples)
        seconds = time.perf_counter() - began
        _, their_errors, *their_ends = minuit(likelihood, careful=True)(samples)
        x, errors, *ends = map(np.asarray, run(samples))
        best = min(timed(lambda run=run, samples=samples: run(samples))[0] for _ in range(5))
        gaps = {"HESSE": np.abs(their_errors / errors - 1)}
        lengths = np.maximum(np.abs(np.array(ends) - x), errors / 10)
        gaps["MINOS"] = np.abs(np.array(their_ends) - ends) / lengths
        cells = (f"{k} {np.nanmedian(v):.0e} {np.mean(v < 0.01):6.1%}" for k, v in gaps.items())
        speed = f"{best:.3f} s against {seconds:.1f} s: {seconds / best:.0f}x"
        print(f"  {name:28}{'   '.join(cells)}   {speed}")


def coverage(fits=20_000):
    print(f"Coverage of {LEVEL:.0%} intervals on {fits:,} samples, ± 0.2%: profile / ±1.96 errors")
    for name, likelihood in LIKELIHOODS.items():
        samples, truth = likelihood.draw(np.random.default_rng(1), fits), likelihood.truth
        x, errors, lower, upper = map(np.asarray, ours(likelihood)(samples))
        profile = np.mean((lower <= truth) & (truth <= upper), axis=0)
        plain = np.mean(np.abs(x - truth) <= 1.96 * errors, axis=0)
        cells = (f"{p:.1%} / {q:.1%}" for p, q in zip(profile, plain, strict=True))
        print(f"  {name:28}{'   '.join(cells)}")


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, iminuit {iminuit.__version__}")
    against_minuit()
    coverage()


if __name__ == "__main__":
    main()
