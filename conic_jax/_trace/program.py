"""A traced function that compares by what it computes, so that JAX's caches can find it again."""

import functools
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import UnexpectedTracerError

from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.context import NeedsFloat32, is_widened
from conic_jax._core.internals import (
    CALLBACK_WRAPPER,
    CALLS_WITH_RULES,
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Var,
    body_and_constants,
    evaluate,
    is_from_jax,
    with_constants_as_inputs,
)
from conic_jax._core.trees import extract

from . import cost
from .copying import is_library
from .integers import without_wrapping


class _Same:
    """Compares by identity, and holds its object so that the identity is not reused."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.item is self.item


def _changes_with_x64(eqn: Any) -> bool:
    """Whether x64 changes what this does, as it does to random numbers and to callbacks."""
    if eqn.primitive.name in ("pure_callback", "io_callback"):
        return any(v.aval.dtype.itemsize > 4 for v in (*eqn.invars, *eqn.outvars))
    return eqn.primitive.name == "random_bits" and eqn.params["bit_width"] == 64


class _Reader:
    """Turns jaxprs into nested tuples, and notes the names of their operations."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.users_rules = False

    def jaxpr(self, jaxpr: Jaxpr) -> Hashable:
        names: dict[Var, int] = {}

        def define(var: Var) -> Hashable:
            names[var] = len(names)
            return var.aval

        def use(atom: Var | Literal) -> Hashable:
            return (atom.aval, self.value(atom.val)) if isinstance(atom, Literal) else names[atom]

        lines: list[Hashable] = [tuple(map(define, (*jaxpr.constvars, *jaxpr.invars)))]
        for eqn in jaxpr.eqns:
            params = eqn.params
            self.names.add(eqn.primitive.name)
            if _changes_with_x64(eqn) and is_widened():
                raise NeedsFloat32
            if eqn.primitive.name in CALLS_WITH_RULES:
                # Its rules are closures, made anew at each trace.
                params = {name: params[name] for name in ("call_jaxpr", "num_consts")}
            inputs = tuple(map(use, eqn.invars))
            if eqn.primitive.name in CALLS_WITH_RULES and not is_from_jax(params["call_jaxpr"]):
                self.users_rules = True
            how = eqn.primitive, eqn.ctx, self.value(params)
            lines.append((how, inputs, *map(define, eqn.outvars)))
        return *lines, tuple(map(use, jaxpr.outvars))

    def callback(self, function: types.FunctionType) -> Hashable:
        """A key for a callback, by its code and variables, since each trace makes it anew."""
        cells, code = function.__closure__ or (), function.__code__
        if is_library(code.co_filename):
            wraps = code.co_name == CALLBACK_WRAPPER
            return (code, self.value([v.cell_contents for v in cells])) if wraps else function
        defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
        return code, *map(_Same, (function.__globals__, *cells, *defaults))

    def value(self, item: Any) -> Hashable:
        if isinstance(item, types.FunctionType):
            return self.callback(item)
        if isinstance(item, Jaxpr | ClosedJaxpr):
            jaxpr, constants = body_and_constants(item)
            return self.jaxpr(jaxpr), self.value(constants)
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


def _moved(
    function: Callable[..., list[Array]], places: tuple[int, ...], inputs: tuple
) -> tuple[Callable[[list[Array]], list[Array]], list[Array]]:
    """The function of the inputs at these places, with its real outputs, and those inputs."""
    moving, rebuild = extract(list(inputs), [i in places for i in range(len(inputs))])
    return lambda v: [
        u for u in function(*rebuild(v)) if jnp.issubdtype(jax.typeof(u).dtype, jnp.inexact)
    ], moving


def _pulled(
    function: Callable[..., list[Array]], places: tuple[int, ...]
) -> Callable[..., list[Array]]:
    def derivative(*inputs: Array) -> list[Array]:
        outputs, pull = jax.vjp(*_moved(function, places, inputs))
        return pull(outputs)[0]

    return derivative


