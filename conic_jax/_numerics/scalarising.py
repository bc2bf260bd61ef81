"""Scalar replacement: running a function with each of its small arrays held entry by entry.

Under `vmap`, every sum over a small vector or matrix is a kernel of its own on a GPU, and a TPU
pads each such array to a tile. Entry by entry it is all elementwise arithmetic on vectors over the
members, which a compiler fuses into a few kernels. Branches become selects, and short loops take
all their trips. Large arrays, and operations that have no rule here, are left as they are.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.tree_util import PyTreeDef

from .aliases import PyTree, UserCallable
from .control import most_trips
from .interpreting import bind, interpret, live_equations
from .trees import record, static

T = TypeVar("T")

_ELEMENTWISE = frozenset(
    """abs acos add add_any and asin atan atan2 cbrt ceil clamp convert_element_type copy cos cosh
    div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max
    min mul ne neg not or pow rem round rsqrt select_n shift_left shift_right_logical sign sin sinh
    sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# So many trips fuse into one kernel. The time to compile it grows faster than their number.
_UNROLLED = 4
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def _filled(shape: Sequence[int], entries: Iterable[object]) -> np.ndarray:
    return np.fromiter(entries, object, math.prod(shape)).reshape(shape)


def _broadcast(v: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: object) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(v, new), shape)


def _slice(
    v: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: tuple | None
) -> np.ndarray:
    index: Any = ..., *map(slice, start_indices, limit_indices, strides or [1] * v.ndim)
    return v[index]


def _pad(v: np.ndarray, fill: np.ndarray, padding_config: tuple) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        size = v.shape[axis]
        places = np.arange(-before, size + (size - 1) * between + after)
        index, rest = np.divmod(places, between + 1)
        index = np.where((rest == 0) & (index >= 0) & (index < size), index, size)
        border = np.broadcast_to(fill, (*v.shape[:axis], 1, *v.shape[axis + 1 :]))
        v = np.take(np.concatenate([v, border], axis), index, axis)
    return v


def _iota(dtype: np.dtype, shape: tuple, dimension: int, **_: object) -> np.ndarray:
    return _filled(shape, np.indices(shape)[dimension].astype(dtype).flat)


