"""Short sums in lanes.

On a CPU, XLA adds a short vector up term by term, so each addition waits for the one before, and a
small fit spends much of its time there. Eight running sums keep the processor busy, and round no
worse.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.typing import DTypeLike

from .context import on_mesh
from .interpreting import bind, interpret

T = TypeVar("T")
_LANES, _SHORTEST, _LONGEST = 8, 24, 2048


def _gains(shape: tuple[int, ...], dtype: DTypeLike) -> bool:
    return (
        len(shape) == 1
        and _SHORTEST <= shape[0] <= _LONGEST
        and dtype in (jnp.float32, jnp.float64)
    )


def _lane_sum(v: Array) -> Array:
    whole = v.size - v.size % _LANES
    lanes = jnp.sum(v[:whole].reshape(-1, _LANES), axis=0)
    # Without the barrier XLA joins the two sums again.
    total = jnp.sum(lax.optimization_barrier(lanes))
    return total if whole == v.size else total + jnp.sum(v[whole:])


def _is_short_sum(eqn: Any) -> bool:
    if eqn.primitive is not lax.reduce_sum_p or eqn.params["axes"] != (0,):
        return False
    return _gains(eqn.invars[0].aval.shape, eqn.invars[0].aval.dtype)


def _apply(eqn: core.JaxprEqn, inputs: list[Array]) -> Array | list[Array]:
    if _is_short_sum(eqn):
        return lax.platform_dependent(*inputs, cpu=_lane_sum, default=jnp.sum)
    return bind(eqn, inputs)


def with_lane_sums(function: Callable[[Array], T], x: Array) -> T:
    """`function(x)`, with the short sums of its outermost level in lanes."""
    # Before 0.11 each further operation in a loop costs more than the lanes save.
    if on_mesh(x) or jax.__version_info__ < (0, 11):
        return function(x)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, x), strict=True))
    outputs = interpret(jaxpr.eqns, values, jaxpr.outvars, _apply)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
