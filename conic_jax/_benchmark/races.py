"""The contestants on each standard batch, and who judges them."""

import functools
import importlib.util
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._api.curve_fit import curve_fit_batch
from conic_jax._api.minimize_batch import minimize_batch
from conic_jax._core.aliases import PyTree
from conic_jax._core.platforms import Path, forcing

from . import fits, minimisations, peers

OURS, PLAIN, CAP = "conic_jax", "conic_jax, no kernel", 1000
BATCHES: dict[str, Callable[..., tuple]] = {**fits.BATCHES, **minimisations.BATCHES}
# A fit is solved if its χ² is within this fraction of the least that any contestant found.
_NEAR_BEST = 1e-4
# A peer gets the better of two ways through a batch: one by one, or in blocks of so many.
_CPU_BLOCKS, _ACCELERATOR_BLOCKS = (None, 64), (2**12, 2**16)

# Gives the solutions of a batch.
Run = Callable[[], PyTree]


class Race(NamedTuple):
    """Each contestant's ways to run. `judge` says which members their solutions solve."""

    size: int
    field: dict[str, list[Run]]
    judge: Callable[[list[PyTree]], list[np.ndarray]]


def _installed(peers: dict[str, Callable]) -> dict[str, Callable]:
    return {name: v for name, v in peers.items() if importlib.util.find_spec(name.lower())}


class _CompiledCall:
    """Our call under `jit`, on this path or on the device's own. Its first run compiles it."""

    def __init__(self, ours: Callable, inputs: tuple[Array, ...], path: Path | None) -> None:
        self._ours, self._inputs, self._path = ours, inputs, path

    @functools.cached_property
    def _program(self) -> jax.stages.Compiled:
        with forcing(self._path):
            return jax.jit(lambda *inputs: self._ours(*inputs)).lower(*self._inputs).compile()

    def __call__(self) -> PyTree:
        return self._program(*self._inputs)

    @property
    def taken(self) -> str:
        return "kernel" if "mosaic_gpu" in (self._program.as_text() or "") else "plain"


def path_of(solver: str, run: Run) -> str:
    """The path that our batch took. A peer has none."""
    return run.taken if isinstance(run, _CompiledCall) else "CPU" * (solver == OURS)


def _field(
    ours: Callable, rivals: dict[str, Callable], inputs: tuple[Array, ...], axes: tuple
) -> dict[str, list[Run]]:
    """On a CPU our call is eager, to use every core. Elsewhere `jit` keeps it on the device."""
    on_cpu = jax.default_backend() == "cpu"
    field: dict[str, list[Run]] = {OURS: [functools.partial(ours, *inputs)]}
    if not on_cpu:
        field = {
            OURS: [_CompiledCall(ours, inputs, None)],
            PLAIN: [_CompiledCall(ours, inputs, Path.PLAIN)],
        }
    for name, solve in _installed(rivals).items():
        blocks = _CPU_BLOCKS if on_cpu else _ACCELERATOR_BLOCKS
        field[name] = [
            functools.partial(jax.jit(peers.mapped(solve, axes, k)), *inputs) for k in blocks
        ]
    return field


def _fitting(model: Callable[..., Array], x: np.ndarray, y: np.ndarray, p0: np.ndarray) -> Race:
    def ours(p0: Array, x: Array, y: Array) -> tuple[Array, ...]:
        found = curve_fit_batch(model, x, y, p0)
        return found.params, found.stderr, found.success

    def judge(solutions: list[PyTree]) -> list[np.ndarray]:
        found = [fits.chisqr(model, x, y, jax.tree.leaves(v)[0]) for v in solutions]
        return [v <= (1 + _NEAR_BEST) * np.fmin.reduce(found) for v in found]

    rivals = {"Optimistix": lambda p0, args: peers.marquardt(model, args[0], args[1], p0)}
    inputs = tuple(map(jnp.asarray, (p0, x, y)))
    return Race(len(y), _field(ours, rivals, inputs, (0, None, 0)), judge)


def _minimising(
    fun: Callable[..., Array], x0: Array, args: tuple, in_axes: int | tuple, gtol: float
) -> Race:
    axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * (1 + len(args))
    gtol = gtol if x0.dtype == jnp.float64 else gtol**0.5

    def ours(x0: Array, *args: Array) -> Array:
        return minimize_batch(fun, x0, args, in_axes=axes, gtol=gtol, maxiter=CAP).x

    def theirs(peer: Callable, x0: Array, args: tuple) -> Array:
        return peer(fun, x0, args, gtol, CAP)[0]

    def judge(solutions: list[PyTree]) -> list[np.ndarray]:
        gradients = jax.jit(jax.vmap(jax.grad(fun), axes))
        # The margin is for the rounding of g, which another program takes in another order.
        return [np.linalg.norm(gradients(x, *args), axis=1) <= 1.1 * gtol for x in solutions]

    both = {"Optimistix": peers.optimistix_bfgs, "Optax": peers.optax_lbfgs}
    rivals: dict[str, Callable] = {
        name: functools.partial(theirs, peer) for name, peer in both.items()
    }
    return Race(len(x0), _field(ours, rivals, (x0, *args), axes), judge)


def race(name: str, scale: float) -> Race:
    """The race on this batch, with `scale` times its standard number of members."""
    make = BATCHES[name]
    size = max(round(scale * inspect.signature(make).parameters["size"].default), 1)
    return (_fitting if name in fits.BATCHES else _minimising)(*make(size=size))
