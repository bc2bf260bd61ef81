"""The schedule for an accelerator: wide rounds of passes, and a narrow one for the last members."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._iteration.state import State
from .._numerics.context import vary
from .._numerics.control import select
from .._solve import driver, passes
from .._solve.result import Result
from .lockstep import Lanes, Lockstep, Round, Test, repeat
from .plan import Rounds, lanes_of
from .spans import blank_rows, of_one_lane, put, rows_from, within

# Steps go on while one running lane in so many takes them, and so do probes. To change over sooner
# costs more passes in all: a slow member then waits for the audits of the others, one at a time.
_LEAST_BUSY = 16
# A TPU pads a row that it scatters to this length.
_PADDED_ROW = 128


def _round(lockstep: Lockstep, outline: State) -> Round:
    """Steps and audits take turns, each in a loop of its own."""
    if not driver.audits_apart(lockstep.settings, outline):
        steps = lockstep.plain_round("steps", passes.step_or_probe)
        if outline._constraints is None:
            return steps
        check = lockstep.each(
            lambda problem, run, _: driver.check_curvature(problem.objective, run)
        )
        return lambda lanes, enough: repeat(
            "turns",
            lambda now: now.counted(passes.running) > enough,
            lambda now: check(steps(now, enough)),
            lanes,
        )
    step = lockstep.one_pass(passes.step, passes.stepping)
    probe = lockstep.one_pass(passes.probe, passes.probing)
    open_audits = lockstep.each(lambda problem, run, _: driver.open_audit(problem.objective, run))
    close_audits = lockstep.each(lambda problem, run, _: driver.close_audit(problem.objective, run))

    def play(lanes: Lanes, enough: Array) -> Lanes:
        def worth_it(busy: Test, lanes: Lanes) -> Array:
            running = lanes.counted(passes.running)
            return (running > enough) & (_LEAST_BUSY * lanes.counted(busy) >= running)

        def turn(lanes: Lanes) -> Lanes:
            lanes = repeat("steps", functools.partial(worth_it, passes.stepping), step, lanes)
            lanes = open_audits(lanes)
            lanes = repeat("probes", functools.partial(worth_it, passes.probing), probe, lanes)
            return close_audits(lanes)

        return repeat("turns", lambda now: now.counted(passes.running) > enough, turn, lanes)

    return play


def _scattered(table: Array, rows: Array, new: Array) -> Array:
    """Short rows go entry by entry, or a TPU would pad the whole table. Row −1 is dropped."""
    index: tuple[Array, ...] = (rows,)
    if new[:1].size < _PADDED_ROW:
        index = jnp.ix_(rows, *(lax.iota(rows.dtype, size) for size in new.shape[1:]))
    return table.at[index].set(new, mode="drop", wrap_negative_indices=False)


def solve_span(lockstep: Lockstep, rounds: Rounds, size: Array) -> Result:
    """The members go a block at a time. The few that a block leaves running join the next.

    So the passes of the slowest members are paid once, not once for each block.
    """
    settings, members = lockstep.settings, lockstep.members
    width = lanes_of(rounds, members.size)
    blocks = (size + width - 1) // width
    carried = 0 if width == members.size else Rounds.of(width).narrow

    def first_of(k: Array) -> Array:
        # The last block goes back over some members, where it would pass the end.
        return jnp.minimum(k * width, jnp.maximum(size - width, 0))

    @jax.jit
    def fresh(k: Array) -> Lanes:
        places = first_of(k) + lax.iota(jnp.int32, width)
        row = within(places, size)
        own = [rows_from(v, first_of(k), width) for v in members.columns()]
        row = jnp.where((places >= k * width) & (places < size), row, -1)
        return lockstep.begun(functools.partial(driver.begin, settings), own, row)

    @jax.jit
    def results_of(lanes: Lanes) -> Result:
        return lockstep.ended(lambda _, run: driver.plain_result(run), lanes)

    def stored(k: Array, row: Array, table: Array, results: Array) -> Array:
        old, new = rows_from(table, first_of(k), width), results[:width]
        table = put(table, jax.vmap(select)(row[:width] >= 0, new, old), first_of(k))
        return _scattered(table, row[width:], results[width:])

    def by_shard(carry: tuple[Result, Lanes]) -> tuple[Result, Lanes]:
        return jax.tree.map(lambda v: vary(v, lockstep.objective.varying), carry)

    def block(k: Array, carry: tuple[Result, Lanes]) -> tuple[Result, Lanes]:
        (table, left), lanes = carry, fresh(k)
        idle = lanes.taken(slice(carried))._replace(row=jnp.full_like(left.row, -1))
        lanes = lanes.followed_by(select(k == 0, idle, left))
        enough = jnp.where(k == blocks - 1, 0, jnp.int32(carried))
        lanes = lockstep.narrowing(play, lanes, rounds.narrow, enough)
        table = jax.tree.map(functools.partial(stored, k, lanes.row), table, results_of(lanes))
        return by_shard((table, lanes.taken(lanes.still_running(carried))))

    one_block = fresh.eval_shape(blocks)
    play = _round(lockstep, one_block.runs.outline().state)
    few = jax.eval_shape(lambda lanes: lanes.taken(slice(carried)), one_block)
    every = jax.eval_shape(Lanes.followed_by, one_block, few)
    table = blank_rows(of_one_lane(results_of.eval_shape(every)), members.size, frozenset())
    start = by_shard((table, jax.tree.map(jnp.zeros_like, few)))
    return lax.fori_loop(jnp.int32(0), blocks, block, start)[0]
