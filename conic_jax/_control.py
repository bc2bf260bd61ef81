"""Control flow over pytrees that also type-checks under `shard_map` and on explicit meshes."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), yes, no)


def tie(tree: T, anchor: Array) -> T:
    """Give constants the device variance and batch sharding of the scalar `anchor`.

    A loop carry or a branch result must have one type throughout. XLA removes the select.
    """
    if jax.typeof(anchor).sharding.mesh.empty:
        return tree
    flag = anchor.astype(bool)
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)


def cond(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`lax.cond`, whose branches may return constants."""
    return lax.cond(condition, lambda: tie(yes(), condition), lambda: tie(no(), condition))


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, whose carry may hold constants."""
    anchor = going(start)
    return lax.while_loop(going, lambda carry: tie(body(carry), anchor), tie(start, anchor))
