"""What the compiler for an H100 makes of a batch. It fails past a limit.

The batches have 2²⁰ members of 32 points and 4 parameters, in float32. None is run.
"""

from . import chips  # isort: skip

import argparse
import functools
import itertools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import conic_jax as cj
from conic_jax._benchmark import fits

from . import kernels

MEMBERS, POINTS, PARAMETERS = 2**20, 32, 4
X = np.linspace(-4, 4, POINTS, dtype=np.float32)
BOUNDS = np.float32([0, 0, -1, -2]), np.float32([np.inf, 2.5, 1, 2])
# The limits: on a pass of the widest rounds, and on scratch over the data.
MOST_KERNELS = {"curve_fit_batch": 12, "minimize_batch": 24, "with bounds": 36}
LEAST_WRITTEN, MOST_SCRATCH = 32e6, 5


def ringing(t, height, rate, frequency, phase):
    return height * jnp.exp(-rate * t) * jnp.cos(frequency * t + phase)


MODELS = {"sigmoid": fits.sigmoid, "ringing": ringing}


def batch(call, model, p0, y):
    if call == "curve_fit_batch":
        found = cj.curve_fit_batch(model, X, y, p0)
        return found.params, found.stderr, found.success
    bounds = BOUNDS if call == "with bounds" else None
    found = cj.minimize_batch(lambda p, y: jnp.sum((model(X, *p) - y) ** 2), p0, y, bounds=bounds)
    return found.x, found.fun, found.success


def compiled(call, model):
    """The program's blocks, its scratch over its data, and the seconds that it took to compile."""
    began, function = time.perf_counter(), functools.partial(batch, call, MODELS[model])
    program = chips.compile_for_h100(function, (MEMBERS, PARAMETERS), (MEMBERS, POINTS))
    scratch = program.memory_analysis().temp_size_in_bytes / (4 * MEMBERS * POINTS)
    return kernels.read(program.as_text()), scratch, time.perf_counter() - began


def _width(loop):
    return int(loop.name.rpartition("_")[2])


def check_passes(call, program):
    """Print the passes, and give what they miss."""
    loops = [v for v in program.walk() if v.name and not v.name.startswith("turns")]
    widest = max(map(_width, loops))
    for loop in loops:
        launches, written = loop.total("kernels"), loop.total("written")
        print(f"    {loop.name:18}{launches:4} kernels{written / 1e6:7.0f} MB")
        if loop.inner_tests or loop.total("library_calls"):
            yield f"{loop.name} holds a test by the host or a library call"
        if _width(loop) == widest and launches > MOST_KERNELS[call]:
            yield f"{loop.name} has {launches} kernels, over {MOST_KERNELS[call]}"
        if _width(loop) == widest and written < LEAST_WRITTEN:
            yield f"{loop.name} writes only {written / 1e6:.0f} MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS, help=f"any of: {' '.join(MODELS)}")
    models, misses = parser.parse_args().models, []
    if unknown := set(models) - set(MODELS):
        parser.error(f"unknown models: {' '.join(unknown)}")
    print(f"JAX {jax.__version__}. A loop is named by its passes and its lanes.")
    for model, call in itertools.product(models, MOST_KERNELS):
        (program, scratch, seconds), title = compiled(call, model), f"{model}, {call}"
        print(f"{title}: scratch {scratch:.1f} times the data, compiled in {seconds:.0f} s")
        if scratch > MOST_SCRATCH:
            misses.append(f"{title}: scratch is over {MOST_SCRATCH} times the data")
        misses += [f"{title}: {miss}" for miss in check_passes(call, program)]
        sys.stdout.flush()
    return "\n".join(misses) or 0


if __name__ == "__main__":
    sys.exit(main())
