"""How often a ready model with no start finds the best fit, beside lmfit with its own guesses."""

import warnings

import lmfit
import numpy as np

import conic_jax as cj
from conic_jax import models

from .measuring import rounded, timed

POINTS, ROWS, PEER_ROWS, SEED = 80, 1000, 200, 2026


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


def _row(kind):
    (model, parts, _), (x, y, true) = KINDS[kind], draw(kind, ROWS, SEED)
    (first, _), (warm, fits) = (
        timed(lambda: cj.curve_fit_batch(model + models.constant, x, y)) for _ in range(2)
    )
    some = slice(PEER_ROWS)
    theirs = [_lmfits(parts, *row) for row in zip(x[some], y[some], strict=True)]
    return {
        "Curve": kind.capitalize(),
        f"Ours, of {ROWS}": f"{reached(fits.chisqr, y, true).mean():.1%}",
        f"lmfit, of {PEER_ROWS}": f"{reached(theirs, y[some], true[some]).mean():.1%}",
        "Our µs a row": rounded(1e6 * warm / ROWS),
        "Our first call, s": rounded(first),
    }


def compare():
    return [list(map(_row, KINDS))]
