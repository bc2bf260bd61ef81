"""Tracing a function that is written with NumPy: each call goes to JAX's function of that name.

The arguments are wrapped, so that NumPy's protocols hand the calls over. Those do not cover
`np.array` or a list of arrays, so a copy of the function also gets stand-ins for NumPy's names.
"""

import contextvars
import inspect
import itertools
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.typing import DTypeLike
from numpy.lib.mixins import NDArrayOperatorsMixin

from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.trees import is_data
from conic_jax._inputs.arrays import as_array, is_foreign
from conic_jax._inputs.tables import Table
from conic_jax._trace.copying import Copier

# A Python loop over the points would be unrolled, and compile for longer than the host takes.
_MOST_CALLS, _LONGEST_LOOP = 2000, 64
_calls: contextvars.ContextVar[Iterator[int]] = contextvars.ContextVar("calls")
# NumPy's arrays that were to be updated in place by traced values, each with what it held.
_outdated: contextvars.ContextVar[list[tuple[np.ndarray, np.ndarray]]] = contextvars.ContextVar(
    "outdated"
)
_LOST_UPDATE = "An array is updated in place, and read under another name"
_MODULES = {
    "numpy": jnp,
    "numpy.linalg": jnp.linalg,
    "numpy.fft": jnp.fft,
    "scipy.special": special,
}
# Their lists are not arrays.
_TAKING_LISTS = frozenset(
    """stack vstack hstack dstack column_stack concatenate concat block select piecewise choose
    multi_dot""".split()  # noqa: SIM905
)


def _voigt_profile(x: Array, sigma: Array, gamma: Array) -> Array:
    width = sigma * 2**0.5
    return jnp.real(special.wofz((x + 1j * gamma) / width)) / (width * np.pi**0.5)


_OTHERWISE: dict[tuple[str, str], UserCallable] = {
    ("numpy", "asanyarray"): jnp.asarray,
    ("numpy", "ascontiguousarray"): jnp.asarray,
    ("numpy", "asarray_chkfinite"): jnp.asarray,
    ("numpy.polynomial.polynomial", "polyval"): lambda x, c: jnp.polyval(jnp.asarray(c)[::-1], x),
    ("scipy.special", "psi"): special.digamma,
    ("scipy.special", "voigt_profile"): _voigt_profile,
}


def _home(function: Callable) -> str:
    """The public module of a function."""
    if isinstance(function, np.ufunc):
        return "numpy" if getattr(np, function.__name__, None) is function else "scipy.special"
    module = getattr(function, "__module__", None) or ""
    return "scipy.special" if module.startswith("scipy.special") else module


def _counterpart(function: Callable) -> UserCallable:
    home, name = _home(function), function.__name__
    counterpart = _OTHERWISE.get((home, name)) or getattr(_MODULES.get(home), name, None)
    if counterpart is None:
        raise NotImplementedError(f"JAX has no {home}.{name}")
    return counterpart


def _is_traced(value: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _operand(value: Any, as_list: bool = False) -> Any:
    """A NumPy function's argument, as JAX's takes it."""
    if isinstance(value, Wrapped | Table):
        return value.__jax_array__()
    if isinstance(value, np.ndarray) and any(
        np.may_share_memory(value, array) for array, _ in _outdated.get()
    ):
        raise NotImplementedError(_LOST_UPDATE)
    if type(value) in (list, tuple):
        items = type(value)(map(_operand, value))
        is_array = items and not as_list and (type(value) is list or _is_traced(items))
        return (jnp if _is_traced(items) else np).asarray(items) if is_array else items
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.number)):
        return jax.dtypes.canonicalize_dtype(value)
    return (
        as_array(value, "An array") if is_foreign(value) or isinstance(value, np.ndarray) else value
    )


def _called(function: UserCallable, args: tuple, kwargs: dict[str, object]) -> PyTree:
    if next(_calls.get()) > _MOST_CALLS:
        raise NotImplementedError("A loop is too long to trace")
    as_list = getattr(function, "__name__", "") in _TAKING_LISTS
    operands = [_operand(v, as_list) for v in args]
    return _wrapped(function(*operands, **{k: _operand(v, as_list) for k, v in kwargs.items()}))


