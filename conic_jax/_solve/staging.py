"""Tracing the user's functions no more often than `jax.jit` would, and never less.

A call has two stages. The first traces `fun` to an `Objective`. It is cached only when everything
but its arrays is a function or a value that cannot change. The second compiles the solver, and is
looked up by what the objective computes, so that a new trace of the same thing compiles nothing.
"""

import enum
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.trees import is_data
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
_tracers: dict[Hashable, Any] = {}


@jax.tree_util.register_static
class _Traced(Generic[T]):
    """Carries what was traced out of `jit`, whose cache then holds it."""

    def __init__(self, value: T) -> None:
        self.value = value


def _is_function(leaf: Any) -> bool:
    return inspect.isfunction(leaf) or isinstance(leaf, _FUNCTIONS)


def is_settled(leaf: Any) -> bool:
    """Whether a trace made with this leaf holds as long as one of `jax.jit` would."""
    return _is_function(leaf) or isinstance(leaf, _VALUES) or is_data(leaf)


def traced(trace: Callable[..., T], arguments: tuple, cached: bool = True) -> T:
    """`trace(*arguments)`, run on the types of their arrays. It must not return any of those."""
    leaves, treedef = jax.tree.flatten(arguments)
    arrays: list[Any] = []
    names: list[Any] = []
    for leaf in leaves:
        if is_data(leaf):
            arrays.append(leaf)
            names.append(None)
        else:
            cached = cached and is_settled(leaf)
            names.append(id(leaf) if _is_function(leaf) else (type(leaf), leaf))
    key = (trace, treedef, *names) if cached else None
    if tracer := _tracers.get(key):
        return tracer.eval_shape(arrays).value

    def hold(leaf: Any) -> Callable[[], Any]:
        if cached and _is_function(leaf):
            return weakref.ref(leaf, lambda _, entries=_tracers: entries.pop(key, None))  # type: ignore[misc]
        return lambda: leaf

    held = [None if is_data(leaf) else hold(leaf) for leaf in leaves]

    def objective(arrays: list[Any]) -> _Traced[T]:
        given = iter(arrays)
        filled = [next(given) if get is None else get() for get in held]
        return _Traced(trace(*jax.tree.unflatten(treedef, filled)))

    if not cached:
        with jax.log_compiles(False):  # Nothing is compiled.
            return jax.eval_shape(objective, arrays).value
    for oldest in list(_tracers)[:-_CAPACITY]:
        _tracers.pop(oldest, None)
    tracer = _tracers[key] = jax.jit(objective)
    with jax.log_compiles(False):
        return tracer.eval_shape(arrays).value


@functools.lru_cache(_CAPACITY)
def compiled(function: Callable[..., T], program: Program, tiny: bool = False) -> Callable[..., T]:
    """`jax.jit(function)`, for calls on one program. The oldest go, with their executables.

    `tiny` leaves the machine code unoptimised. Only a bare call may ask for that.
    """

    @functools.wraps(function)
    def own(*arguments: Any) -> T:
        return function(*arguments)

    return jax.jit(own, compiler_options=_UNOPTIMISED if tiny else None)
