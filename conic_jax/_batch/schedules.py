"""Two ways to solve a range of a batch inside one compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._api.call import Settings
from .._numerics.control import select
from .._numerics.linalg import count
from .._solve import driver as _driver
from .._solve.driver import Problem, Run

Member = Callable[[Array], Problem]


class Span(NamedTuple):
    """Members `first` to `first + size − 1`, whose runs fill the front of `capacity` rows."""

    first: Array
    size: Array
    capacity: int


def _rows(template: Any, capacity: int) -> Any:
    return jax.tree.map(lambda v: jnp.zeros((capacity, *v.shape), v.dtype), template)


def one_by_one(settings: Settings, member: Member, span: Span) -> Run:
    """Each member runs its own loop, takes only its own branches and waits for no other."""

    @jax.jit
    def solve(index: Array) -> Run:
        return _driver.iterate(settings, member(index))

    def body(i: Array, runs: Run) -> Run:
        run = solve(span.first + i)
        return jax.tree.map(
            lambda rows, v: lax.dynamic_update_index_in_dim(rows, v, i, 0), runs, run
        )

    return lax.fori_loop(0, span.size, body, _rows(solve.eval_shape(span.first), span.capacity))


class _Pool(NamedTuple):
    lanes: Run
    row: Array  # Where each lane's run belongs; `capacity` for an empty lane.
    taken: Array
    runs: Run


def lane_pool(settings: Settings, member: Member, span: Span, width: int) -> Run:
    """`width` lanes step in lockstep, and those that have ended take new members from a queue."""

    def problems(rows: Array) -> Problem:
        # An empty lane repeats a member, so that fun sees nothing that the user did not pass.
        return member(span.first + jnp.minimum(rows, jnp.maximum(span.size - 1, 0)))

    begin = jax.jit(jax.vmap(lambda row: _driver.begin(settings, problems(row))))

    def refill(pool: _Pool) -> _Pool:
        empty = pool.row == span.capacity
        queued = pool.taken + jnp.cumsum(empty, dtype=jnp.int32) - 1
        filled = empty & (queued < span.size)
        row = jnp.where(filled, queued, pool.row)
        first_round = empty & (pool.taken == 0)
        lanes = jax.vmap(select)(filled | first_round, begin(row), pool.lanes)
        return _Pool(lanes, row, pool.taken + count(filled), pool.runs)

    def drain(pool: _Pool) -> _Pool:
        occupied = pool.row < span.capacity
        # A refill evaluates every lane, so it waits until it can fill a quarter of them.
        enough = jnp.where(pool.taken < span.size, width - (width + 3) // 4, 0)
        objective, axes = _lane_objectives(problems, pool.row)

        def advance(live: Array, objective: Any, run: Run) -> Run:
            return select(live, _driver.advance(settings, objective, run, live), run)

        def live(lanes: Run) -> Array:
            return occupied & _driver.running(lanes)

        lanes = lax.while_loop(
            lambda lanes: count(live(lanes)) > enough,
            lambda lanes: jax.vmap(advance, (0, axes, 0))(live(lanes), objective, lanes),
            pool.lanes,
        )
        ended = occupied & ~_driver.running(lanes)
        target = jnp.where(ended, pool.row, span.capacity)
        runs = jax.tree.map(lambda rows, v: rows.at[target].set(v, mode="drop"), pool.runs, lanes)
        return _Pool(lanes, jnp.where(ended, span.capacity, pool.row), pool.taken, runs)

    def unfinished(pool: _Pool) -> Array:
        return (pool.taken < span.size) | (count(pool.row < span.capacity) > 0)

    nobody = jnp.full(width, span.capacity, jnp.int32)
    one = jax.tree.map(
        lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), begin.eval_shape(nobody)
    )
    start = _Pool(_rows(one, width), nobody, jnp.int32(0), _rows(one, span.capacity))
    return lax.while_loop(unfinished, lambda pool: drain(refill(pool)), start).runs


def _lane_objectives(problems: Member, rows: Array) -> tuple[Any, Any]:
    """The lanes' objectives and their `vmap` axes. What members share is not copied for each."""
    first, second = (problems(rows[0]).objective for _ in range(2))
    axes = jax.tree.map(lambda u, v: None if u is v else 0, first, second)
    return jax.vmap(lambda row: problems(row).objective, out_axes=axes)(rows), axes
