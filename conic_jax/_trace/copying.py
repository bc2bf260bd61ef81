"""Copying a Python function with what it reads from outside.

The copy follows its closure, defaults and globals, and through those the user's own functions,
objects and modules. The globals of installed libraries count as constant.
"""

import copy
import dis
import enum
import functools
import numbers
import os
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LIBRARIES = (
    *(os.path.join(v, "") for v in (sysconfig.get_path("stdlib"), *site.getsitepackages())),
    os.path.join(site.getusersitepackages(), ""),
    os.path.join(os.path.dirname(os.path.dirname(__file__)), ""),
    "<frozen",
)
_VALUES = (type(None), numbers.Number, np.bool_, str, bytes, range, type(Ellipsis), enum.Enum)
_CONSTANTS = (np.dtype, np.ufunc, jnp.ufunc, jax.Array, type(jax.jit(abs)), types.CodeType)
# A function that reaches more objects than this is holding a whole application.
_MOST_OBJECTS = 2000


def is_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


def _is_users(item: type | types.ModuleType) -> bool:
    module = sys.modules.get(item.__module__) if isinstance(item, type) else item
    filename = getattr(module, "__dict__", {}).get("__file__")
    if filename is None:
        return getattr(module, "__name__", "").partition(".")[0] not in sys.stdlib_module_names
    return not is_library(filename)


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that the code reads, and all the names that it uses."""
    operations = dis.get_instructions(code)
    read = {v.argval for v in operations if v.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    used = set(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read.update(_names(inner)[0])
            used.update(_names(inner)[1])
    return tuple(sorted(read)), tuple(sorted(used))


def _named(namespace: Mapping[str, object], names: Iterable[str]) -> dict[str, object]:
    return {name: namespace[name] for name in names if name in namespace}


def _contents(cell: types.CellType) -> list[object]:
    try:
        return [cell.cell_contents]
    except ValueError:  # It has no value yet.
        return []


class Copier:
    """Copies a function with what it reads, so that later changes do not reach the copy.

    `swap` may put something else in the place of an object. The functions of the library file
    `opened` count as the user's. `seen` collects the values and arrays that the copy holds.
    """

    def __init__(
        self, swap: Callable[[object], object] = lambda item: item, opened: str = ""
    ) -> None:
        self._swap, self._opened = swap, opened
        self._done: dict[int, tuple[Any, Any]] = {}
        self.seen: list[Any] = []

    def __call__(self, item: Any, names: tuple[str, ...] = ()) -> Any:
        if (swapped := self._swap(item)) is not item or isinstance(item, _VALUES + _CONSTANTS):
            self.seen.append(swapped)
            return swapped
        if id(item) in self._done:
            return self._done[id(item)][1]
        if isinstance(item, np.ndarray) or hasattr(type(item), "to_numpy"):
            self.seen.append(copy.deepcopy(item))
            self._done[id(item)] = item, self.seen[-1]
            return self.seen[-1]
        if len(self._done) > _MOST_OBJECTS:
            return item
        if isinstance(item, types.FunctionType):
            return self._function(item)
        if isinstance(item, types.MethodType):
            return types.MethodType(self(item.__func__), self(item.__self__))
        if type(item) is functools.partial:
            return functools.partial(self(item.func), *self(item.args), **self(item.keywords))
        self._done[id(item)] = item, item  # A container inside itself stays as it is.
        if type(item) is tuple or type(item) is list:
            new: Any = type(item)(self(v, names) for v in item)
        elif type(item) is dict:
            new = {key: self(v, names) for key, v in item.items()}
        elif isinstance(item, types.ModuleType) and _is_users(item):
            new = types.ModuleType(item.__name__)
            vars(new).update(vars(item), **self(_named(vars(item), names), names))
            del self._done[id(item)]  # Another function may read other names.
            return new
        else:
            new = self._instance(item)
        self._done[id(item)] = item, new
        return new

    def _instance(self, item: Any) -> Any:
        kind = type(item)
        plain = kind is types.SimpleNamespace or _is_users(kind)
        if (
            not plain
            or isinstance(item, type)
            or hasattr(kind, "__del__")
            or not hasattr(item, "__dict__")
        ):
            return item
        try:
            new = copy.copy(item)
        except Exception:  # Whatever its own hooks raise.
            return item
        if new is not item:
            self._done[id(item)] = item, new
            vars(new).update(self(dict(vars(item))))
        return new

    def _function(self, old: types.FunctionType) -> types.FunctionType:
        code = old.__code__
        users = code.co_filename == self._opened or not is_library(code.co_filename)
        if not users and not old.__closure__:
            return old
        read, names = _names(code)
        cells = tuple(types.CellType() for _ in old.__closure__ or ())
        scope = _named(old.__globals__, ("__builtins__", "__name__", "__package__"))
        new = types.FunctionType(code, scope if users else old.__globals__, None, None, cells)
        self._done[id(old)] = old, new
        for cell, source in zip(cells, old.__closure__ or (), strict=True):
            for value in _contents(source):
                cell.cell_contents = self(value, names)
        if users:
            scope.update(self(_named(old.__globals__, read), names))
        new.__defaults__, new.__kwdefaults__ = self((old.__defaults__, old.__kwdefaults__))
        vars(new).update(self(vars(old)))
        return new
