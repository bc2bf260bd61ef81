"""Tracing the user's functions again only when what they read has changed.

A call has two stages. The first traces `fun` to an `Objective`. It is cached only when everything
but its arrays is a value that cannot change, or a function whose reads can all be seen. The second
compiles the solver, and is looked up by what the objective computes, so that a new trace of the
same thing compiles nothing.
"""

import dataclasses
import enum
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.trees import is_data
from .._problem.closures import Fingerprint, fingerprint_of
from .._problem.program import Program

T = TypeVar("T")

_VALUES = (bool, int, str, bytes, enum.Enum, np.dtype, type(Ellipsis), range)
_FUNCTIONS = (
    type(jax.jit(abs)),
    jax.custom_jvp,
    jax.custom_vjp,
    type(jnp.float32),
    jnp.ufunc,
    functools.partial,
)
# These passes only optimise, and in a tiny loop gain less than they cost. XLA skips a name that it
# does not know.
_SPARED = (
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
    "simplify-while-loops",
    "cpu-parallel-task-assigner",
)
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": ",".join(_SPARED)}
_CAPACITY = 256
_tracers: dict[Hashable, tuple[Any, list[Any]]] = {}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Place:
    """Tells what `jit` has traced for these types. JAX's caches keep it, so it holds no data."""

    index: int


def _is_function(leaf: object) -> bool:
    return inspect.isfunction(leaf) or isinstance(leaf, _FUNCTIONS)


def is_settled(leaf: object) -> bool:
    """Whether a trace made with this leaf may be cached."""
    return _is_function(leaf) or isinstance(leaf, _VALUES) or is_data(leaf)


def traced(trace: Callable[..., T], arguments: tuple, cached: bool = True) -> T:
    """`trace(*arguments)`, run on the types of their arrays. It must not return any of those."""
    leaves, treedef = jax.tree.flatten(arguments)
    arrays: list[object] = []
    names: list[Any] = []
    fingerprints: dict[int, Fingerprint] = {}
    for leaf in leaves:
        if is_data(leaf):
            arrays.append(leaf)
            names.append(None)
        else:
            cached = cached and is_settled(leaf)
            if cached and _is_function(leaf) and id(leaf) not in fingerprints:
                fingerprints[id(leaf)] = fingerprint = fingerprint_of(leaf)
                cached = fingerprint.whole
            names.append(
                id(fingerprints[id(leaf)]) if id(leaf) in fingerprints else (type(leaf), leaf)
            )
    key = (trace, treedef, *names) if cached else None
    if known := _tracers.get(key):
        return known[1][known[0].eval_shape(arrays).index]

    def hold(leaf: object) -> Callable[[], object]:
        return weakref.ref(leaf) if cached and _is_function(leaf) else lambda: leaf

    held = [None if is_data(leaf) else hold(leaf) for leaf in leaves]
    # A fingerprint ends with its function, or when that changes, and takes this trace with it.
    forget = functools.partial(_tracers.pop, key)
    versions = {
        place: weakref.ref(fingerprint, forget)
        for place, fingerprint in fingerprints.items()
        if cached
    }

    results: list[T] = []

    def objective(arrays: list[Array]) -> _Place:
        given = iter(arrays)
        filled = [next(given) if get is None else get() for get in held]
        found = trace(*jax.tree.unflatten(treedef, filled))
        for leaf in filled:
            if id(leaf) in versions and (fingerprint := versions[id(leaf)]()) is not None:
                fingerprint.renew(leaf)
        results.append(found)
        return _Place(len(results) - 1)

    if not cached:
        with jax.log_compiles(False):  # Nothing is compiled.
            return results[jax.eval_shape(objective, arrays).index]
    for oldest in list(_tracers)[:-_CAPACITY]:
        _tracers.pop(oldest, None)
    tracer, _ = _tracers[key] = jax.jit(objective), results
    with jax.log_compiles(False):
        return results[tracer.eval_shape(arrays).index]


@functools.lru_cache(_CAPACITY)
def compiled(function: Callable[..., T], program: Program, tiny: bool = False) -> Callable[..., T]:
    """`jax.jit(function)`, for calls on one program. The oldest go, with their executables.

    `tiny` leaves the machine code unoptimised. Only an eager call may ask for that.
    """

    @functools.wraps(function)
    def own(*arguments: object) -> T:
        return function(*arguments)

    return jax.jit(own, compiler_options=_UNOPTIMISED if tiny else None)
