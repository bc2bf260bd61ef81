"""How often a ready model with no start finds the best fit, beside lmfit with its own guesses."""

import argparse
import time
import warnings

import jax
import lmfit
import numpy as np

import conic_jax as cj
from conic_jax import models

POINTS = 80


def _peak(rng):
    return rng.uniform(0.05, 0.95), np.exp(rng.uniform(np.log(0.02), np.log(0.4)))


def _two_peaks(rng, u):
    """They are 1.5 to 3 of their mean width apart, and up to three times as high as each other."""
    widths, middle = rng.uniform(0.04, 0.09, 2), rng.uniform(0.35, 0.65)
    centres = middle + np.array([-0.5, 0.5]) * rng.uniform(1.5, 3) * widths.mean()
    heights = rng.permutation([1, rng.uniform(1 / 3, 1)])
    return heights @ np.exp(-(((u - centres[:, None]) / widths[:, None]) ** 2) / 2)


def _sine(rng, u):
    return np.sin(2 * np.pi * rng.uniform(1, 12) * u + rng.uniform(0, 2 * np.pi))


# For each kind: our model, lmfit's, and a random curve of height 1 over u from 0 to 1.
KINDS = {
    "gaussian": (
        models.gaussian,
        [lmfit.models.GaussianModel()],
        lambda rng, u: np.exp(-(((u - (p := _peak(rng))[0]) / p[1]) ** 2) / 2),
    ),
    "lorentzian": (
        models.lorentzian,
        [lmfit.models.LorentzianModel()],
        lambda rng, u: 1 / (1 + ((u - (p := _peak(rng))[0]) / p[1]) ** 2),
    ),
    "exponential": (
        models.exponential,
        [lmfit.models.ExponentialModel()],
        lambda rng, u: np.exp(-rng.uniform(1, 12) * (u if rng.random() < 0.75 else 1 - u)),
    ),
    "logistic": (
        models.logistic,
        [lmfit.models.StepModel(form="logistic")],
        lambda rng, u: 1 / (1 + np.exp(-(u - rng.uniform(0.2, 0.8)) / rng.uniform(0.015, 0.15))),
    ),
    "sine": (models.sine, [lmfit.models.SineModel()], _sine),
    "two peaks": (
        models.gaussian + models.gaussian,
        [lmfit.models.GaussianModel(prefix=v) for v in ("a", "b")],
        _two_peaks,
    ),
}


def draw(kind, rows, seed):
    """x, y and the true curves. Half of the rows are evenly spaced, and half at random."""
    rng, found = np.random.default_rng(seed), []
    for row in range(rows):
        u = np.sort(rng.uniform(0, 1, POINTS)) if row % 2 else np.linspace(0, 1, POINTS)
        x = 10 ** rng.uniform(-6, 6) * (u + rng.uniform(-3, 3))
        height = rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 6)
        true = height * (KINDS[kind][2](rng, u) + rng.uniform(-5, 5))
        found.append((x, true + height * rng.uniform(0.01, 0.1) * rng.normal(size=POINTS), true))
    return tuple(map(np.array, zip(*found, strict=True)))


def reached(chisqr, y, true):
    return np.asarray(chisqr) <= np.sum((y - true) ** 2, axis=1)


def _lmfits(parts, x, y):
    """Each part guesses from what the parts before it leave, beginning with the constant."""
    model, left = lmfit.models.ConstantModel(), y - np.median(y)
    start = model.make_params(c=np.median(y))
    try:
        with warnings.catch_warnings(action="ignore"):
            for part in parts:
                guess = part.guess(left, x=x)
                model, start, left = model + part, start + guess, left - part.eval(guess, x=x)
            return model.fit(y, start, x=x, max_nfev=2000).chisqr
    except (ValueError, TypeError):
        return np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--peer-rows", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print("Share of rows with a χ² at or below the true curve's. Each model has a constant too.")
    print(f"{'':14}{'ours':>8}{'lmfit':>8}{'succeed':>9}{'µs a row':>10}{'first, s':>10}")
    for kind, (model, parts, _) in KINDS.items():
        (x, y, true), seconds = draw(kind, options.rows, options.seed), []
        x, y = (v.astype(np.float32 if options.float32 else float) for v in (x, y))
        for _ in range(2):
            began = time.perf_counter()
            fits = jax.block_until_ready(cj.curve_fit_batch(model + models.constant, x, y))
            seconds.append(time.perf_counter() - began)
        some = slice(options.peer_rows)
        theirs = [_lmfits(parts, *row) for row in zip(x[some], y[some], strict=True)]
        print(
            f"{kind:14}{reached(fits.chisqr, y, true).mean():8.1%}"
            f"{reached(theirs, y[some], true[some]).mean():8.1%}{np.mean(fits.success):9.1%}"
            f"{1e6 * seconds[1] / options.rows:10.0f}{seconds[0]:10.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
