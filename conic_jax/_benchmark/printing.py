"""Timing the races, and the table of their results."""

import importlib.metadata
import platform
import time
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from conic_jax import __version__
from conic_jax._core.aliases import PyTree
from conic_jax._run.batches.chunks import cpu_cores

from . import races

# An accelerator needs more members than a CPU to be busy.
_ACCELERATOR_SCALE = 32
_WARM_RUNS = 3
_TITLES = (
    "batch",
    "members",
    "solver",
    "path",
    "first call, s",
    "warm, ms",
    "solves a second",
    "solved",
    "time over ours",
)


def timed(run: races.Run) -> tuple[float, PyTree]:
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _rows(name: str, race: races.Race) -> Iterator[str]:
    """The runs take turns, so that a busy moment of the machine falls on all alike."""
    runs = [run for ways in race.field.values() for run in ways]
    first = {run: timed(run) for run in runs}
    times = [[timed(run)[0] for run in runs] for _ in range(_WARM_RUNS)]
    warm = dict(zip(runs, np.min(times, axis=0), strict=True))
    best = {solver: min(ways, key=warm.__getitem__) for solver, ways in race.field.items()}
    solved = race.judge([first[run][1] for run in best.values()])
    for (solver, run), flags in zip(best.items(), solved, strict=True):
        speed = f"{1e3 * warm[run]:.1f}", f"{race.size / warm[run]:,.0f}"
        outcome = f"{np.mean(flags):.2%}", f"{warm[run] / warm[best[races.OURS]]:.2f}"
        who = name, f"{race.size:,}", solver, races.path_of(solver, run)
        yield _row(*who, f"{first[run][0]:.1f}", *speed, *outcome)


def _setting(float64: bool) -> str:
    device = jax.devices()[0]
    place = device.device_kind
    if device.platform == "cpu":
        place = f"a CPU ({platform.machine()}, {cpu_cores()} cores)"
    versions = [f"conic_jax {__version__}", f"JAX {jax.__version__}"]
    for peer in "Optimistix", "Optax":
        try:
            versions.append(f"{peer} {importlib.metadata.version(peer)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"no {peer}")
    return f"On {place}, in float{64 if float64 else 32}, with {', '.join(versions)}."


def report(names: Sequence[str], scale: float | None, float64: bool) -> Iterator[str]:
    """The lines of a Markdown table, each as soon as it is known."""
    if unknown := [name for name in names if name not in races.BATCHES]:
        raise ValueError(
            f"There is no batch {unknown[0]!r}. Choose from {', '.join(races.BATCHES)}."
        )
    if scale is None:
        scale = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_SCALE
    if not 0 < scale < np.inf:
        raise ValueError(f"scale must be a positive number, not {scale}.")
    yield from (_setting(float64), "", _row(*_TITLES), _row(*["---"] * len(_TITLES)))
    for name in names or races.BATCHES:
        with jax.enable_x64(float64):
            rows = list(_rows(name, races.race(name, scale)))
        yield from rows
