"""Readers for two public collections of fits, which are not part of this repository.

The data folder holds `nist/<Name>.dat`, the 27 nonlinear regressions of NIST's Statistical
Reference Datasets, and `ctrp/dose_responses_40.0.tsv`: see docs/reference/benchmarks.md for both.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


def _saturation(x, a, k):
    return a * (1 - exp(-k * x))


def _chwirut(x, a, b, c):
    return exp(-a * x) / (b + c * x)


def _gauss(x, a, k, h1, c1, w1, h2, c2, w2):
    return a * exp(-k * x) + h1 * exp(-(((x - c1) / w1) ** 2)) + h2 * exp(-(((x - c2) / w2) ** 2))


def _lanczos(x, a1, k1, a2, k2, a3, k3):
    return a1 * exp(-k1 * x) + a2 * exp(-k2 * x) + a3 * exp(-k3 * x)


def _cubics(x, a, b, c, d, e, f, g):
    return (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3)


def _enso(x, level, c1, s1, p2, c2, s2, p3, c3, s3):
    cycles = (12, c1, s1), (p2, c2, s2), (p3, c3, s3)
    return level + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _enso,
    "Eckerle4": lambda x, a, w, c: a / w * exp(-0.5 * ((x - c) / w) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubics,
    "Kirby2": lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1a": _saturation,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
    "Thurber": _cubics,
}


class Certified(NamedTuple):
    name: str
    model: object
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    parameters: np.ndarray
    stderr: np.ndarray


def _folder():
    return Path(os.environ["BENCHMARK_DATA"])


def nist():

    for name, model in MODELS.items():
        lines = (_folder() / "nist" / f"{name}.dat").read_text().splitlines()
        table = np.array(
            [line.split("=")[1].split() for line in lines[38:52] if re.match(r"\s*b\d+ *=", line)],
            float,
        ).T
        y, *x = np.array([line.split() for line in lines[60:] if line.strip()], float).T
        yield Certified(
            name,
            model,
            np.squeeze(x),
            np.log(y) if name == "Nelson" else y,
            table[:2],
            table[2],
            table[3],
        )


def ctrp():
    """(model, x, y, p0, bounds). y has NaN for missing values, and x is log₁₀ of the molar dose."""
    micromolar = [
        1.2e-6,
        0.0012,
        0.0024,
        0.0049,
        0.0097,
        0.019,
        0.039,
        0.078,
        0.16,
        0.31,
        0.62,
        1.2,
        2.5,
        5,
        10,
        20,
        40,
    ]
    y = np.genfromtxt(
        _folder() / "ctrp" / "dose_responses_40.0.tsv",
        delimiter="\t",
        skip_header=1,
        usecols=range(1, 18),
        comments=None,
    )

    def model(x, potency, slope, front, back, sigmoid=jax.nn.sigmoid):
        return back + (front - back) * sigmoid(-np.log(10) * slope * (x + potency))

    bounds = np.array([2.4, 0.01, 1e-4, 1e-4]), np.array([11.0, 10, 1e6, 1e6])
    return model, np.log10(micromolar) - 6, y, np.array([5.5, 1, 1, 0.5]), bounds
