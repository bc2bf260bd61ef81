"""Replaying the jaxpr of one member inside a kernel, for a block of members at once.

Branches become selects, and a loop runs until all the members have left it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from conic_jax._core.internals import (
    CALLS,
    CALLS_WITH_RULES,
    Literal,
    body_and_constants,
    scan_operands,
)
from conic_jax._trace.interpreter import interpret, live_equations, unrolled

from .entries import (
    Arithmetic,
    Complex,
    Entry,
    Stored,
    Unsupported,
    boxed,
    each,
    is_constant,
    is_counter,
)
from .moves import MOVES, filled

# A loop that reads an input stays one from so many trips on. All others are unrolled.
_LEAST_TRIPS = 3

_CALLS = CALLS | CALLS_WITH_RULES
_IDENTITIES = {"copy", "optimization_barrier", "stop_gradient"}
_REDUCTIONS = {f"reduce_{name}": name for name in ("and", "max", "min", "or")}
_REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}


def _read(value: Any, variable: Any) -> np.ndarray:
    kind = variable.aval
    return boxed(np.asarray(value, kind.dtype)) if isinstance(variable, Literal) else value


class Replay(Arithmetic):
    """A rule for each kind of equation, on arrays of entries."""

    def _reduced(self, name: str, box: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        last = np.moveaxis(box, axes, range(-len(axes), 0))
        kept = last.shape[: last.ndim - len(axes)]
        join = functools.partial(self.operation, name)
        rows = last.reshape(math.prod(kept), -1)
        return filled(kept, (functools.reduce(join, row) for row in rows))

    def _fused(self, a: Entry, b: Entry, c: Entry) -> Entry:
        return self.operation("add", self.operation("mul", a, b), c)

    def _polynomial(self, x: Entry, *rising: Entry) -> Entry:
        return functools.reduce(lambda total, c: self._fused(total, x, c), rising[::-1])

    def _product(self, left: np.ndarray, right: np.ndarray, axes: Any) -> np.ndarray:
        (summed, other), (batch, paired) = axes
        left = np.moveaxis(left, (*batch, *summed), (*range(len(batch)), *range(-len(summed), 0)))
        right = np.moveaxis(right, (*paired, *other), (*range(len(batch)), *range(-len(summed), 0)))
        free = [v.ndim - len(batch) - len(summed) for v in (left, right)]
        left = np.expand_dims(left, tuple(range(len(batch) + free[0], len(batch) + sum(free))))
        right = np.expand_dims(right, tuple(range(len(batch), len(batch) + free[0])))
        terms = each(functools.partial(self.operation, "mul"), left, right)
        return self._reduced("add", terms, range(terms.ndim - len(summed), terms.ndim))

    def _sliced(self, box: np.ndarray, axis: int, first: Entry, size: int) -> np.ndarray:
        last = box.shape[axis] - size
        windows = [np.take(box, range(k, k + size), axis) for k in range(min(last, 1) + 1)]
        if is_constant(first) or not last:
            start = int(np.clip(first, 0, last)) if last else 0
            return np.take(box, range(start, start + size), axis)
        kind = first.dtype.type if is_counter(first) else self.vector(first).dtype.type
        first = self.operation("min", self.operation("max", first, kind(0)), kind(last))
        if is_counter(first) and (stride := _stride(box, axis)) is not None:
            moved = self.operation(
                "mul", self.converted(first, np.dtype(np.int32)), np.int32(stride)
            )
            return each(lambda v: v._replace(offset=moved), windows[0])
        cases = (np.take(box, range(k, k + size), axis) for k in range(last + 1))
        return each(functools.partial(self.select, first), *cases)

    def _indexed(self, eqn: Any, boxes: list[np.ndarray]) -> np.ndarray:
        """With constant indices, the operation runs on the entries' numbers."""
        count = 2 if eqn.primitive.name == "dynamic_update_slice" else 1
        if not all(is_constant(v) for box in boxes[count:] for v in box.flat):
            raise Unsupported("An index differs by member.")
        pool, ends = np.concatenate([v.ravel() for v in boxes[:count]]), itertools.count()
        numbers = [np.fromiter(ends, np.int32, v.size).reshape(v.shape) for v in boxes[:count]]
        pairs = zip(boxes[count:], eqn.invars[count:], strict=True)
        indices = [box.astype(var.aval.dtype) for box, var in pairs]
        params = eqn.params | ({"fill_value": -1} if "fill_value" in eqn.params else {})
        with jax.ensure_compile_time_eval():
            places = np.asarray(eqn.primitive.bind(*numbers, *indices, **params))
        if (places < 0).any():
            raise Unsupported("An index is out of range.")
        return pool[places.ravel()].reshape(places.shape)

    def packed(self, boxes: Sequence[np.ndarray]) -> list[Array]:
        """As the carry of a loop, which holds neither constants nor booleans."""
        vectors = [self.vector(v) for box in boxes for v in box.flat]
        return [self.converted(v, np.dtype(np.int32)) if v.dtype == bool else v for v in vectors]

    def unpacked(self, vectors: Sequence[Array], kinds: Sequence[Any]) -> list[np.ndarray]:
        rest = iter(vectors)
        return [
            filled(v.shape, (self.converted(next(rest), v.dtype) for _ in range(v.size)))
            for v in kinds
        ]

    def repeated(
        self,
        going: Callable[["Replay", list[np.ndarray]], Entry],
        body: Callable[["Replay", list[np.ndarray]], list[np.ndarray]],
        start: list[np.ndarray],
        kinds: Sequence[Any],
        enough: Array | int = 0,
    ) -> list[np.ndarray]:
        """Each member repeats `body` while it is `going`, until no more than `enough` still are."""

        def flags(replay: Replay, state: list[np.ndarray]) -> Array:
            return replay.vector(replay.converted(going(replay, state), np.dtype(np.int32)))

        def advance(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            replay = self.inside_loop()
            old, live = replay.unpacked(carry[1], kinds), carry[0] > 0
            pairs = zip(old, body(replay, old), strict=True)
            new = [each(functools.partial(replay.select, live), *pair) for pair in pairs]
            return flags(replay, new), replay.packed(new)

        carry = flags(self, start), self.packed(start)
        return self.unpacked(
            lax.while_loop(lambda v: v[0].sum(dtype=np.int32) > enough, advance, carry)[1], kinds
        )

    def _while(self, eqn: Any, boxes: list[np.ndarray]) -> list[np.ndarray]:
        params, rest = eqn.params, iter(boxes)
        of_test, of_body = (
            list(itertools.islice(rest, params[f"{v}_nconsts"])) for v in ("cond", "body")
        )
        return self.repeated(
            lambda replay, state: replay.run(params["cond_jaxpr"], [*of_test, *state])[0].item(),
            lambda replay, state: replay.run(params["body_jaxpr"], [*of_body, *state]),
            list(rest),
            [v.aval for v in eqn.outvars],
        )

    def _scan(self, eqn: Any, boxes: list[np.ndarray]) -> list[np.ndarray]:
        trips, body = eqn.params["length"], eqn.params["jaxpr"]
        fixed, carry, rows = scan_operands(eqn, boxes)
        reads = any(box.size >= trips and isinstance(box.flat[0], Stored) for box in fixed)
        if trips < _LEAST_TRIPS or rows or len(eqn.outvars) > len(carry) or not reads:
            trip_on = functools.partial(self.run, body)
            return unrolled(eqn, boxes, trip_on, lambda v, k: v[k, ...], np.stack)
        # The first of the carry is the counter of a `fori_loop`.
        first, kinds = carry[0].item(), [v.aval for v in eqn.outvars[1:]]
        if not (is_constant(first) and first.dtype.kind == "i"):
            raise Unsupported("A loop over an input has no counter.")

        def trip(_: Array, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            replay = self.inside_loop()
            old = filled((), [state[0]]), *replay.unpacked(state[1], kinds)
            counter, *new = replay.run(body, [*fixed, *old])
            if not is_counter(counter.item()):
                raise Unsupported("The counter of a loop differs by member.")
            return counter.item(), replay.packed(new)

        last, vectors = lax.fori_loop(
            np.int32(0), np.int32(trips), trip, (first, self.packed(carry[1:]))
        )
        return [filled((), [last]), *self.unpacked(vectors, kinds)]

    def _apply(self, eqn: Any, inputs: list[Any]) -> Any:
        name, params = eqn.primitive.name, eqn.params
        boxes = list(map(_read, inputs, eqn.invars))
        if name in _CALLS:
            return self.run(params[_CALLS[name]], boxes)
        if name in _IDENTITIES:
            return boxes if eqn.primitive.multiple_results else boxes[0]
        if name in MOVES:
            return MOVES[name](*boxes, **params)
        if name in ("while", "scan"):
            return getattr(self, f"_{name}")(eqn, boxes)
        if name == "cond" and is_constant(which := boxes[0].item()):
            return self.run(params["branches"][int(which)], boxes[1:])
        if name == "cond":
            found = zip(*(self.run(v, boxes[1:]) for v in params["branches"]), strict=True)
            return [each(self.select, boxes[0], *cases) for cases in found]
        if name == "dynamic_slice":
            box = boxes[0]
            for axis, (first, size) in enumerate(
                zip(boxes[1:], params["slice_sizes"], strict=True)
            ):
                box = self._sliced(box, axis, first.item(), size)
            return box
        if name in ("gather", "dynamic_update_slice"):
            return self._indexed(eqn, boxes)
        if name in _REDUCTIONS:
            return self._reduced(_REDUCTIONS[name], boxes[0], params["axes"])
        if name == "dot_general":
            dtype = eqn.outvars[0].aval.dtype
            left, right = (each(lambda v: self.converted(v, dtype), box) for box in boxes)
            return self._product(left, right, params["dimension_numbers"])
        if name == "platform_index":
            suits = [v is None or "cuda" in v for v in params["platforms"]]
            return boxed(np.int32(suits.index(True)))
        if name.startswith("empty"):
            return boxed(np.zeros(eqn.outvars[0].aval.shape, eqn.outvars[0].aval.dtype))
        if not boxes or eqn.primitive.multiple_results:
            raise Unsupported(f"It has no {name}.")
        return each(self._entrywise(name, params), *boxes)

    def _entrywise(self, name: str, params: dict[str, Any]) -> Callable[..., Entry]:
        if name == "convert_element_type":
            return lambda v: self.converted(v, np.dtype(params["new_dtype"]))
        if name == "integer_pow":
            return lambda v: self._power(v, params["y"])
        if name == "round":
            return functools.partial(
                self._made, name, lambda v: lax.round(v, params["rounding_method"])
            )
        simple: dict[str, Callable[..., Entry]] = {"select_n": self.select, "complex": Complex}
        simple |= {"fma": self._fused, "fmuladd": self._fused, "polynomial": self._polynomial}
        return simple.get(name) or functools.partial(self.operation, name.removesuffix("_any"))

    def run(self, closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The outputs of a jaxpr."""
        jaxpr, constants = body_and_constants(closed)
        if jaxpr.effects:
            raise Unsupported("It has effects.")
        variables = *jaxpr.constvars, *jaxpr.invars
        given = dict(zip(variables, (*map(boxed, constants), *inputs), strict=True))
        found = interpret(live_equations(jaxpr), given, jaxpr.outvars, self._apply)
        return list(map(_read, found, jaxpr.outvars))


def _stride(box: np.ndarray, axis: int) -> int | None:
    """If the entries are of one input and evenly spaced along the axis, by how many places."""
    first = box.flat[0]
    if not all(
        isinstance(v, Stored) and v.read is first.read and isinstance(v.offset, int)
        for v in box.flat
    ):
        return None
    steps = np.diff(np.reshape([v.place for v in box.flat], box.shape), axis=axis)
    return int(steps.flat[0]) if (steps == steps.flat[0]).all() else None
