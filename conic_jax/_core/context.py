"""What JAX is doing on this thread."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array

from .aliases import PyTree
from .internals import convert_by_precision, is_transformed, varying

P = ParamSpec("P")
T = TypeVar("T")

# The settings that a `with` block can change for one thread.
_SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
    "debug_infs",
    "disable_jit",
    "log_compiles",
)
_checks: contextvars.ContextVar[Callable | None] = contextvars.ContextVar("checks", default=None)
_widened = contextvars.ContextVar("widened", default=False)


class NeedsFloat32(Exception):
    """The user's function would fail in a widened call, or would be another function there."""


def setting(name: str) -> object:
    """The value in this thread of the JAX option `jax_<name>`."""
    return getattr(jax.config, f"jax_{name}")


@contextlib.contextmanager
def widened() -> Iterator[None]:
    """Turn x64 on for the length of a call, for a caller who has it off."""
    convert_by_precision()
    token = _widened.set(True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _widened.reset(token)


def is_widened() -> bool:
    return _widened.get()


def callers_settings() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A context in which another thread has this one's JAX settings."""
    values = [(getattr(jax, name), setting(name)) for name in _SETTINGS]

    @contextlib.contextmanager
    def entered() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for setting, value in values:
                stack.enter_context(setting(value))
            yield

    return entered


@contextlib.contextmanager
def without_checks() -> Iterator[None]:
    """Turn `debug_nans` and `debug_infs` off, since a solver's own state holds both as marks."""
    checks = _checks.get() or setting("debug_nans") or setting("debug_infs")
    if not checks:
        yield
        return
    token = _checks.set(_checks.get() or callers_settings())
    try:
        with jax.debug_nans(False), jax.debug_infs(False):
            yield
    finally:
        _checks.reset(token)


def callers_checks() -> Callable[[], contextlib.AbstractContextManager[None]] | None:
    """A context with the checks that `without_checks` has put off, if there are any."""
    return _checks.get()


def is_staging() -> bool:
    """Whether JAX is recording operations, as under `jit`, and not running them."""
    return is_transformed() and isinstance(jax.device_put(np.False_), jax.core.Tracer)


def is_eager(inputs: PyTree) -> bool:
    """Whether no transformation is watching and one device holds all, so that Python may lead."""
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array) and (
            isinstance(leaf, jax.core.Tracer) or leaf.sharding.num_devices > 1
        ):
            return False
    return not setting("disable_jit") and not is_staging()


@jax.tree_util.register_static
class _TraceToken:
    """Compares by identity."""


@jax.jit
def _context() -> _TraceToken:
    return _TraceToken()


def tracing_context() -> object:
    """An object that is the same wherever `jax.jit` would reuse a trace."""
    with jax.log_compiles(False):  # Nothing is compiled.
        return _context.eval_shape()


def on_mesh(value: object) -> bool:
    """Whether this array's type names a mesh."""
    return not jax.typeof(value).sharding.mesh.empty


def vary(value: Array, axes: frozenset[str]) -> Array:
    """`value`, typed as differing along these axes."""
    missing = axes and axes - varying(value)
    return jax.lax.pcast(value, tuple(missing), to="varying") if missing else value


def on_present_mesh(value: jax.Array) -> jax.Array:
    """`value` with the mesh in its type, without which what is traced on it cannot be mapped."""
    if on_mesh(value) or not jax.sharding.get_abstract_mesh().explicit_axes:
        return value
    return jax.sharding.reshard(value, jax.sharding.PartitionSpec())


def leniently(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator for code that broadcasts and promotes as NumPy does, whatever JAX's flags."""

    @functools.wraps(function)
    def entered(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            np.errstate(all="ignore"),
        ):
            return function(*args, **kwargs)

    return entered