# These only move entries about, and so leave no trace in the program.
_MOVES: dict[str, UserCallable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "iota": _iota,
    "pad": _pad,
    "reshape": lambda v, new_sizes, dimensions, **_: np.transpose(
        v, dimensions or range(v.ndim)
    ).reshape(new_sizes),
    "rev": lambda v, dimensions: np.flip(v, dimensions),
    "slice": _slice,
    "split": lambda v, sizes, axis: np.split(v, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda v, dimensions: np.squeeze(v, dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda v, permutation: np.transpose(v, permutation),
    "unstack": lambda v, axis: [np.moveaxis(v, axis, 0)[i, ...] for i in range(v.shape[axis])],
}


def _is_small(aval: Any, order: int) -> bool:
    """Up to two square matrices of this order, side by side."""
    if not isinstance(getattr(aval, "dtype", None), np.dtype) or aval.size == 0:
        return False
    return aval.ndim == 0 or (max(aval.shape) <= 2 * order and aval.size <= 2 * order**2)


class _Value:
    """An array, whole or as a NumPy array of scalars. Each form is made when it is first needed."""

    def __init__(self, whole: Any = None, entries: np.ndarray | None = None) -> None:
        self._whole, self._entries = whole, entries

    @property
    def whole(self) -> Array:
        if self._whole is None:
            first, *others = flat = list(self.entries.flat)
            if all(v is first for v in others):
                self._whole = lax.broadcast(first, self.entries.shape)
            else:
                self._whole = jnp.stack(flat).reshape(self.entries.shape)
        return self._whole

    @property
    def entries(self) -> np.ndarray:
        if self._entries is None:
            shape = np.shape(self._whole)
            flat = jnp.unstack(jnp.ravel(self._whole)) if shape else [self._whole]
            self._entries = _filled(shape, flat)
        return self._entries


def _value(v: "_Value|Array") -> _Value:
    return v if isinstance(v, _Value) else _Value(v)


def _entrywise(function: Callable[..., Array], operands: Sequence[_Value]) -> _Value:
    arrays, done = np.broadcast_arrays(*(v.entries for v in operands)), {}

    def once(*scalars: Array) -> Array:
        if (key := tuple(map(id, scalars))) not in done:
            done[key] = function(*scalars)
        return done[key]

    return _Value(entries=_filled(arrays[0].shape, map(once, *(v.flat for v in arrays))))


def _reduced(
    join: Callable[[Array, Array], Array], entries: np.ndarray, axes: Sequence[int]
) -> _Value:
    last = np.moveaxis(entries, axes, range(-len(axes), 0))
    kept = last.shape[: last.ndim - len(axes)]
    rows = last.reshape(math.prod(kept), -1)
    return _Value(entries=_filled(kept, (functools.reduce(join, row) for row in rows)))


class _Interpreter:
    def __init__(self, order: int) -> None:
        self.order = order

    def run(self, closed: core.ClosedJaxpr, inputs: Sequence[_Value | Array]) -> list[_Value]:
        jaxpr = closed.jaxpr
        variables, values = (*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs)
        given = dict(zip(variables, map(_value, values), strict=True))
        return list(map(_value, interpret(live_equations(jaxpr), given, jaxpr.outvars, self.apply)))

    def apply(self, eqn: core.JaxprEqn, inputs: list[_Value | Array]) -> _Value | list[_Value]:
        name, params, operands = eqn.primitive.name, eqn.params, list(map(_value, inputs))
        if name == "optimization_barrier":
            return operands
        if name in _CALLS:
            return self.run(params[_CALLS[name]], operands)
        if name == "cond" and not eqn.effects and not params.get("branches_platforms"):
            return self.selected(eqn, *operands)
        if name == "while" and most_trips(eqn) and self.order:
            return self.counted(eqn, operands)
        if all(_is_small(v.aval, self.order) for v in (*eqn.invars, *eqn.outvars)):
            if name in _ELEMENTWISE:
                params = {k: None if "sharding" in k else v for k, v in params.items()}
                return _entrywise(functools.partial(eqn.primitive.bind, **params), operands)
            if name in _REDUCTIONS:
                return _reduced(_REDUCTIONS[name], operands[0].entries, params["axes"])
            if name in _MOVES:
                moved = _MOVES[name](*(v.entries for v in operands), **params)
                if eqn.primitive.multiple_results:
                    return [_Value(entries=v) for v in moved]
                return _Value(entries=moved)
            if name == "dot_general" and not params["dimension_numbers"][1][0]:
                return self.product(eqn, *operands)
        outputs = bind(eqn, [v.whole for v in operands])
        return list(map(_Value, outputs)) if eqn.primitive.multiple_results else _Value(outputs)

    def product(self, eqn: Any, left: _Value, right: _Value) -> _Value:
        dtype = eqn.outvars[0].aval.dtype
        a, b = (_entrywise(lambda u: jnp.asarray(u, dtype), [v]).entries for v in (left, right))
        return _Value(entries=np.tensordot(a, b, eqn.params["dimension_numbers"][0]))

    def choose(self, aval: Any, index: _Value, cases: Sequence[_Value]) -> _Value:
        def pick(index: Array, first: Array, *others: Array) -> Array:
            same = all(v is first for v in others)
            return first if same else lax.select_n(index, first, *others)

        if _is_small(aval, self.order):
            return _entrywise(pick, [index, *cases])
        return _Value(pick(index.whole, *(v.whole for v in cases)))

    def selected(self, eqn: core.JaxprEqn, index: _Value, *operands: _Value) -> list[_Value]:
        branches = [self.run(branch, operands) for branch in eqn.params["branches"]]
        if len(branches) == 2:
            index = _Value(index.whole != 0)
        return [
            self.choose(v.aval, index, cases)
            for v, *cases in zip(eqn.outvars, *branches, strict=True)
        ]

    def counted(self, eqn: Any, operands: list[_Value]) -> list[_Value]:
        params, rest = eqn.params, iter(operands)
        of_test = list(itertools.islice(rest, params["cond_nconsts"]))
        of_body = list(itertools.islice(rest, params["body_nconsts"]))
        avals = [v.aval for v in eqn.outvars]

        def held(values: Iterable[_Value]) -> list[PyTree]:
            pairs = zip(values, avals, strict=True)
            return [list(v.entries.flat) if _is_small(a, self.order) else v.whole for v, a in pairs]

        def opened(carry: list[PyTree]) -> list[_Value]:
            return [
                _Value(entries=_filled(a.shape, v)) if isinstance(v, list) else _Value(v)
                for v, a in zip(carry, avals, strict=True)
            ]

        def going(carry: list[_Value]) -> _Value:
            return self.run(params["cond_jaxpr"], [*map(copy.copy, of_test), *carry])[0]

        def after(carry: list[_Value]) -> list[_Value]:
            return self.run(params["body_jaxpr"], [*map(copy.copy, of_body), *carry])

        def either(test: _Value, yes: list[_Value], no: list[_Value]) -> list[_Value]:
            return [self.choose(a, test, two) for a, *two in zip(avals, no, yes, strict=True)]

        def trip(carry: list[PyTree], _: None) -> tuple[list[PyTree], None]:
            new = after(old := opened(carry))
            return held(either(going(new), new, old)), None

        # The last trip comes after the loop, which then need not carry what the body only writes.
        start, trips = list(rest), most_trips(eqn) - 1
        trips += -trips % _UNROLLED * (trips > _UNROLLED)  # A remainder would be compiled too.
        last = opened(lax.scan(trip, held(start), length=trips, unroll=_UNROLLED)[0])
        return either(going(start), after(last), start)


def scalarised(function: Callable[..., T], order: int) -> Callable[..., T]:
    """`function`, with vectors and matrices of up to this `order` held entry by entry inside it.

    Order 0 keeps all arrays and loops, and only opens calls, branches and barriers.
    """

    def run(*arguments: PyTree) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = _Interpreter(order).run(closed, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), [v.whole for v in outputs])

    return run


def _nested(v: Array) -> PyTree:
    return list(map(_nested, jnp.unstack(v))) if v.ndim else v


def _stacked(v: PyTree) -> Array:
    return jnp.stack(list(map(_stacked, v))) if isinstance(v, list) else v


@record
class Scalars(Generic[T]):
    """A pytree whose small arrays are lists of scalars. Inside `scalarised` that costs nothing."""

    leaves: list[PyTree]
    treedef: PyTreeDef = static()

    @classmethod
    def of(cls, tree: T, order: int) -> "Scalars[T]":
        arrays, treedef = jax.tree.flatten(tree)
        return cls([_nested(v) if _is_small(v, order) else v for v in arrays], treedef)

    def unpack(self) -> T:
        return self.treedef.unflatten(map(_stacked, self.leaves))
