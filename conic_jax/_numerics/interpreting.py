"""Running the equations of a jaxpr, with some of them left out or replaced."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend import core

# The parameter that holds the body of each kind of call.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}


def bind(eqn: core.JaxprEqn, inputs: list[Any]) -> Any:
    return eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))


def scan_operands(eqn: core.JaxprEqn, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """What the trips of a scan share, what they carry, and what has a row for each."""
    params = eqn.params
    if "ft_in" in params:
        shared, carried = map(len, params["ft_in"].unpack()[:2])
    else:
        shared, carried = params["num_consts"], params["num_carry"]
    return inputs[:shared], inputs[shared : shared + carried], inputs[shared + carried :]


def unrolled(
    scan: core.JaxprEqn,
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


def live_equations(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """Those that lead to an output or have an effect."""
    needed, eqns = {v for v in jaxpr.outvars if isinstance(v, core.Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(eqn.outvars):
            needed.update(v for v in eqn.invars if isinstance(v, core.Var))
            eqns.append(eqn)
    return eqns[::-1]


def interpret(
    eqns: Sequence[core.JaxprEqn],
    given: dict[Any, Any],
    wanted: Sequence[core.Var | core.Literal],
    apply: Callable[[Any, list[Any]], Any] = bind,
) -> list[Any]:
    """The values of the `wanted` variables, from those that are `given`."""
    values = dict(given)

    def read(atom: core.Var | core.Literal) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in eqns:
        with eqn.ctx.manager:
            outputs = apply(eqn, list(map(read, eqn.invars)))
        outputs = outputs if eqn.primitive.multiple_results else [outputs]
        values.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, wanted))
