"""A function that only Python can run, called from a compiled solve in float64."""

import collections
import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from conic_jax._core.aliases import EitherArray, PyTree
from conic_jax._core.callbacks import Receiver, call_back, from_words, receiver_of, wait_for
from conic_jax._core.context import is_staging
from conic_jax._core.flat import flatten
from conic_jax._core.trees import extract, is_data, is_inexact
from conic_jax._linalg.vectors import matmul
from conic_jax._problem.box import as_rows

from .differences import Differences, hessian
from .direct import Direct, Form, as_numpy_expects, widened

_of_this_call: contextvars.ContextVar[list["Host"]] = contextvars.ContextVar("hosts")
# Few compiled libraries are safe to call from two threads.
_one_at_a_time = threading.RLock()
# A pass asks for the values and for each column of J in turn, and each thread has its own point.
_REMEMBERED = 8


class Host(Receiver):
    """The function, for inputs like these. `box` has the bounds of the flat parameters.

    Of an objective's outputs only the first has derivatives. The others come along.
    """

    def __init__(
        self,
        function: Direct,
        params: PyTree,
        rest: PyTree,
        box: np.ndarray | None,
        is_objective: bool,
    ) -> None:
        super().__init__()
        scalar_first = is_objective and function.form.leaves[0].size == 1
        self._differentiated = slice(1 if scalar_first else None)
        moving, self._with_moving = extract(params, is_inexact)
        self._function, self._params = function, Form.of(moving)
        self._with_others = extract((self._with_moving([False] * len(moving)), rest), is_data)[1]
        self._box = as_rows(None, self._params.size) if box is None else box
        self._known: collections.OrderedDict[Hashable, np.ndarray] = collections.OrderedDict()
        self._moving = list(map(is_inexact, jax.tree.leaves(params)))
        self._raising = is_staging()
        self.error: BaseException | None = None
        _of_this_call.get().append(self)

    def _values(self, x: np.ndarray, others: list[EitherArray]) -> np.ndarray:
        params, rest = self._with_others(map(widened, others))
        params = extract(params, self._moving)[1](map(widened, self._params.split(x, cast=False)))
        with as_numpy_expects():
            return flatten(jax.tree.leaves(self._function(params, rest)), float)

    def _derivatives(
        self, order: int, x: np.ndarray, others: list[EitherArray], values: np.ndarray
    ) -> np.ndarray:
        part, eps = self._differentiated, self._function.eps

        def at(x: np.ndarray) -> np.ndarray:
            return self._values(x, others)[part]

        if order == 2:
            return hessian(lambda x: at(x)[0], x, self._box, eps)
        jacobian = np.zeros((values.size, x.size))
        jacobian[part] = Differences(self._box, eps)(at, x, values[part])[0].T
        return jacobian

    def _answer(
        self, order: int, x: np.ndarray, others: list[EitherArray], name: Hashable
    ) -> np.ndarray:
        key = order, x.tobytes(), name
        if key not in self._known:
            self._known[key] = (
                self._derivatives(order, x, others, self._answer(0, x, others, name))
                if order
                else self._values(x, others)
            )
            if len(self._known) > _REMEMBERED:
                self._known.popitem(last=False)
        return self._known[key]

    def answer(self, order: int, x: np.ndarray, others: list[EitherArray]) -> np.ndarray | float:
        """The values, the Jacobian or the Hessian. After an error, NaN ends the solve."""
        try:
            with _one_at_a_time:
                name = [hash(v.tobytes()) if type(v) is np.ndarray else object() for v in others]
                if self.error is None:
                    return self._answer(order, x.astype(float), others, tuple(name))
        except BaseException as error:
            if self._raising:  # No caller is left to raise it.
                raise
            self.error = error
        return np.nan


@dataclasses.dataclass(frozen=True)
class _Callback:
    """The callback. It compares by value, so that equal programs are found again."""

    order: int
    inputs: tuple[jax.ShapeDtypeStruct, ...]
    output: jax.ShapeDtypeStruct

    def __call__(self, handle: np.ndarray, words: list[EitherArray]) -> np.ndarray:
        x, *others = map(from_words, words, self.inputs)
        host = receiver_of(handle)
        found = np.nan if host is None else host.answer(self.order, np.asarray(x), others)
        with np.errstate(over="ignore"):
            return np.full(self.output.shape, found, self.output.dtype).view(np.uint32)


def _asked(order: int, shape: tuple, handle: Array, x: Array, others: list[Array]) -> Array:
    inputs = tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in (x, *others))
    request = _Callback(order, inputs, jax.ShapeDtypeStruct(shape, x.dtype))
    words = jax.ShapeDtypeStruct((*shape[:-1], shape[-1] * x.dtype.itemsize // 4), np.uint32)
    found = call_back(request, words, handle, (x, *others))
    return jax.lax.bitcast_convert_type(
        found.reshape(*shape, 2) if x.dtype.itemsize == 8 else found, x.dtype
    )


def _refused(*_: object) -> NoReturn:
    raise TypeError(
        "A function that is called on the host has derivatives only in its parameters, and a model "
        "only the first. To differentiate through the solve, write it so that it can be traced."
    )


def called(handle: Array, form: Form, params: PyTree, rest: PyTree) -> PyTree:
    """The host's outputs, with a derivative in `params`."""
    moving, with_moving = extract(params, is_inexact)
    others = list(map(jnp.asarray, extract((with_moving([False] * len(moving)), rest), is_data)[0]))
    dtype = np.result_type(np.float32, *(jnp.finfo(v.dtype).dtype for v in moving[:1]))
    x, size = flatten(list(map(jnp.asarray, moving)), dtype), form.size

    @jax.custom_jvp
    def slopes(handle: Array, x: Array, others: list[Array]) -> Array:
        return _asked(1, (size, x.size), handle, x, others)

    @jax.custom_jvp
    def values(handle: Array, x: Array, others: list[Array]) -> Array:
        return _asked(0, (size,), handle, x, others)

    def values_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if not all(isinstance(v, SymbolicZero) for v in tangents[2]):
            _refused()
        return values(*primals), matmul(slopes(*primals), tangents[1])

    def slopes_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if size > 1 or not all(isinstance(v, SymbolicZero) for v in tangents[2]):
            _refused()
        return slopes(*primals), matmul(_asked(2, (x.size,) * 2, *primals), tangents[1])[None]

    values.defjvp(values_jvp, symbolic_zeros=True)
    slopes.defjvp(slopes_jvp, symbolic_zeros=True)
    return form.split(values(handle, x, others))


@contextlib.contextmanager
def hosting() -> Iterator[Callable[[PyTree], PyTree]]:
    """Keeps the hosts of one call. Its function waits for a result, and raises their errors."""
    hosts: list[Host] = []

    def finished(result: PyTree) -> PyTree:
        if hosts and not is_staging():
            wait_for(result)
        for host in hosts:
            if host.error is not None:
                raise host.error
        return result

    token = _of_this_call.set(hosts)
    try:
        yield finished
    except BaseException as error:
        for host in hosts:
            host.error = host.error or error
        raise
    finally:
        _of_this_call.reset(token)
