"""The one interpreter of jaxprs. Each of its users gives it a rule for the equations."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from conic_jax._core.aliases import PyTree
from conic_jax._core.internals import (
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    bind,
    body_and_constants,
    scan_operands,
)

T = TypeVar("T")
# From an equation and its inputs to its outputs. Values may be of any kind that the rule knows.
Rule = Callable[[Any, list[Any]], Any]


def unrolled(
    scan: JaxprEqn,
    inputs: list[Any],
    body: Callable[[list[Any]], list[Any]],
    row: Callable[[Any, int], Any],
    stack: Callable[[Sequence[Any]], Any],
) -> list[Any]:
    """The outputs of a scan, one trip after another, on arrays that `row` and `stack` handle."""
    shared, carry, rows = scan_operands(scan, inputs)
    order, steps = -1 if scan.params["reverse"] else 1, []
    for k in range(scan.params["length"])[::order]:
        found = body([*shared, *carry, *(row(v, k) for v in rows)])
        carry = found[: len(carry)]
        steps.append(found[len(carry) :])
    return [*carry, *map(stack, zip(*steps[::order], strict=True))]


def live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that lead to an output or have an effect."""
    needed, eqns = {v for v in jaxpr.outvars if isinstance(v, Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(eqn.outvars):
            needed.update(v for v in eqn.invars if isinstance(v, Var))
            eqns.append(eqn)
    return eqns[::-1]


def interpret(
    eqns: Sequence[JaxprEqn],
    given: dict[Any, Any],
    wanted: Sequence[Var | Literal],
    apply: Rule = bind,
) -> list[Any]:
    """The values of the `wanted` variables, from those that are `given`."""
    values = dict(given)

    def read(atom: Var | Literal) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in eqns:
        with eqn.ctx.manager:
            outputs = apply(eqn, list(map(read, eqn.invars)))
        outputs = outputs if eqn.primitive.multiple_results else [outputs]
        values.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, wanted))


def interpret_body(body: Any, inputs: Sequence[Any], apply: Rule, live: bool = False) -> list[Any]:
    """The outputs of a jaxpr on these inputs. If asked, only its `live` equations are run."""
    jaxpr, constants = body_and_constants(body)
    given = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))
    return interpret(live_equations(jaxpr) if live else jaxpr.eqns, given, jaxpr.outvars, apply)


def rewritten(function: Callable[..., T], apply: Rule, *arguments: PyTree) -> T:
    """`function(*arguments)`, with each of its operations put through the rule `apply`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    outputs = interpret_body(closed, jax.tree.leaves(arguments), apply, live=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
