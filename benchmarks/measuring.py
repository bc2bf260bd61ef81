"""Timing, averaging and fresh processes, for all benchmarks."""

import concurrent.futures
import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.stats

# A row gives the text of a cell for each heading.
Table = list[dict[str, str]]


def timed(contestant: Callable) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(contestant())
    return time.perf_counter() - began, result


def best_times(contestants: dict, rounds: int) -> tuple[dict, dict]:
    """Each one's best warm time and its result. They take turns, so a busy moment slows all."""
    results = {name: timed(run)[1] for name, run in contestants.items()}
    times = [[timed(run)[0] for run in contestants.values()] for _ in range(rounds)]
    return dict(zip(contestants, np.min(times, axis=0), strict=True)), results


def complete(fit: Any) -> Any:
    """The fit, once its values, errors and verdicts are ready to be read."""
    jax.block_until_ready((fit.params, fit.stderr, fit.success))
    return fit


def peak_bytes() -> int:
    """This process's own peak. On Linux `ru_maxrss` would begin at the size of its parent."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["VmHWM"].split()[0])


def time_and_memory(solve: Callable, success: Callable) -> dict[str, str]:
    """The cells for one call of `solve(maxiter)`, after a call with no steps has compiled it."""
    timed(lambda: solve(0))
    seconds, result = timed(lambda: solve(1000))
    return {
        "Warm, s": rounded(seconds),
        "Peak memory, GB": f"{peak_bytes() / 1e9:.2f}",
        "Solved": f"{np.mean(np.asarray(success(result))):.2%}",
    }


def rounded(value: float, digits: int = 2) -> str:
    """So many significant digits, with no exponent."""
    return np.format_float_positional(float(value), digits, fractional=False, trim="-")


def digits_in_common(values: Any, reference: Any) -> float:
    return -np.log10(np.max(np.abs(np.asarray(values) / reference - 1)) + 1e-17)


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def with_interval(ratios: Sequence[float]) -> str:
    """The geometric mean of independent ratios, and its 95% interval."""
    logs = np.log(ratios)
    low, high = np.exp(
        scipy.stats.t.interval(0.95, len(logs) - 1, logs.mean(), scipy.stats.sem(logs))
    )
    return f"{np.exp(logs.mean()):.2f} ({low:.2f} to {high:.2f})"


def _start(x64: bool) -> None:
    jax.config.update("jax_enable_x64", x64)
    warnings.simplefilter("ignore")  # The peers warn of overflow and of their covariances.


def in_workers(function: Callable, *columns: Iterable, x64: bool = True, jobs: int = 0) -> list:
    """Map over new processes, one for each core unless `jobs` says otherwise."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(
        jobs or os.cpu_count(), context, _start, (x64,)
    ) as pool:
        return list(pool.map(function, *columns))


def in_a_fresh_process(function: Callable, *arguments: Any) -> Any:
    return in_workers(function, *([v] for v in arguments), jobs=1)[0]
