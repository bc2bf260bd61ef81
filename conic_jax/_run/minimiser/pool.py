"""A pool of lanes that step in lockstep, and are refilled from a queue as their members end."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import vary
from conic_jax._core.either import choose
from conic_jax._linalg.vectors import count
from conic_jax._problem.objective import Objective
from conic_jax._run.batches.members import blank_rows, of_one_lane, within
from conic_jax._solver.state import State

from . import driver, passes
from .driver import Run
from .posing import Posed
from .result import Result
from .settings import Settings

Member = Callable[[Array], Posed]


class _Pool(NamedTuple):
    lanes: Run
    row: Array  # Where each lane's result belongs; `capacity` for an empty lane.
    taken: Array
    results: Result


def solve_span(
    settings: Settings, member: Member, size: Array, capacity: int, width: int, axes: frozenset[str]
) -> Result:
    """The results of the first `size` members, in as many of `capacity` rows."""

    def problems(place: Array) -> Posed:
        return member(within(place, size))

    begin = jax.jit(jax.vmap(lambda row: driver.begin(settings, problems(row))))

    def refill(pool: _Pool) -> _Pool:
        empty = pool.row == capacity
        queued = pool.taken + jnp.cumsum(empty, dtype=jnp.int32) - 1
        filled = empty & (queued < size)
        row = jnp.where(filled, queued, pool.row)
        first_round = empty & (pool.taken == 0)
        lanes = jax.vmap(choose)(filled | first_round, begin(row), pool.lanes)
        return _Pool(lanes, row, pool.taken + count(filled), pool.results)

    def drain(pool: _Pool) -> _Pool:
        occupied = pool.row < capacity
        # A refill evaluates every lane, so it waits until it can fill a quarter of them.
        enough = jnp.where(pool.taken < size, width - (width + 3) // 4, 0)
        objective, in_axes = _lane_objectives(problems, pool.row)

        def live(lanes: Run, going: Callable[[State], Array] = passes.running) -> Array:
            return occupied & going(lanes.state)

        def repeat(make: passes.Pass, wanted: Callable[[Run], Array], lanes: Run) -> Run:
            def advance(live: Array, objective: Objective, run: Run) -> Run:
                return choose(live, driver.advance(settings, make, objective, run, live), run)

            def body(lanes: Run) -> Run:
                return jax.vmap(advance, (0, in_axes, 0))(live(lanes), objective, lanes)

            return lax.while_loop(
                lambda lanes: (count(live(lanes)) > enough) & wanted(lanes), body, lanes
            )

        def any_audit(lanes: Run) -> Array:
            return count(live(lanes) & ~live(lanes, passes.stepping)) > 0

        state = pool.lanes.state
        if state._stop_state is None or state._gtol is None:
            lanes = repeat(passes.step_or_probe, lambda _: jnp.ones((), bool), pool.lanes)
        else:
            # Audits are rare here, so the lanes pay for their arithmetic only during one.
            lanes = repeat(passes.step, lambda lanes: ~any_audit(lanes), pool.lanes)
            lanes = repeat(passes.step_or_probe, any_audit, lanes)
        lanes = jax.vmap(driver.check_curvature, (in_axes, 0))(objective, lanes)
        ended = occupied & lanes.state.done
        target = jnp.where(ended, pool.row, capacity)
        ends = jax.vmap(driver.plain_result)(lanes)
        results = jax.tree.map(
            lambda rows, v: rows.at[target].set(v, mode="drop"), pool.results, ends
        )
        return _Pool(lanes, jnp.where(ended, capacity, pool.row), pool.taken, results)

    def unfinished(pool: _Pool) -> Array:
        return (pool.taken < size) | (count(pool.row < capacity) > 0)

    nobody = vary(jnp.full(width, capacity, jnp.int32), axes)
    none = vary(jnp.int32(0), axes)
    one = of_one_lane(begin.eval_shape(nobody))
    results = blank_rows(jax.eval_shape(driver.plain_result, one), capacity, axes)
    start = _Pool(blank_rows(one, width, axes), nobody, none, results)
    return lax.while_loop(unfinished, lambda pool: drain(refill(pool)), start).results


def _lane_objectives(problems: Member, rows: Array) -> tuple[Objective, PyTree]:
    """The lanes' objectives and their `vmap` axes. What members share is not copied for each."""
    first, second = (problems(rows[0]).objective for _ in range(2))
    axes = jax.tree.map(lambda u, v: None if u is v else 0, first, second)
    return jax.vmap(lambda row: problems(row).objective, out_axes=axes)(rows), axes
