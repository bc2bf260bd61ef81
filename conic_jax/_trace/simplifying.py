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

from conic_jax._core.aliases import PyTree
from conic_jax._core.internals import JaxprEqn, Literal, Var, bind

from .interpreter import rewritten

T = TypeVar("T")
_EXPENSIVE = frozenset(
    """acos asin atan atan2 cbrt cos cosh digamma div erf erfc exp exp2 expm1 lgamma log log1p log2
    logistic pow rsqrt sin sinh sqrt tan tanh""".split()  # noqa: SIM905
)


def _key(eqn: JaxprEqn, operands: list[Array]) -> Hashable:
    def name(atom: Var | Literal, value: Array) -> Hashable:
        literal = isinstance(atom, Literal)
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
    done: dict[Hashable, Any] = {}
    varying = set(map(id, jax.tree.leaves(own)))

    def worked_out(eqn: JaxprEqn, operands: list[Array]) -> PyTree:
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

    def once(eqn: JaxprEqn, operands: list[Array]) -> PyTree:
        if (key := _key(eqn, operands)) not in done:
            done[key] = worked_out(eqn, operands)
        return done[key]

    return rewritten(function, once, shared, own)
