"""A traced function that compares by what it computes, so that JAX's caches can find it again."""

import functools
import math
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

_RULES = {"custom_jvp_call", "custom_vjp_call"}
_PICKS = {"slice", "dynamic_slice"}


class _Same:
    """Compares by identity, and holds its object so that the identity is not reused."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.item is self.item


class _Reader:
    """Turns jaxprs into nested tuples, and notes the names of their operations."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def jaxpr(self, jaxpr: Any) -> Hashable:
        names: dict[Any, int] = {}

        def define(var: Any) -> Hashable:
            names[var] = len(names)
            return var.aval

        def use(atom: Any) -> Hashable:
            return (
                (atom.aval, self.value(atom.val)) if isinstance(atom, core.Literal) else names[atom]
            )

        lines: list[Hashable] = [tuple(map(define, (*jaxpr.constvars, *jaxpr.invars)))]
        for eqn in jaxpr.eqns:
            params = eqn.params
            self.names.add(eqn.primitive.name)
            if eqn.primitive.name in _RULES:
                # Its rules are closures, made anew at each trace.
                params = {name: params[name] for name in ("call_jaxpr", "num_consts")}
            inputs = tuple(map(use, eqn.invars))
            lines.append((eqn.primitive, self.value(params), inputs, *map(define, eqn.outvars)))
        return *lines, tuple(map(use, jaxpr.outvars))

    def value(self, item: Any) -> Hashable:
        if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
            consts = tuple(map(self.value, getattr(item, "consts", ())))
            return self.jaxpr(getattr(item, "jaxpr", item)), consts
        if isinstance(item, dict):
            return tuple((name, self.value(item[name])) for name in sorted(item))
        if type(item) in (tuple, list):
            return tuple(map(self.value, item))
        if isinstance(item, np.ndarray | np.generic | float | complex):
            array = np.asarray(item)
            return array.shape, array.dtype, array.tobytes()
        try:
            hash(item)
        except TypeError:
            return _Same(item)
        return id(type(item)), item


def _work(jaxpr: Any) -> float:
    """Roughly, the elements that its operations touch, or infinity if a loop hides their number."""
    total = 0.0
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("while", "scan"):
            return math.inf
        inner = list(core.jaxprs_in_params(eqn.params))
        touched = eqn.outvars if eqn.primitive.name in _PICKS else (*eqn.invars, *eqn.outvars)
        sizes = (getattr(var.aval, "size", 0) for var in touched)
        total += sum(map(_work, inner)) if inner else max(sizes, default=0)
    return total


def _largest(jaxpr: Any, sources: Iterable[Any]) -> int:
    """The elements of the largest array that follows from these variables."""
    reached, largest = set(sources), 1
    for eqn in jaxpr.eqns:
        if any(isinstance(var, core.Var) and var in reached for var in eqn.invars):
            reached.update(eqn.outvars)
            inner = (_largest(v, v.invars) for v in core.jaxprs_in_params(eqn.params))
            largest = max(largest, *inner, *(getattr(v.aval, "size", 0) for v in eqn.outvars), 1)
    return largest


class Program:
    """A jaxpr without its constants. Its first output is f.

    Its `operands` are what it captures, then x, then its inputs. It captures the jaxpr's constants
    and the first `captures` of the jaxpr's inputs.
    """

    def __init__(self, jaxpr: Any, captures: int = 0) -> None:
        self.jaxpr, self.captures, reader = jaxpr, captures, _Reader()
        self.operands = [*jaxpr.constvars, *jaxpr.invars]
        self.x_at = len(jaxpr.constvars) + captures
        self._key: Hashable = reader.jaxpr(jaxpr), self.x_at
        self.reverse_only = "custom_vjp_call" in reader.names
        self.iterates = "while" in reader.names
        # Whether its derivatives may be other than those of its values.
        self.overruled = bool(reader.names & {*_RULES, "stop_gradient"})
        # Whether a slope may be infinite where the value is not.
        self.sheer = bool(reader.names & {"sqrt", "cbrt", "pow", "log", "asin", "acos"})
        if reader.names & _RULES:
            self._key = self._key, self._derivative_key(reader)
        self._hash, self.work = hash(self._key), _work(jaxpr)

    @functools.cached_property
    def largest(self) -> int:
        """The elements of the largest array that depends on x."""
        return _largest(self.jaxpr, [self.operands[self.x_at]])

    def _derivative_key(self, reader: _Reader) -> Hashable:
        """Custom rules show what they compute once they are applied."""
        first = self.x_at

        def value(*inputs: Array) -> Array:
            return self(list(inputs[:first]), *inputs[first:])[0]

        avals = [var.aval for var in self.operands]
        for derivative in (jax.grad, jax.jacfwd):
            try:
                return reader.value(jax.make_jaxpr(derivative(value, first))(*avals))
            except (TypeError, ValueError, NotImplementedError):
                continue
        return None

    def __call__(self, captured: list[Array], *inputs: Array) -> list[Array]:
        constants = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, captured[:constants], *captured[constants:], *inputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Program) and self._hash == other._hash and self._key == other._key
