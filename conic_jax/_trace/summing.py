"""Short sums in lanes.

On a CPU, XLA adds a short vector up term by term, so each addition waits for the one before, and a
small fit spends much of its time there. Eight running sums keep the processor busy, and round no
worse.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from conic_jax._core.context import on_mesh
from conic_jax._core.internals import FUSES_SMALL_LOOPS, JaxprEqn, bind

from .interpreter import rewritten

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


def _apply(eqn: JaxprEqn, inputs: list[Array]) -> Array | list[Array]:
    if _is_short_sum(eqn):
        return lax.platform_dependent(*inputs, cpu=_lane_sum, default=jnp.sum)
    return bind(eqn, inputs)


def with_lane_sums(function: Callable[[Array], T], x: Array) -> T:
    """`function(x)`, with the short sums of its outermost level in lanes."""
    # Unless the loop is one kernel, each further operation costs more than the lanes save.
    if on_mesh(x) or not FUSES_SMALL_LOOPS:
        return function(x)
    return rewritten(function, _apply, x)
