"""What the compiler for an H100 makes of batches of 2²⁰ members in float32. None is run.

It fails if a batch takes the wrong path, compiles for too long, or needs too much room.
"""

from . import chips  # isort: skip

import argparse
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import conic_jax as cj
from conic_jax._benchmark import fits

MEMBERS = 2**20
X = np.linspace(-4, 4, 32, dtype=np.float32)
BOUNDS = np.float32([0, 0, -1, -2]), np.float32([np.inf, 2.5, 1, 2])
# A kernel's batch may need so many times its data as scratch.
MOST_SCRATCH = 3


class Case(NamedTuple):
    """`solve(p0, y)` is to compile within so many CPU `seconds`."""

    solve: Callable
    parameters: int
    points: int
    seconds: float
    in_kernel: bool = True


def fitting(model, x=X, **options):
    def solve(p0, y):
        found = cj.curve_fit_batch(model, x, y, p0, **options)
        return found.params, found.stderr, found.success

    return solve


def minimising(**options):
    def solve(p0, y):
        def fun(p, y):
            return jnp.sum((fits.sigmoid(X, *p) - y) ** 2)

        found = cj.minimize_batch(fun, p0, y, **options)
        return found.x, found.fun, found.success

    return solve


def peaks(x, *p):
    return sum(p[k] * jnp.exp(-(((x - p[k + 1]) / p[k + 2]) ** 2)) for k in range(0, len(p), 3))


def blurred(x, *p):
    return jnp.fft.irfft(jnp.fft.rfft(fits.sigmoid(x, *p)) * np.exp(-np.arange(17, dtype="f") / 9))


PIXELS = np.indices((15, 15), np.float32).reshape(2, -1)
BALL = cj.Constraint(lambda p, y: p @ p, None, 9)
CASES = {
    "fit": Case(fitting(fits.sigmoid), 4, 32, 15),
    "bounded_fit": Case(fitting(fits.sigmoid, bounds=BOUNDS), 4, 32, 15),
    "poisson_spot": Case(fitting(fits.spot, PIXELS, loss="poisson"), 5, 225, 20),
    "minimize": Case(minimising(), 4, 32, 15),
    "bounded_minimize": Case(minimising(bounds=BOUNDS), 4, 32, 15),
    "24_parameters": Case(fitting(peaks), 24, 32, 45, False),
    "fft": Case(fitting(blurred), 4, 32, 45, False),
    "constraint": Case(minimising(constraints=BALL), 4, 32, 45, False),
}


def misses(name, case):
    began, shapes = chips.cpu_seconds(), [(MEMBERS, k) for k in (case.parameters, case.points)]
    program = chips.compile_for_h100(case.solve, *shapes)
    seconds, in_kernel = chips.cpu_seconds() - began, "mosaic_gpu" in program.as_text()
    scratch = program.memory_analysis().temp_size_in_bytes / (4 * MEMBERS * case.points)
    path = "kernel" if in_kernel else "plain"
    print(f"{name:18}{path:8}{seconds:5.0f} s   scratch {scratch:.1f} times the data", flush=True)
    if in_kernel != case.in_kernel:
        yield f"{name} takes the {path} path"
    if seconds > case.seconds:
        yield f"{name} compiles for over {case.seconds} s"
    if in_kernel and scratch > MOST_SCRATCH:
        yield f"{name} needs over {MOST_SCRATCH} times its data"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=f"any of: {' '.join(CASES)}")
    names = parser.parse_args().cases
    if unknown := set(names) - set(CASES):
        parser.error(f"unknown cases: {' '.join(unknown)}")
    return "\n".join(miss for name in names for miss in misses(name, CASES[name])) or 0


if __name__ == "__main__":
    sys.exit(main())
