"""The ways to solve members of a batch inside one compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._iteration.state import State
from .._numerics.context import vary
from .._numerics.control import select
from .._numerics.linalg import count
from .._problem.objective import Objective
from .._solve import driver, passes
from .._solve.driver import Run
from .._solve.posing import Problem
from .._solve.result import Result
from .._solve.settings import Settings
from .members import Members

Member = Callable[[Array], Problem]


class Span(NamedTuple):
    """The first `size` members of an `order`, whose results fill the front of `capacity` rows."""

    size: Array
    capacity: int
    order: Array | None = None


def member_of(settings: Settings, objective: Objective, members: Members, span: Span) -> Member:
    def member(row: Array) -> Problem:
        index = row if span.order is None else span.order[row]
        return driver.pose(settings, objective, members.pick(index))

    return member


def solve_span(
    settings: Settings,
    objective: Objective,
    members: Members,
    lanes: int | None,
    span: Span,
    review: Callable[[Settings, Problem, Result], Any],
) -> Any:
    """The `review` of each solve: one by one, or in a pool of `lanes`."""
    objective, members = lax.stop_gradient((objective, members))
    member, axes = member_of(settings, objective, members, span), objective.varying

    def reviewed(row: Array, result: Result) -> Any:
        return review(settings, member(row), result)

    def solve(row: Array) -> Any:
        return reviewed(row, driver.plain_result(driver.iterate(settings, member(row))))

    if lanes is None:
        return one_by_one(solve, span, axes)
    width = min(lanes, span.capacity)
    results = _lane_pool(settings, member, span, width, axes)
    if settings.review is None:  # Nothing is left to work out for each member.
        return review(settings, member(span.size * 0), results)
    return _in_blocks(reviewed, results, span, width, axes)


def of_one_lane(template: Any) -> Any:
    return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), template)


def blank_rows(template: Any, capacity: int, axes: frozenset[str]) -> Any:
    return jax.tree.map(lambda v: vary(jnp.zeros((capacity, *v.shape), v.dtype), axes), template)


def one_by_one(function: Callable[[Array], Any], span: Span, axes: frozenset[str]) -> Any:
    """Each member runs its own loop, takes only its own branches and waits for no other."""
    solve = jax.jit(function)

    def body(i: Array, results: Any) -> Any:
        result = solve(i)
        return jax.tree.map(
            lambda rows, v: lax.dynamic_update_index_in_dim(rows, v, i, 0), results, result
        )

    blank = blank_rows(solve.eval_shape(span.size), span.capacity, axes)
    return lax.fori_loop(0, span.size, body, blank)


def _in_blocks(
    function: Callable[[Array, Result], Any],
    results: Result,
    span: Span,
    width: int,
    axes: frozenset[str],
) -> Any:
    """`function(row, result)` for `width` members at a time."""
    one = jax.jit(lambda row: function(row, jax.tree.map(lambda v: v[row], results)))

    def body(k: Array, outputs: Any) -> Any:
        rows = jnp.minimum(k * width + lax.iota(jnp.int32, width), span.size - 1)
        return jax.tree.map(lambda out, v: out.at[rows].set(v), outputs, jax.vmap(one)(rows))

    blank = blank_rows(one.eval_shape(span.size), span.capacity, axes)
    return lax.fori_loop(jnp.int32(0), (span.size + width - 1) // width, body, blank)


class _Pool(NamedTuple):
    lanes: Run
    row: Array  # Where each lane's result belongs; `capacity` for an empty lane.
    taken: Array
    results: Result


def _lane_pool(
    settings: Settings, member: Member, span: Span, width: int, axes: frozenset[str]
) -> Result:
    """`width` lanes step in lockstep, and those that have ended take new members from a queue."""

    def problems(rows: Array) -> Problem:
        # An empty lane repeats a member, so that fun sees nothing that the user did not pass.
        return member(jnp.minimum(rows, jnp.maximum(span.size - 1, 0)))

    begin = jax.jit(jax.vmap(lambda row: driver.begin(settings, problems(row))))

    def refill(pool: _Pool) -> _Pool:
        empty = pool.row == span.capacity
        queued = pool.taken + jnp.cumsum(empty, dtype=jnp.int32) - 1
        filled = empty & (queued < span.size)
        row = jnp.where(filled, queued, pool.row)
        first_round = empty & (pool.taken == 0)
        lanes = jax.vmap(select)(filled | first_round, begin(row), pool.lanes)
        return _Pool(lanes, row, pool.taken + count(filled), pool.results)

    def unwaiting(state: State) -> Array:
        """Vouching costs a Hessian in every lane, so those that ask for it wait for a refill."""
        return ~state.done & ~passes.due(state) if passes.can_vouch(state) else ~state.done

    def drain(pool: _Pool) -> _Pool:
        occupied = pool.row < span.capacity
        # A refill evaluates every lane, so it waits until it can fill a quarter of them.
        enough = jnp.where(pool.taken < span.size, width - (width + 3) // 4, 0)
        objective, in_axes = _lane_objectives(problems, pool.row)

        def live(lanes: Run, going: Callable[[State], Array] = unwaiting) -> Array:
            return occupied & going(lanes.state)

        def repeat(make: passes.Pass, wanted: Callable[[Run], Array], lanes: Run) -> Run:
            def advance(live: Array, objective: Objective, run: Run) -> Run:
                return select(live, driver.advance(settings, make, objective, run, live), run)

            def body(lanes: Run) -> Run:
                return jax.vmap(advance, (0, in_axes, 0))(live(lanes), objective, lanes)

            return lax.while_loop(
                lambda lanes: (count(live(lanes)) > enough) & wanted(lanes), body, lanes
            )

        def any_audit(lanes: Run) -> Array:
            return count(live(lanes) & ~live(lanes, passes.stepping)) > 0

        state = pool.lanes.state
        if state._watch is None or (state._gtol is None and not passes.can_vouch(state)):
            lanes = repeat(passes.step_or_probe, lambda _: jnp.ones((), bool), pool.lanes)
        else:
            # Audits are rare here, so the lanes pay for their arithmetic only during one.
            lanes = repeat(passes.step, lambda lanes: ~any_audit(lanes), pool.lanes)
            lanes = repeat(passes.step_or_probe, any_audit, lanes)
        if passes.can_vouch(state):
            state = jax.vmap(passes.vouch_or_open, (in_axes, 0))(objective, lanes.state)
            lanes = lanes._replace(state=state)
        ended = occupied & lanes.state.done
        target = jnp.where(ended, pool.row, span.capacity)
        ends = jax.vmap(driver.plain_result)(lanes)
        results = jax.tree.map(
            lambda rows, v: rows.at[target].set(v, mode="drop"), pool.results, ends
        )
        return _Pool(lanes, jnp.where(ended, span.capacity, pool.row), pool.taken, results)

    def unfinished(pool: _Pool) -> Array:
        return (pool.taken < span.size) | (count(pool.row < span.capacity) > 0)

    nobody, none = vary(jnp.full(width, span.capacity, jnp.int32), axes), vary(jnp.int32(0), axes)
    one = of_one_lane(begin.eval_shape(nobody))
    results = blank_rows(jax.eval_shape(driver.plain_result, one), span.capacity, axes)
    start = _Pool(blank_rows(one, width, axes), nobody, none, results)
    return lax.while_loop(unfinished, lambda pool: drain(refill(pool)), start).results


def _lane_objectives(problems: Member, rows: Array) -> tuple[Any, Any]:
    """The lanes' objectives and their `vmap` axes. What members share is not copied for each."""
    first, second = (problems(rows[0]).objective for _ in range(2))
    axes = jax.tree.map(lambda u, v: None if u is v else 0, first, second)
    return jax.vmap(lambda row: problems(row).objective, out_axes=axes)(rows), axes
