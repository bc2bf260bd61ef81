"""What the compilers for an H100 and a TPU v5e make of a batch. It fails past a limit.

The batches have 2²⁰ members of 32 points and 4 parameters, in float32. None runs on either chip.
"""

from . import chips  # isort: skip

import argparse
import collections
import concurrent.futures
import functools
import multiprocessing
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import conic_jax as cj
from conic_jax._batch import lockstep, rounds
from conic_jax._benchmark import fits

from . import kernels

MEMBERS, POINTS, PARAMETERS = 2**20, 32, 4
X = np.linspace(-4, 4, POINTS, dtype=np.float32)
BOUNDS = np.float32([0, 0, -1, -2]), np.float32([np.inf, 2.5, 1, 2])
# The limits: on a pass of the widest rounds, on scratch over the data, and on the modelled speed.
MOST_KERNELS = {"curve_fit_batch": 12, "minimize_batch": 24, "with bounds": 36}
LEAST_WRITTEN, MOST_SCRATCH, LEAST_FITS_A_SECOND = 32e6, 5, 4e6
# The model's assumptions: seconds for a launch and for a test by the host, and bytes a second. It
# takes each byte that is written to be read once.
LAUNCH, HOST_TEST, BANDWIDTH = 2.5e-6, 10e-6, 2e12


def ringing(t, height, rate, frequency, phase):
    return height * jnp.exp(-rate * t) * jnp.cos(frequency * t + phase)


MODELS = {"sigmoid": fits.sigmoid, "ringing": ringing}


def batch(call, model, p0, y, **options):
    if call == "curve_fit_batch":
        found = cj.curve_fit_batch(model, X, y, p0, **options)
        return found.params, found.stderr, found.success
    bounds = BOUNDS if call == "with bounds" else None
    found = cj.minimize_batch(lambda p, y: jnp.sum((model(X, *p) - y) ** 2), p0, y, bounds=bounds)
    return found.x, found.fun, found.success


def compiled(chip, call, model):
    """The program's blocks, its scratch over its data, and the seconds that it took to compile."""
    began, function = time.perf_counter(), functools.partial(batch, call, MODELS[model])
    program = chips.compile_for(chip, function, (MEMBERS, PARAMETERS), (MEMBERS, POINTS))
    scratch = program.memory_analysis().temp_size_in_bytes / (4 * MEMBERS * POINTS)
    return kernels.read(program.as_text()), scratch, time.perf_counter() - began


def counted_trips():
    """Run the rounds on `sigmoids` on the CPU, and count each loop's entries and trips."""
    entries, trips, repeat = collections.Counter(), collections.Counter(), lockstep.repeat

    def counting(name, going, body, lanes):
        def note(counter):
            jax.debug.callback(lambda key=f"{name}_{lanes.row.size}": counter.update([key]))

        note(entries)
        return repeat(name, going, lambda now: note(trips) or body(now), lanes)

    model, _, y, p0 = fits.sigmoids(MEMBERS)
    fit = jax.jit(functools.partial(batch, "curve_fit_batch", model, schedule="rounds"))
    with (
        mock.patch.object(lockstep, "repeat", counting),
        mock.patch.object(rounds, "repeat", counting),
    ):
        jax.block_until_ready(fit(np.float32(p0), np.float32(y)))
    jax.effects_barrier()
    return entries, trips


def modelled_seconds(block, entries, trips, entered=1):
    """By the name of each loop. All else goes under the empty name."""
    if block.trips is not None:
        runs, tests = entered * block.trips, 0
    else:  # The loop over blocks of members enters its first inner loop once on each trip.
        name = block.name or block.inner[0].name
        runs = (trips if block.name else entries)[name]
        assert runs, f"The CPU never ran a loop {name!r}."
        tests = runs + entered
    seconds = runs * (block.kernels * LAUNCH + 2 * block.written / BANDWIDTH) + tests * HOST_TEST
    total = collections.Counter({block.name: seconds})
    for inner in block.inner:
        part = modelled_seconds(inner, entries, trips, runs)
        if block.name:  # A counted loop is part of its pass.
            part[block.name] += part.pop("", 0)
        total.update(part)
    return total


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


def check_time(program, entries, trips):
    seconds = modelled_seconds(program, entries, trips)
    rate = MEMBERS / seconds.total()
    print(f"\nModelled for the H100, not timed: {rate / 1e6:.1f} million sigmoids a second")
    for name, part in seconds.items():
        passes = f"{trips[name]} trips" if name else ""
        print(f"    {name or 'the rest':18}{passes:>10}{1e3 * part:7.1f} ms")
    if rate < LEAST_FITS_A_SECOND:
        yield f"The model gives only {rate / 1e6:.1f} million fits a second"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS, help=f"any of: {' '.join(MODELS)}")
    parser.add_argument("--gpu-only", action="store_true", help="where libtpu is not installed")
    given = parser.parse_args()
    models, targets = given.models, ["H100"] if given.gpu_only else chips.CHIPS
    if unknown := set(models) - set(MODELS):
        parser.error(f"unknown models: {' '.join(unknown)}")
    print(f"JAX {jax.__version__}. A loop is named by its passes and its lanes.")
    # Only one process may load libtpu.
    context, misses = multiprocessing.get_context("spawn"), []
    pools = {chip: concurrent.futures.ProcessPoolExecutor(1, context) for chip in targets}
    cases = [(chip, call, model) for model in models for call in MOST_KERNELS for chip in pools]
    jobs = {case: pools[case[0]].submit(compiled, *case) for case in cases}
    counts = pools["H100"].submit(counted_trips) if "sigmoid" in models else None
    for (chip, call, model), job in jobs.items():
        (program, scratch, seconds), title = job.result(), f"{chip}, {model}, {call}"
        print(f"{title}: scratch {scratch:.1f} times the data, compiled in {seconds:.0f} s")
        if scratch > MOST_SCRATCH:
            misses.append(f"{title}: scratch is over {MOST_SCRATCH} times the data")
        if chip == "H100":
            misses += [f"{title}: {miss}" for miss in check_passes(call, program)]
        sys.stdout.flush()
    if counts is not None:
        misses += check_time(
            jobs["H100", "curve_fit_batch", "sigmoid"].result()[0], *counts.result()
        )
    return "\n".join(misses) or 0


if __name__ == "__main__":
    sys.exit(main())
