"""Tidying a short function that is about to be run on many points.

Derivatives in several directions each repeat the function itself. XLA merges some of that, but it
then copies what it takes for cheap, `exp` included, into every kernel that uses it.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .aliases import PyTree
from .interpreting import bind, interpret, live_equations

T = TypeVar("T")
_EXPENSIVE = frozenset(
    """acos asin atan atan2 cbrt cos cosh digamma div erf erfc exp exp2 expm1 lgamma log log1p log2
    logistic pow rsqrt sin sinh sqrt tan tanh""".split()  # noqa: SIM905
)


def _key(eqn: core.JaxprEqn, operands: list[Array]) -> Hashable:
    def name(atom: core.Var | core.Literal, value: Array) -> Hashable:
        literal = isinstance(atom, core.Literal)
        return (atom.aval, np.asarray(value).tobytes()) if literal else id(value)

    key = eqn.primitive, *sorted(eqn.params.items()), *map(name, eqn.invars, operands)
    try:
        hash(key)
    except TypeError:
        return eqn
    return key


def simplified(function: Callable[[PyTree, PyTree], T], shared: PyTree, own: PyTree) -> T:
    """`function(shared, own)`, where only `own` will differ from point to point.

    Each operation is done once and the expensive ones are stored. A division by what the points
    share becomes a product.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(shared, own)
    jaxpr, done = closed.jaxpr, dict[Hashable, Any]()
    varying = set(map(id, jax.tree.leaves(own)))

    def worked_out(eqn: core.JaxprEqn, operands: list[Array]) -> PyTree:
        name, varies = eqn.primitive.name, [id(v) in varying for v in operands]
        if name == "div" and varies == [True, False] and operands[0].dtype.kind == "f":
            outputs = lax.mul(
                operands[0], jnp.reciprocal(jnp.asarray(operands[1], operands[0].dtype))
            )
        else:
            outputs = bind(eqn, operands)
            outputs = (
                lax.optimization_barrier(outputs) if name in _EXPENSIVE and any(varies) else outputs
            )
        varying.update(map(id, jax.tree.leaves(outputs)) if any(varies) else ())
        return outputs

    def once(eqn: core.JaxprEqn, operands: list[Array]) -> PyTree:
        if (key := _key(eqn, operands)) not in done:
            done[key] = worked_out(eqn, operands)
        return done[key]

    inputs = *closed.consts, *jax.tree.leaves((shared, own))
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
    outputs = interpret(live_equations(jaxpr), values, jaxpr.outvars, once)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
