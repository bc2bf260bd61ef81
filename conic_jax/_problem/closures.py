"""What a Python function reads from outside: telling when that has changed, and copying it.

Both follow its closure, defaults and globals, and through those the user's own functions, objects
and modules. The globals of installed libraries count as constant.
"""

import contextlib
import copy
import dis
import enum
import functools
import itertools
import numbers
import os
import site
import sys
import sysconfig
import types
import weakref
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
# To follow more objects than this would take as long as a new trace.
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
def _names(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    """The globals that the code reads, all the names that it uses, and the modules it imports."""
    operations = list(dis.get_instructions(code))
    read = {v.argval for v in operations if v.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    found = read, set(code.co_names), {v.argval for v in operations if v.opname == "IMPORT_NAME"}
    for inner in code.co_consts:
        for own, more in zip(
            found, _names(inner) if isinstance(inner, types.CodeType) else (), strict=False
        ):
            own.update(more)
    return tuple(sorted(found[0])), tuple(sorted(found[1])), tuple(sorted(found[2]))


@functools.lru_cache(1024)
def _inspected(code: types.CodeType) -> frozenset[str]:
    """The outer variables that the code uses for more than `.append`."""
    found: set[str] = set()
    for load, use in itertools.pairwise(dis.get_instructions(code)):
        appends = use.opname in ("LOAD_ATTR", "LOAD_METHOD") and use.argval == "append"
        if load.opname.endswith(("DEREF", "_GLOBAL", "_NAME")) and not appends:
            found.add(load.argval)
    inner = (v for v in code.co_consts if isinstance(v, types.CodeType))
    return frozenset(found.union(*map(_inspected, inner)))


def _as_read(code: types.CodeType, variables: Iterable[tuple[str, object]]) -> list[object]:
    """What a list holds cannot change the result of code that only logs to it."""
    return [id(v) if type(v) is list and k not in _inspected(code) else v for k, v in variables]


def _named(namespace: Mapping[str, object], names: Iterable[str]) -> dict[str, object]:
    return {name: namespace[name] for name in names if name in namespace}


def _contents(cell: types.CellType) -> list[object]:
    try:
        return [cell.cell_contents]
    except ValueError:  # It has no value yet.
        return []


def _parts(item: object, names: tuple[str, ...]) -> list[object] | None:
    """What `item` holds that may change, or None if that is hidden. `names` may be read of it."""
    if isinstance(item, types.FunctionType):
        code = item.__code__
        cells = zip(code.co_freevars, item.__closure__ or (), strict=True)
        parts = [code, *_as_read(code, ((k, v) for k, cell in cells for v in _contents(cell)))]
        if not is_library(code.co_filename):
            read, _, imported = _names(code)
            parts += [
                *_as_read(code, _named(item.__globals__, read).items()),
                *_named(sys.modules, imported).values(),
            ]
            parts += [item.__defaults__, item.__kwdefaults__, item.__dict__ or None]
        return parts
    if isinstance(item, types.ModuleType):
        if not _is_users(item):
            return []
        return list(_named(vars(item), names).values()) or None  # It may only be passed on.
    if isinstance(item, type):
        own = (vars(base).items() for base in item.__mro__ if _is_users(base))
        skipped = "__", "_abc"
        return [
            v for pairs in own for k, v in pairs if k == "__call__" or not k.startswith(skipped)
        ]
    if isinstance(item, tuple | list | set | frozenset):
        return [*item, type(item)]
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        return [item.__self__, getattr(item, "__func__", item.__name__)]
    if isinstance(item, staticmethod | classmethod | property):
        return [item.fget if isinstance(item, property) else item.__func__]
    if hasattr(item, "__dict__") and not hasattr(type(item), "__array__"):
        return [type(item), vars(item)]
    return [] if hasattr(type(item), "__get__") else None


def _identity(item: object) -> tuple[int, object]:
    try:
        return id(item), weakref.ref(item)
    except TypeError:
        return id(item), item


def _describe(function: object) -> tuple[list[object], bool]:
    """A list that is equal for as long as all that it covers is, and whether it covers all."""
    tokens: list[object] = []
    seen: dict[int, tuple[int, object]] = {}
    left: list[tuple[Any, tuple[str, ...]]] = [(function, ())]
    while left:
        item, names = left.pop()
        if isinstance(item, _VALUES):
            tokens.append((type(item), item))
        elif isinstance(item, jax.core.Tracer) or len(tokens) + len(left) > _MOST_OBJECTS:
            return tokens, False
        elif isinstance(item, _CONSTANTS):
            tokens.append(_identity(item))
        elif type(item) in (np.ndarray, np.ma.MaskedArray) and not item.dtype.hasobject:
            tokens.append((item.shape, item.dtype, hash(item.tobytes())))
        elif id(item) in seen and not isinstance(item, types.ModuleType):
            tokens.append(seen[id(item)][0])
        else:
            seen[id(item)] = len(seen), item
            if isinstance(item, types.FunctionType):
                names = (
                    _names(item.__code__)[1] if not is_library(item.__code__.co_filename) else ()
                )
            if (parts := _parts(item, names)) is None:
                return tokens, False
            named = isinstance(item, type | types.ModuleType) or not parts and callable(item)
            tokens.append(_identity(item) if named else (type(item).__name__, len(parts)))
            if not (isinstance(item, types.ModuleType) and seen[id(item)][0] > _MOST_OBJECTS):
                left += [(part, names) for part in parts]
    return tokens, True


class Fingerprint:
    """One version of a function. Unless it is `whole`, some of what that reads could not be seen.

    `notes` are for what holds as long as this version does. They must not refer to the function.
    """

    def __init__(self, tokens: list[object], whole: bool) -> None:
        self.tokens, self.whole = tokens, whole
        self.notes: dict[Any, Any] = {}

    def renew(self, function: object) -> None:
        """What a function changes by itself, such as a count of its calls, is no new version."""
        self.tokens = _describe(function)[0]


_fingerprints: dict[int, tuple[object, Fingerprint]] = {}


def fingerprint_of(function: object) -> Fingerprint:
    """The same fingerprint as the last time, if it is whole and nothing has changed."""
    (tokens, whole), key = _describe(function), id(function)
    if whole and key in _fingerprints and (last := _fingerprints[key][1]).tokens == tokens:
        return last
    fingerprint = Fingerprint(tokens, whole)
    _fingerprints.pop(key, None)
    if whole:
        with contextlib.suppress(TypeError):
            forget = functools.partial(_fingerprints.pop, key)
            _fingerprints[key] = weakref.ref(function, forget), fingerprint
    return fingerprint


class Copier:
    """Copies a function with what it reads, so that later changes do not reach the copy.

    `swap` may put something else in the place of an object. The functions of the library file
    `opened` count as the user's.
    """

    def __init__(
        self, swap: Callable[[object], object] = lambda item: item, opened: str = ""
    ) -> None:
        self._swap, self._opened = swap, opened
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, item: Any, names: tuple[str, ...] = ()) -> Any:
        if (swapped := self._swap(item)) is not item or isinstance(item, _VALUES + _CONSTANTS):
            return swapped
        if id(item) in self._done:
            return self._done[id(item)][1]
        if isinstance(item, np.ndarray) or hasattr(type(item), "to_numpy"):
            return copy.deepcopy(item)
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
        read, names, _ = _names(code)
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
