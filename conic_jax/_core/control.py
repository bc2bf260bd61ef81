"""Control flow over pytrees that also type-checks under `shard_map` and on explicit meshes."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .aliases import PyTree
from .context import on_mesh

T = TypeVar("T")
_fusing = contextvars.ContextVar("fusing", default=False)


def materialised(value: T) -> T:
    """`value`, computed once. Otherwise XLA repeats cheap arithmetic in each of its users."""
    return value if is_fusing() else lax.optimization_barrier(value)


@contextlib.contextmanager
def fusing_freely() -> Iterator[None]:
    """Inside, nothing is `materialised`, and `only_where` takes no branch.

    On an accelerator, to repeat or to waste a little arithmetic costs less than a launch.
    """
    token = _fusing.set(True)
    try:
        yield
    finally:
        _fusing.reset(token)


def is_fusing() -> bool:
    return _fusing.get()


def typed_like(tree: T, anchor: Array) -> T:
    """Give constants the device variance and batch sharding of the scalar `anchor`.

    A loop carry or a branch result must have one type throughout. XLA removes the select.
    """
    if not on_mesh(anchor):
        return tree
    flag = anchor.astype(bool)
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)


def cond(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`lax.cond`, whose branches may return constants."""
    return lax.cond(
        condition, lambda: typed_like(yes(), condition), lambda: typed_like(no(), condition)
    )


def both(cheap: Array, costly: Callable[[], Array], size: int) -> Array:
    """`cheap & costly()`. If `costly` passes over a long vector, it runs only when it matters."""
    return cheap & costly() if size <= 1000 else cond(cheap, costly, lambda: cheap)


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, whose carry may hold constants."""
    if not any(map(on_mesh, jax.tree.leaves(start))) and jax.sharding.get_abstract_mesh().empty:
        return lax.while_loop(going, body, start)
    anchor = going(start)
    return lax.while_loop(
        going, lambda carry: typed_like(body(carry), anchor), typed_like(start, anchor)
    )


def where_needed(needed: Array, function: Callable[..., T], operands: tuple, otherwise: T) -> T:
    """`function(*operands)` if `needed`. Unlike `cond`, under `vmap` it runs only where needed.

    `function` must not close over traced values, and cannot be differentiated.
    """

    def plain(needed: Array, operands: tuple, otherwise: T) -> T:
        return cond(needed, lambda: function(*operands), lambda: otherwise)

    if on_mesh(needed):  # A sharded batch cannot be indexed.
        return plain(needed, operands, otherwise)

    def batched(
        size: int, mapped: list, needed: Array, operands: tuple, otherwise: T
    ) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        everywhere = jax.tree.map(lambda _: True, otherwise)
        if not mapped[0]:
            return jax.vmap(plain, axes)(needed, operands, otherwise), everywhere

        def next_member(carry: tuple[Array, T]) -> tuple[Array, T]:
            left, rows = carry
            i = jnp.argmax(left)
            row = function(*jax.tree.map(lambda v, m: v[i] if m else v, operands, mapped[1]))
            return left.at[i].set(False), jax.tree.map(lambda r, v: r.at[i].set(v), rows, row)

        rows = jax.vmap(lambda v: v, (axes[2],), axis_size=size)(otherwise)
        return lax.while_loop(lambda c: jnp.any(c[0]), next_member, (needed, rows))[1], everywhere

    choose = jax.custom_batching.custom_vmap(plain)
    choose.def_vmap(batched)
    return choose(needed, operands, otherwise)


def member_by_member(function: Callable[..., T], *operands: PyTree) -> T:
    """`function(*operands)`, which on a CPU `vmap` runs member by member, and so in the cache.

    The limits of `where_needed` apply.
    """
    if any(map(on_mesh, jax.tree.leaves(operands))):
        return function(*operands)
    one_by_one = jax.custom_batching.sequential_vmap(function)
    return lax.platform_dependent(*operands, cpu=one_by_one, default=function)