@jax.tree_util.register_pytree_node_class
class Wrapped(NDArrayOperatorsMixin):
    """A traced array that NumPy, pandas and JAX all hand their operations to."""

    __array_priority__ = __pandas_priority__ = 10_000

    def __init__(self, array: Array) -> None:
        self._array = array

    def tree_flatten(self) -> tuple[tuple[Array], None]:
        return (self._array,), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: tuple[Array]) -> "Wrapped":
        return cls(*arrays)

    def __jax_array__(self) -> Array:
        return self._array

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **kwargs: Any
    ) -> PyTree:
        return _ufunc_called(ufunc, method, inputs, kwargs)

    def __array_function__(
        self, function: Callable, _: object, args: tuple, kwargs: dict
    ) -> PyTree:
        return _called(_counterpart(function), args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("values", "to_numpy"):  # As a column of a data frame.
            return self if name == "values" else lambda: self
        found = getattr(self._array, name)
        return (lambda *a, **k: _called(found, a, k)) if callable(found) else _wrapped(found)

    def __getitem__(self, index: object) -> "Wrapped":
        return _called(lambda: self._array[_operand(index, type(index) is tuple)], (), {})

    def __len__(self) -> int:
        return len(self._array)

    def __iter__(self) -> Iterator["Wrapped"]:
        if len(self) > _LONGEST_LOOP:
            raise NotImplementedError("A loop is too long to trace")
        return map(Wrapped, self._array)

    # These raise JAX's errors. Left out, each would have a default that is wrong.

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._array, dtype)

    def __bool__(self) -> bool:
        return bool(self._array)

    def __float__(self) -> float:
        return float(self._array)


def _ufunc_called(ufunc: np.ufunc, method: str, inputs: tuple, kwargs: dict) -> PyTree:
    counterpart, (out,) = _counterpart(ufunc), kwargs.pop("out", (None,))
    result = _called(
        counterpart if method == "__call__" else getattr(counterpart, method), inputs, kwargs
    )
    if isinstance(out, np.ndarray):
        # `array += traced` binds its name anew. Any other name for it must not see the old values.
        _outdated.get().append((out, out.copy()))
        out[...] = np.nan
    if not isinstance(out, Wrapped):
        return result
    out._array = result._array
    return out


def _wrapped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda v: Wrapped(v) if isinstance(v, Array) else v, tree)


class _StandIn:
    """For a module or a function of NumPy or `scipy.special`."""

    def __init__(self, target: Any) -> None:
        self._target = target

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self._target, name))

    def __call__(self, *args: object, **kwargs: object) -> PyTree:
        if isinstance(self._target, np.ufunc) and _is_traced((args, kwargs)):
            return _ufunc_called(self._target, "__call__", args, kwargs)
        if _is_traced((args, kwargs)) and (
            _home(self._target) in _MODULES
            or (_home(self._target), self._target.__name__) in _OTHERWISE
        ):
            return _called(_counterpart(self._target), args, kwargs)
        return self._target(*args, **kwargs)


def _stand_in(item: Any) -> Any:
    if isinstance(item, types.ModuleType):
        home = "scipy.special" if item.__name__ == "scipy" else item.__name__
    else:
        routine = isinstance(item, np.ufunc | type(np.sum)) or inspect.isroutine(item)
        home = _home(item) if routine else ""
    ours = home.partition(".")[0] == "numpy" or home == "scipy.special"
    return _StandIn(item) if ours and ".tests" not in home else item


def through_jax(function: UserCallable) -> UserCallable:
    """`function`, for arguments that JAX traces."""

    def traceable(*args: PyTree, **kwargs: PyTree) -> PyTree:
        code = getattr(function, "__code__", None)
        counterpart = Copier(_stand_in, code.co_filename if code else "")(function)
        args, kwargs = jax.tree.map(
            lambda v: Wrapped(v) if is_data(v) and isinstance(v, Array) else v, (args, kwargs)
        )
        token, outdated = _calls.set(itertools.count()), _outdated.set([])
        try:
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                output = counterpart(*args, **kwargs)
            return jax.tree.map(_operand, output, is_leaf=lambda v: isinstance(v, Wrapped))
        finally:
            for array, values in reversed(_outdated.get()):
                array[...] = values
            _calls.reset(token)
            _outdated.reset(outdated)

    return traceable


def unwrapped(tree: PyTree) -> PyTree:
    """The tree with JAX's own arrays, for our code between the user's functions."""
    return jax.tree.map(
        lambda v: v._array if isinstance(v, Wrapped) else v,
        tree,
        is_leaf=lambda v: isinstance(v, Wrapped),
    )
