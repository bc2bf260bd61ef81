"""The minimiser for members of a batch, in any schedule, inside one compiled program."""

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
from .spans import one_by_one


def solve_span(
    settings: Settings, objective: Objective, members: Members, schedule: Schedule, size: Array
) -> Result:
    """The first `size` members."""
    objective, members = lax.stop_gradient((objective, members))
    if isinstance(schedule, Rounds):
        return rounds.solve_span(Lockstep(settings, objective, members), schedule, size)
    capacity, axes = members.size, objective.varying

    def member(index: Array) -> Problem:
        return driver.pose(settings, objective, members.pick(index))

    def solve(index: Array) -> Result:
        return driver.plain_result(driver.iterate(settings, member(index)))

    if schedule is None:
        return one_by_one(solve, size, capacity, axes)
    return pool.solve_span(settings, member, size, capacity, lanes_of(schedule, capacity), axes)
