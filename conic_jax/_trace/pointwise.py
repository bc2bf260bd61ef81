"""Proving from its jaxpr that a function is pointwise, and running it on any number of points.

A function is *pointwise* if each of its arrays either runs over the points or is shared by them,
and its output at one point depends on no other. The proof walks back from the outputs, and gives
each array its axes over the points. An array that would need two answers, as x does in
`x - x.mean()`, ends it.

The jaxpr is that of the true number of points. So a `len(x)` in the function keeps its value.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.errors import UnexpectedTracerError

from conic_jax._core.internals import (
    CALLS,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    bind,
    body_and_constants,
    jaxpr_as_fun,
)
from conic_jax._core.trees import extract

from .cost import is_short_scan
from .interpreter import interpret, unrolled
from .point_axes import Axes, NotPointwise, operand_axes, resized_params

# `(operands, points)` to the outputs of an equation. Those that nothing reads are None.
_Step = Callable[[list[Any], int], Any]
# A solve takes second derivatives, so custom rules are followed that far before it begins.
_CHECKED_ORDERS = 2


class _Passage(NamedTuple):
    """The axes of an equation's operands, and the way to run it."""

    axes: Sequence[Axes | None]
    step: _Step


class Pointwise(NamedTuple):
    """A proof. `axes` has those of each constant and input, or None for one that is not read."""

    jaxpr: Jaxpr
    axes: tuple[Axes | None, ...]
    wanted: tuple[bool, ...]
    steps: dict[JaxprEqn, _Step]

    def __call__(self, operands: Sequence[Any], points: int) -> list[Any]:
        """The outputs for operands that have been `resized`, with None for those not wanted."""
        jaxpr = self.jaxpr
        values = dict.fromkeys((v for eqn in jaxpr.eqns for v in eqn.outvars), None)
        values.update(zip((*jaxpr.constvars, *jaxpr.invars), operands, strict=True))
        outputs = interpret(
            list(self.steps), values, jaxpr.outvars, lambda eqn, v: self.steps[eqn](v, points)
        )
        return [v if wanted else None for v, wanted in zip(outputs, self.wanted, strict=True)]


def prove(jaxpr: Jaxpr, outputs: Sequence[Axes | None]) -> Pointwise | None:
    """The proof that the outputs are pointwise along these axes, if there is one."""
    try:
        return None if jaxpr.effects else _walk_back(jaxpr, outputs, _CHECKED_ORDERS)
    except NotPointwise:
        return None


def _walk_back(jaxpr: Jaxpr, outputs: Sequence[Axes | None], orders: int) -> Pointwise:
    known: dict[Var, Axes] = {}

    def require(atoms: Sequence[Var | Literal], wanted: Sequence[Axes | None]) -> None:
        for atom, axes in zip(atoms, wanted, strict=True):
            if axes is None:
                continue
            if axes != (() if isinstance(atom, Literal) else known.setdefault(atom, axes)):
                raise NotPointwise

    require(jaxpr.outvars, outputs)
    steps = {}
    for eqn in reversed(jaxpr.eqns):
        results = [known.get(v) for v in eqn.outvars]
        if any(axes is not None for axes in results):
            operands, steps[eqn] = _through(eqn, results, orders)
            require(eqn.invars, operands)
    inputs = tuple(known.get(v) for v in (*jaxpr.constvars, *jaxpr.invars))
    wanted = tuple(axes is not None for axes in outputs)
    return Pointwise(jaxpr, inputs, wanted, dict(reversed(steps.items())))


def _through(eqn: JaxprEqn, results: list[Axes | None], orders: int) -> _Passage:
    name = eqn.primitive.name
    if name in CALLS:
        return _inlined(eqn.params[CALLS[name]], results, orders)
    if is_short_scan(eqn) and any(results):
        return _inlined(_unrolled(eqn), results, orders)
    if name == "custom_jvp_call" and any(results):
        return _with_custom_rule(eqn, results, orders)
    axes, *others = {axes for axes in results if axes is not None}
    if others:
        raise NotPointwise

    def step(operands: list[Any], points: int) -> Any:
        return bind(eqn.replace(params=resized_params(eqn, axes, points)), operands)

    return _Passage(operand_axes(eqn, axes), step)


def _unrolled(scan: JaxprEqn) -> ClosedJaxpr:
    body = jaxpr_as_fun(scan.params["jaxpr"])
    row = functools.partial(lax.index_in_dim, keepdims=False)

    def run(*inputs: Array) -> list[Array]:
        return unrolled(scan, list(inputs), lambda v: body(*v), row, jnp.stack)

    return jax.make_jaxpr(run)(*(v.aval for v in scan.invars))


def _inlined(body: Any, results: Sequence[Axes | None], orders: int) -> _Passage:
    jaxpr, constants = body_and_constants(body)
    inner = _walk_back(jaxpr, results, orders)
    if any(inner.axes[: len(constants)]):  # No caller can pad these.
        raise NotPointwise
    return _Passage(inner.axes[len(constants) :], lambda v, points: inner([*constants, *v], points))


def _with_custom_rule(eqn: JaxprEqn, results: list[Axes | None], orders: int) -> _Passage:
    """A `custom_jvp` is pointwise if its rule is too. Both are then resized."""
    axes, primal = _inlined(eqn.params["call_jaxpr"], results, orders)
    types: list[Any] = [operand.aval for operand in eqn.invars]
    if None in axes:
        raise NotPointwise

    def rule(moving: list[bool], orders: int) -> _Step:
        def pushed(operands: list[Array], tangents: list[Array]) -> Any:
            moved, rebuild = extract(operands, moving)
            return jax.jvp(lambda v: bind(eqn, rebuild(v)), (moved,), (tangents,))

        try:
            traced = jax.make_jaxpr(pushed)(types, list(compress(types, moving)))
        except (TypeError, ValueError, NotImplementedError, UnexpectedTracerError) as error:
            raise NotPointwise from error
        found, step = _inlined(traced, results * 2, orders)
        pairs = zip(found, (*axes, *compress(axes, moving)), strict=True)
        if any(own not in (None, expected) for own, expected in pairs):
            raise NotPointwise
        return step

    if orders > 0:
        rule([jnp.issubdtype(v.dtype, jnp.inexact) for v in types], orders - 1)

    def step(operands: list[Any], points: int) -> Any:
        def jvp(primals: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
            moving = [not isinstance(t, SymbolicZero) for t in tangents]
            both = rule(moving, 0)([*primals, *compress(tangents, moving)], points)
            return both[: len(results)], both[len(results) :]

        function = jax.custom_jvp(lambda *operands: primal(list(operands), points))
        function.defjvp(jvp, symbolic_zeros=True)
        return function(*operands)

    return _Passage(axes, step)
