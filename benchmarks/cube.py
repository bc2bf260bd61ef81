"""A cube on disk that is larger than the memory that the process may use, fitted through Dask."""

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

from .measuring import peak_bytes

POINTS, CHUNK = 256, 128
# The bytes that each process may use. The cube is a quarter larger.
CAP = 2 * 10**9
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
    return peak_bytes(), int(os.environ["COMPILED"])


def fit(path, side):
    cube, began = xr.open_zarr(path, consolidated=False).cube, time.perf_counter()
    found = curve_fit(decay, cube, "time", [1, 1, 0]).sel(param="rate")
    found = found[["params", "stderr", "success"]].compute()
    covered = np.abs(found.params - true_rates(side)) < 1.96 * found.stderr
    return {
        "Fits": f"{side**2:,}",
        "Seconds": f"{time.perf_counter() - began:.0f}",
        "Succeed": f"{float(found.success.mean()):.2%}",
        "95% intervals cover": f"{float(covered.mean()):.1%}",
    }


def _row(scheduler, cells, processes):
    peak, compiled = np.max(list(processes), axis=0)
    each = {"Peak memory of a process, GB": f"{peak / 1e9:.1f}", "Compilations": int(compiled)}
    return {"Scheduler": scheduler, **cells, **each}


def beyond_memory():
    side = math.ceil((1.25 * CAP / T.nbytes) ** 0.5)
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))  # The workers inherit it.
    jax.config.update("jax_enable_x64", False)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        write(path := os.path.join(folder, "cube.zarr"), side)
        count_compilations()
        threads = _row("Dask's threads", fit(path, side), [costs()])
        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=2, **local))
        client = stack.enter_context(distributed.Client(cluster))
        client.run(count_compilations)
        return [[threads, _row("Two local workers", fit(path, side), client.run(costs).values())]]
