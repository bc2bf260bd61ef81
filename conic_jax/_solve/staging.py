"""`jax.jit` for calls that mix arrays with functions and other objects.

A second call with the same functions, settings and shapes reuses the compiled program. The cache
holds functions weakly, and a program goes when any function in it does.
"""

import collections
import contextlib
import functools
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.trees import is_data

_CAPACITY = 256
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.RLock()


class _Uncacheable(Exception):
    """A leaf may have changed since the last call without our knowing."""


def _owners(leaf: Any) -> tuple[Any, ...]:
    """The objects that identify a callable. A bound method is made anew at each access."""
    return (leaf.__self__, leaf.__func__) if inspect.ismethod(leaf) else (leaf,)


def _by_identity(leaf: Any) -> bool:
    if not callable(leaf):
        return False
    try:
        for owner in _owners(leaf):
            weakref.ref(owner)
    except TypeError:
        return False
    return True


def _contents(item: Any, depth: int = 0) -> Any:
    """A key that changes when a plain object, such as a namespace of settings, is changed."""
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype, hash(item.tobytes())
    if isinstance(item, jax.Array) or callable(item) or inspect.ismodule(item):
        return _Same(item)
    if depth > 8:
        raise _Uncacheable
    if isinstance(item, dict):
        return tuple((key, _contents(value, depth + 1)) for key, value in item.items())
    if isinstance(item, list | tuple | set):
        return type(item), tuple(_contents(value, depth + 1) for value in item)
    mutable = type(item).__hash__ in (None, object.__hash__)
    if mutable and hasattr(item, "__dict__"):
        return type(item), _contents(vars(item), depth + 1)
    try:
        return type(item), hash(item), item
    except TypeError:
        raise _Uncacheable from None


class _Same:
    """Compares by identity, and holds its object so that the identity is not reused."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.item is self.item


def _key(leaf: Any) -> Any:
    if is_data(leaf):
        return None
    if type(leaf) in (bool, int, str):
        return type(leaf), leaf
    return tuple(map(id, _owners(leaf))) if _by_identity(leaf) else _contents(leaf)


def _hold(leaf: Any, forget: Callable[[Any], None]) -> Callable[[], Any] | None:
    if is_data(leaf):
        return None
    if not _by_identity(leaf):
        return lambda: leaf
    return (weakref.WeakMethod if inspect.ismethod(leaf) else weakref.ref)(leaf, forget)


class _Program(NamedTuple):
    jitted: Any
    executables: dict[Hashable, Any]


def _stage(function: Callable[..., Any], *arguments: Any) -> tuple[_Program, list[Any]]:
    """The jitted `function` and the arrays to call it with. Further arrays may follow them."""
    leaves, treedef = jax.tree.flatten(arguments)
    arrays = [leaf for leaf in leaves if is_data(leaf)]
    try:
        key: Hashable = (function, treedef, tuple(map(_key, leaves)))
        hash(key)
    except (_Uncacheable, TypeError):
        key = None

    with _lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key], arrays

        def forget(_: Any) -> None:
            with contextlib.suppress(KeyError):
                del _programs[key]

        held = [_hold(leaf, forget) for leaf in leaves]

        def program(arrays: list[Any], *more: Any) -> Any:
            given = iter(arrays)
            filled = [next(given) if get is None else get() for get in held]
            return function(*jax.tree.unflatten(treedef, filled), *more)

        program.__name__ = function.__name__.strip("_")
        compiled = _Program(jax.jit(program), {})
        if key is not None:
            _programs[key] = compiled
            if len(_programs) > _CAPACITY:
                _programs.popitem(last=False)
    return compiled, arrays


def run_staged(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled."""
    program, arrays = _stage(function, *arguments)
    return program.jitted(arrays)


def compile_staged(function: Callable[..., Any], *arguments: Any, last: np.ndarray) -> Any:
    """`function(*arguments, ·)` as an executable, which no thread's JAX settings can change."""
    program, arrays = _stage(function, *arguments)
    arrays = [v if isinstance(v, jax.Array) else jax.device_put(v) for v in arrays]
    traced = program.jitted.trace(arrays, last)
    key = (_Same(traced.jaxpr), *(v.sharding for v in arrays))
    if key not in program.executables:
        program.executables[key] = traced.lower().compile()
    return functools.partial(program.executables[key], arrays)
