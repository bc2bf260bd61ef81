"""The path that a batch takes on each platform, which is chosen when its program is lowered."""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax import Array, lax

from .aliases import PyTree
from .context import callers_settings, on_mesh
from .internals import ClosedJaxpr, jaxpr_as_fun, new_primitive

T = TypeVar("T")
Flat = Callable[..., list[Array]]


@jax.tree_util.register_static
class Path(enum.Enum):
    """The ways to run a batch. A kernel that cannot be made gives way to the plain path."""

    CPU = enum.auto()
    PLAIN = enum.auto()
    KERNEL = enum.auto()
    INTERPRETED = enum.auto()  # The kernel, in Pallas's interpreter.


_forced: contextvars.ContextVar[Path | None] = contextvars.ContextVar("forced", default=None)


@contextlib.contextmanager
def forcing(path: Path | None) -> Iterator[None]:
    """For tests and benchmarks: the batches that are called inside take this path on any device."""
    token = _forced.set(path)
    try:
        yield
    finally:
        _forced.reset(token)


def forced() -> Path | None:
    return _forced.get()


def path_on(device: jax.Device | None) -> Path:
    """The path that an eager batch takes on this device."""
    device = device or jax.devices()[0]
    other = Path.KERNEL if "cuda" in device.client.platform_version.lower() else Path.PLAIN
    return forced() or (Path.CPU if device.platform == "cpu" else other)


def by_platform(run: Callable[..., T], path: Path | None, *operands: PyTree) -> T:
    """`run(path, *operands)`. Unless the `path` is given, it is that of the lowering's platform.

    Unlike with `lax.platform_dependent`, an accelerator's path is traced only for a program that
    needs it. `run` must not close over traced values, and cannot be differentiated.
    """
    if path is not None:
        return run(path, *operands)
    cpu, plain = (functools.partial(run, v) for v in (Path.CPU, Path.PLAIN))
    arrays, treedef = jax.tree.flatten(operands)
    if any(map(on_mesh, arrays)):  # Their types hold only inside the caller's context.
        return lax.platform_dependent(*operands, cpu=cpu, default=plain)
    closed, shapes = jax.make_jaxpr(cpu, return_shape=True)(*operands)
    if closed.effects:
        return lax.platform_dependent(*operands, cpu=cpu, default=plain)
    settings = callers_settings()

    def later(path: Path, *arrays: Array) -> list[Array]:
        with settings():
            return jax.tree.leaves(run(path, *jax.tree.unflatten(treedef, arrays)))

    return jax.tree.unflatten(jax.tree.structure(shapes), _chosen(*arrays, cpu=closed, other=later))


def _batched(
    arrays: list[Array], axes: list, cpu: ClosedJaxpr, other: Flat
) -> tuple[list[Array], list[int]]:
    def mapped(path: Path, *arrays: Array) -> list[Array]:
        # A kernel has its lanes already, and takes no others.
        run = jaxpr_as_fun(cpu) if path is Path.CPU else functools.partial(other, Path.PLAIN)
        return jax.vmap(run, tuple(axes))(*arrays)

    outputs = by_platform(mapped, None, *arrays)
    return outputs, [0] * len(outputs)


def _on(path: Path, *arrays: Array, cpu: ClosedJaxpr, other: Flat) -> list[Array]:
    return jaxpr_as_fun(cpu)(*arrays) if path is Path.CPU else other(path, *arrays)


_PATHS = {"cpu": Path.CPU, "cuda": Path.KERNEL, None: Path.PLAIN}
_chosen = new_primitive(
    "by_platform",
    {platform: functools.partial(_on, path) for platform, path in _PATHS.items()},
    lambda *_, cpu, other: cpu.out_avals,
    _batched,
)
