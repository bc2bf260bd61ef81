"""A cube on disk that is larger than the memory that the process may use, fitted through Dask."""

import argparse
import contextlib
import math
import os
import resource
import tempfile
import time

import dask
import dask.array
import distributed
import jax
import numpy as np
import xarray as xr

from conic_jax.adapters.xarray import curve_fit

POINTS, CHUNK = 256, 128
T = np.linspace(0, 4, POINTS, dtype=np.float32)


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


def true_rates(side):
    return (1 + np.linspace(0, 1, side)[:, None] * np.linspace(0, 1, side)).astype(np.float32)


def write(path, side):
    rates = dask.array.from_array(true_rates(side), CHUNK)[..., None]
    shape, chunks = (side, side, POINTS), (CHUNK, CHUNK, POINTS)
    noise = dask.array.random.default_rng(0).standard_normal(shape, chunks=chunks, dtype=np.float32)
    cube = xr.DataArray(decay(T, 2, rates, 0.5) + noise / 20, {"time": T}, ("y", "x", "time"))
    plain = {"cube": {"compressors": None}}
    cube.to_dataset(name="cube").to_zarr(path, encoding=plain, consolidated=False)


def count_compilations():
    """From now on, in this process."""

    def heard(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            os.environ["COMPILED"] = str(int(os.environ["COMPILED"]) + 1)

    os.environ["COMPILED"] = "0"
    jax.monitoring.register_event_duration_secs_listener(heard)


def costs():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return f"{os.environ['COMPILED']} compilations and {peak / 1e9:.2f} GB at most"


def fit(path, side):
    cube, began = xr.open_zarr(path, consolidated=False).cube, time.perf_counter()
    found = curve_fit(decay, cube, "time", [1, 1, 0]).sel(param="rate")
    found = found[["params", "stderr", "success"]].compute()
    covered = np.abs(found.params - true_rates(side)) < 1.96 * found.stderr
    return (
        f"{side**2:,} fits in {math.prod(cube.data.numblocks)} chunks took "
        f"{time.perf_counter() - began:.0f} s. {float(found.success.mean()):.2%} succeed, and "
        f"95% intervals cover {float(covered.mean()):.1%} of the rates"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=2.0, help="GB for each process (Linux)")
    cap = int(parser.parse_args().cap * 1e9)
    side = math.ceil((1.25 * cap / T.nbytes) ** 0.5)
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))  # The workers inherit it.
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        write(path := os.path.join(folder, "cube.zarr"), side)
        print(f"The cube has {side**2 * T.nbytes / 1e9:.1f} GB, and a process {cap / 1e9:.1f} GB")
        count_compilations()
        print(f"Threads: {fit(path, side)}\n  {costs()}", flush=True)
        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=2, **local))
        client = stack.enter_context(distributed.Client(cluster))
        client.run(count_compilations)
        print(f"Two workers: {fit(path, side)}", *client.run(costs).values(), sep="\n  ")


if __name__ == "__main__":
    main()