def _pushed(
    function: Callable[..., list[Array]], places: tuple[int, ...]
) -> Callable[..., list[Array]]:
    def derivative(*inputs: Array) -> list[Array]:
        moved, moving = _moved(function, places, inputs)
        return jax.jvp(moved, (moving,), (moving,))[1]

    return derivative


@jax.tree_util.register_static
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
        self.calls_host = "pure_callback" in reader.names
        # Whether its derivatives may be other than those of its values.
        self.has_custom_derivatives = reader.users_rules or "stop_gradient" in reader.names
        if not reader.names.isdisjoint(CALLS_WITH_RULES):
            self._key = self._key, self._derivative_key(reader)
        self._hash, self.work = hash(self._key), cost.work(jaxpr)

    @functools.cached_property
    def largest(self) -> int:
        """The elements of the largest array that depends on x."""
        return cost.largest(self.jaxpr, [self.operands[self.x_at]])

    @property
    def eps(self) -> float:
        """The rounding unit of float32 if x is rounded to that on its way, and otherwise zero."""
        steps = cost.following(self.jaxpr, self.operands[self.x_at : self.x_at + 1])
        casts: Any = (eqn for eqn in steps if eqn.primitive.name == "convert_element_type")
        kinds = [(eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype) for eqn in casts]
        return float(np.finfo(np.float32).eps) * ((np.float64, np.float32) in kinds)

    @property
    def is_constant(self) -> bool:
        """Whether f does not depend on x at all."""
        x, f = self.operands[self.x_at], self.jaxpr.outvars[0]
        reached = (v for eqn in cost.following(self.jaxpr, [x]) for v in eqn.outvars)
        return all(v is not f for v in (x, *reached))

    @functools.cached_property
    def arithmetic(self) -> int:
        return cost.arithmetic(self.jaxpr)

    @property
    def is_local(self) -> bool:
        """Whether its arrays are on one device, with no mesh in their types."""
        meshes = {v.aval.sharding.mesh for v in self.operands}
        return all(mesh.empty or mesh.are_all_axes_manual for mesh in meshes)

    @property
    def has_whole_x(self) -> bool:
        """Whether x is not split over the devices of an explicit mesh."""
        return all(axis is None for axis in self.operands[self.x_at].aval.sharding.spec)

    def _derivative_key(self, reader: _Reader) -> Hashable:
        """A key for custom rules, which show what they compute only once they are applied."""
        avals = [var.aval for var in self.operands]
        real = tuple(i for i, v in enumerate(avals) if jnp.issubdtype(v.dtype, jnp.inexact))

        def outputs(*inputs: Array) -> list[Array]:
            return self(list(inputs[: self.x_at]), *inputs[self.x_at :])

        def key(places: tuple[int, ...]) -> Hashable:
            for mode in _pulled, _pushed:
                function, found = outputs, None
                # A rule may call another function with a rule of its own.
                for _ in range(1 + reader.users_rules):
                    function = mode(function, places)
                    try:
                        found = reader.value(jax.make_jaxpr(function)(*avals))
                    except (TypeError, ValueError, NotImplementedError, UnexpectedTracerError):
                        break
                if found is not None:
                    return found
            return None

        return key(real) or tuple(key((place,)) for place in real)

    def __call__(self, captured: list[Array], *inputs: Array) -> list[Array]:
        return evaluate(self.jaxpr, (*captured, *inputs))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Program) and self._hash == other._hash and self._key == other._key


def program_of(closed: ClosedJaxpr) -> Program:
    """The program of a trace. It captures the trace's constants, and does not hold them."""
    return Program(with_constants_as_inputs(closed), len(closed.jaxpr.constvars))


def traced_program(function: UserCallable, *inputs: PyTree) -> tuple[Program, list[Array]]:
    """The program, and what it captures."""
    closed = without_wrapping(jax.make_jaxpr(function)(*inputs))
    return program_of(closed), list(closed.consts)
