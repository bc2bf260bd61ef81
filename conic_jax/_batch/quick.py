"""The quick stage for members of a batch, inside one compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._iteration.state import State
from .._numerics.control import select, settled
from .._problem.objective import Objective
from .._solve import driver, quick
from .._solve.posing import Problem
from .._solve.review import Ending
from .._solve.settings import Settings
from .members import Members
from .plan import REFILLED_LANES
from .schedules import Span, blank_rows, member_of, of_one_lane, one_by_one


def attempt_span(
    settings: Settings,
    objective: Objective,
    members: Members,
    lanes: int | None,
    span: Span,
    present: Callable[[Settings, Problem, Ending], Any] | None,
) -> quick.Attempt:
    """An attempt at each member: one by one, or so many side by side."""
    objective, members = lax.stop_gradient((objective, members))

    def pose(columns: list[Array]) -> Problem:
        return driver.pose(settings, objective, members.with_columns(columns))

    def conclude(problem: Problem, state: State | None) -> quick.Attempt:
        state = quick.approach(settings, problem) if state is None else state
        found = quick.conclude(settings, problem, state)
        if present is None:
            return found
        return found._replace(outcome=present(settings, problem, found.outcome))

    if lanes is None:
        member = member_of(settings, objective, members, span)
        return one_by_one(lambda row: conclude(member(row), None), span, objective.varying)
    width, columns = min(lanes, span.capacity), members.columns()
    # A chunk with fewer members than lanes repeats one of them in the rest.
    span = span._replace(size=jnp.maximum(span.size, width))
    states = (
        _approach_in_pool(settings, pose, columns, span)
        if width == lanes == REFILLED_LANES
        else None
    )

    @jax.jit
    def block(first: Array) -> Any:
        own, reached = jax.tree.map(lambda v: _rows_from(v, first, width), (columns, states))
        return jax.vmap(lambda own, state: conclude(pose(own), state), (-1, 0))(
            _in_lanes(own), reached
        )

    def body(k: Array, results: Any) -> Any:
        # The last block goes back over some members, where it would pass the end.
        first = jnp.minimum(k * width, span.size - width)
        return jax.tree.map(lambda rows, v: _put(rows, v, first, 0), results, block(first))

    blank = blank_rows(of_one_lane(block.eval_shape(span.size)), span.capacity, frozenset())
    return lax.fori_loop(jnp.int32(0), (span.size + width - 1) // width, body, blank)


def _rows_from(rows: Array, first: Array, size: int, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(rows, first, size, axis, allow_negative_indices=False)


def _put(rows: Array, new: Array, first: Array, axis: int) -> Array:
    return lax.dynamic_update_slice_in_dim(rows, new, first, axis, allow_negative_indices=False)


def _in_lanes(rows: list[Array]) -> list[Array]:
    """With the members on the last axis, as the sums over points want them."""
    return settled([jnp.moveaxis(v, 0, -1) for v in rows])


class _Pool(NamedTuple):
    """`row` is each lane's member, and bit j of `busy` says whether lane j has one."""

    columns: list[Array]
    row: Array
    busy: Array
    taken: Array
    reached: State


def _approach_in_pool(
    settings: Settings, pose: Callable[[list[Array]], Problem], columns: list[Array], span: Span
) -> State:
    """`quick.approach` for each member. A lane that ends takes the next member at once.

    In lockstep, lanes would idle for a third of the passes or more. Lanes are changed one by one,
    because a scatter would keep XLA from compiling the loop as one kernel.
    """
    lanes = lax.iota(jnp.int32, REFILLED_LANES)
    begin = jax.jit(jax.vmap(lambda own: quick.begin(settings, pose(own)), -1))
    step = jax.vmap(lambda own, state: quick.step(pose(own).objective, state)[0], (-1, 0))

    def as_bits(flags: Array) -> Array:
        return jnp.sum(jnp.where(flags, jnp.int32(1) << lanes, 0), dtype=jnp.int32)

    def one_pass(carry: tuple[_Pool, State]) -> tuple[_Pool, State]:
        pool, states = carry
        states = settled(step(pool.columns, states))

        def change_lane(carry: tuple[_Pool, Array]) -> tuple[_Pool, Array]:
            (own, row, busy, taken, reached), ended = carry
            lane = 31 - lax.clz(ended)
            bit, place = jnp.int32(1) << lane, settled(_rows_from(row, lane, 1)[0])
            reached = jax.tree.map(
                lambda rows, v: _put(rows, _rows_from(v, lane, 1), place, 0), reached, states
            )
            # A lane with no member left repeats the last one.
            new = [_rows_from(v, jnp.minimum(taken, span.size - 1), 1) for v in columns]
            own = [
                _put(v, jnp.moveaxis(u, 0, -1), lane, v.ndim - 1)
                for v, u in zip(own, new, strict=True)
            ]
            busy = jnp.where(taken < span.size, busy, busy ^ bit)
            return _Pool(
                own, _put(row, taken[None], lane, 0), busy, taken + 1, reached
            ), ended ^ bit

        ended = as_bits(states.done) & pool.busy
        pool, _ = lax.while_loop(lambda carry: carry[1] != 0, change_lane, (pool, ended))
        return pool, jax.vmap(select)(states.done, begin(pool.columns), states)

    own = _in_lanes([v[:REFILLED_LANES] for v in columns])
    states = begin(own)
    reached = blank_rows(of_one_lane(states), span.capacity, frozenset())
    start = _Pool(own, lanes, as_bits(lanes >= 0), jnp.int32(REFILLED_LANES), reached)
    return lax.while_loop(lambda carry: carry[0].busy != 0, one_pass, (start, states))[0].reached
