"""The quick stage for members of a batch, inside one compiled program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._iteration.state import State
from .._numerics.control import materialised, select
from .._problem.objective import Objective
from .._solve import driver, quick
from .._solve.posing import Problem
from .._solve.postprocessing import Ending
from .._solve.result import Output
from .._solve.settings import Settings
from . import rounds
from .lockstep import Lockstep
from .members import Members
from .plan import REFILLED_LANES, Rounds, Schedule, lanes_of
from .schedules import one_by_one
from .spans import Span, blank_rows, of_one_lane, put, rows_from


def attempt_span(
    settings: Settings,
    objective: Objective,
    members: Members,
    schedule: Schedule,
    span: Span,
    present: Callable[[Settings, Problem, Ending], Output] | None,
) -> quick.Attempt:
    """An attempt at each member: one by one, or a block of them side by side."""
    objective, members = lax.stop_gradient((objective, members))
    lockstep, columns, capacity = (
        Lockstep(settings, objective, members),
        members.columns(),
        members.size,
    )

    def judge(problem: Problem, state: State) -> quick.Attempt:
        found = quick.judge(settings, problem, state)
        if present is None:
            return found
        return found._replace(outcome=present(settings, problem, found.outcome))

    def conclude(problem: Problem, state: State | None) -> quick.Attempt:
        state = quick.approach(settings, problem) if state is None else state
        return judge(problem, quick.settle(settings, problem, state))

    def alone(index: Array) -> quick.Attempt:
        return conclude(driver.pose(settings, objective, members.pick(index)), None)

    if schedule is None:
        return one_by_one(alone, span, capacity, objective.varying)
    width = lanes_of(schedule, capacity)
    # A chunk with fewer members than lanes repeats one of them in the rest.
    size = jnp.maximum(span.size, width)
    refilled = width == schedule == REFILLED_LANES
    states = _approach_in_pool(settings, lockstep.pose, columns, size) if refilled else None

    @jax.jit
    def block(first: Array) -> quick.Attempt:
        own, reached = jax.tree.map(lambda v: rows_from(v, first, width), (columns, states))
        if isinstance(schedule, Rounds):
            return rounds.attempt_block(lockstep, own, schedule.narrow, judge)
        return jax.vmap(lambda own, state: conclude(lockstep.pose(own), state), (-1, 0))(
            _in_lanes(own), reached
        )

    def body(k: Array, results: quick.Attempt) -> quick.Attempt:
        # The last block goes back over some members, where it would pass the end.
        first = jnp.minimum(k * width, size - width)
        return jax.tree.map(lambda rows, v: put(rows, v, first), results, block(first))

    blank = blank_rows(of_one_lane(block.eval_shape(size)), capacity, frozenset())
    return lax.fori_loop(jnp.int32(0), (size + width - 1) // width, body, blank)


def _in_lanes(rows: list[Array]) -> list[Array]:
    """With the members on the last axis, as the sums over points want them."""
    return materialised([jnp.moveaxis(v, 0, -1) for v in rows])


class _Pool(NamedTuple):
    """`row` is each lane's member, and bit j of `busy` says whether lane j has one."""

    columns: list[Array]
    row: Array
    busy: Array
    taken: Array
    reached: State


def _approach_in_pool(
    settings: Settings, pose: Callable[[list[Array]], Problem], columns: list[Array], size: Array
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
        states = materialised(step(pool.columns, states))

        def change_lane(carry: tuple[_Pool, Array]) -> tuple[_Pool, Array]:
            (own, row, busy, taken, reached), ended = carry
            lane = 31 - lax.clz(ended)
            bit, place = jnp.int32(1) << lane, materialised(rows_from(row, lane, 1)[0])
            reached = jax.tree.map(
                lambda rows, v: put(rows, rows_from(v, lane, 1), place), reached, states
            )
            # A lane with no member left repeats the last one.
            new = [rows_from(v, jnp.minimum(taken, size - 1), 1) for v in columns]
            own = [
                put(v, jnp.moveaxis(u, 0, -1), lane, v.ndim - 1)
                for v, u in zip(own, new, strict=True)
            ]
            busy = jnp.where(taken < size, busy, busy ^ bit)
            return _Pool(own, put(row, taken[None], lane), busy, taken + 1, reached), ended ^ bit

        ended = as_bits(states.done) & pool.busy
        pool, _ = lax.while_loop(lambda carry: carry[1] != 0, change_lane, (pool, ended))
        return pool, jax.vmap(select)(states.done, begin(pool.columns), states)

    own = _in_lanes([v[:REFILLED_LANES] for v in columns])
    states = begin(own)
    reached = blank_rows(of_one_lane(states), len(columns[0]), frozenset())
    start = _Pool(own, lanes, as_bits(lanes >= 0), jnp.int32(REFILLED_LANES), reached)
    return lax.while_loop(lambda carry: carry[0].busy != 0, one_pass, (start, states))[0].reached
