"""The careful solver for members of a batch, in any schedule, inside one compiled program."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem.objective import Objective
from .._solve import driver
from .._solve.posing import Problem
from .._solve.result import Result
from .._solve.settings import Settings
from . import pool, rounds
from .lockstep import Lockstep
from .members import Members
from .plan import Rounds, Schedule, lanes_of
from .spans import Span

R = TypeVar("R")


def solve_span(
    settings: Settings,
    objective: Objective,
    members: Members,
    schedule: Schedule,
    span: Span,
    postprocessor: Callable[[Settings, Problem, Result], R],
) -> R:
    """The `postprocessor` of each solve."""
    objective, members = lax.stop_gradient((objective, members))
    if isinstance(schedule, Rounds):
        return rounds.solve_span(
            Lockstep(settings, objective, members), schedule, span, postprocessor
        )
    capacity, axes = members.size, objective.varying

    def member(index: Array) -> Problem:
        return driver.pose(settings, objective, members.pick(index))

    def solve(index: Array) -> R:
        result = driver.plain_result(driver.iterate(settings, member(index)))
        return postprocessor(settings, member(index), result)

    if schedule is None:
        return one_by_one(solve, span, capacity, axes)
    width = lanes_of(schedule, capacity)
    results = pool.solve_span(settings, member, span, capacity, width, axes)
    if settings.postprocessor is None:  # Nothing is left to work out for each member.
        return postprocessor(settings, member(span.size * 0), results)

    @jax.jit
    def postprocessed(place: Array) -> R:
        result = jax.tree.map(lambda v: v[place], results)
        return postprocessor(settings, member(span.member(place)), result)

    def block(k: Array, table: R) -> R:
        places = jnp.minimum(k * width + lax.iota(jnp.int32, width), span.size - 1)
        rows = span.member(places)
        return jax.tree.map(
            lambda v, new: v.at[rows].set(new), table, jax.vmap(postprocessed)(places)
        )

    table = span.results(postprocessed.eval_shape(span.size), capacity, axes)
    return lax.fori_loop(jnp.int32(0), (span.size + width - 1) // width, block, table)


def one_by_one(
    function: Callable[[Array], R], span: Span, capacity: int, axes: frozenset[str]
) -> R:
    """Each member runs its own loop, takes only its own branches and waits for no other."""
    solve = jax.jit(function)

    def body(place: Array, table: R) -> R:
        row = place if span.order is None else span.order[place]
        return jax.tree.map(
            lambda rows, v: lax.dynamic_update_index_in_dim(rows, v, row, 0), table, solve(row)
        )

    table = span.results(solve.eval_shape(span.size), capacity, axes)
    return lax.fori_loop(0, span.size, body, table)
