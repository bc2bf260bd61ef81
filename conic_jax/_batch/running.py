"""Running a batch: in chunks from Python if the call is eager, else as one program."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.context import is_eager
from .._numerics.platforms import by_platform
from .._problem.objective import Objective
from .._solve import driver
from .._solve.listener import Listener
from .._solve.posing import Functions
from .._solve.result import Result
from .._solve.settings import Settings
from .._solve.staging import compiled, traced
from . import eager, sharding
from .members import Members
from .minimiser import solve_span
from .plan import Widths


def objective_for(functions: Functions, members: Members) -> Objective:
    return traced(_trace, functions, members)


def solve(
    settings: Settings,
    functions: Functions,
    objective: Objective,
    members: Members,
    widths: Widths,
    progress: bool,
    listener: Listener | None,
) -> Result:
    placement = sharding.placement(members)
    if placement is None and members.size > 0 and is_eager((settings, objective, members)):
        return eager.solve(settings, objective, members, widths, progress, listener)
    sharding.check_progress(progress and members.size > 0)
    if placement is None:
        return compiled(_solve_all, objective.program)(settings, objective, members, widths)
    if sharding.is_typed_by_mesh(objective.captured):
        return compiled(_solve_in_lockstep, objective.program)(settings, objective, members)
    objective = traced(_trace_on_shard, functions, placement, members)
    return compiled(_solve_shards, objective.program)(
        placement, settings, objective, members, widths
    )


def _trace(functions: Functions, members: Members) -> Objective:
    return functions.trace(members.blank())


def _trace_on_shard(
    functions: Functions, placement: sharding.Placement, members: Members
) -> Objective:
    found: list[Objective] = []
    sharding.shard_by_shard(lambda own: found.append(_trace(functions, own)), placement, members)
    return found[0]


def _solve_shards(
    placement: sharding.Placement,
    settings: Settings,
    objective: Objective,
    members: Members,
    widths: Widths,
) -> Result:
    def on_shard(own: Members, settings: Settings, objective: Objective) -> Result:
        return _solve_all(settings, objective, own, widths)

    return sharding.shard_by_shard(on_shard, placement, members, settings, objective)


def _solve_in_lockstep(settings: Settings, objective: Objective, members: Members) -> Result:
    """For an objective that closes over arrays of an explicit mesh, which `shard_map` refuses."""

    def one(columns: list[Array]) -> Result:
        return driver.solve(settings, objective, members.with_columns(columns))

    return jax.vmap(one)(sharding.spread_alike(members.columns()))


def _solve_all(
    settings: Settings, objective: Objective, members: Members, widths: Widths
) -> Result:
    """The whole batch as one differentiable program."""
    if members.size == 0:
        one = jax.eval_shape(lambda: driver.solve(settings, objective, members.blank()))
        return jax.tree.map(lambda v: jnp.zeros((0, *v.shape), v.dtype), one)

    inputs = *lax.stop_gradient((settings, objective, members)), jnp.int32(members.size)
    results = by_platform(functools.partial(solve_span, widths), widths.path, *inputs)

    def deliver(columns: list[Array], result: Result) -> Result:
        problem = driver.pose(settings, objective, members.with_columns(columns))
        return driver.delivered(problem, result)

    return jax.vmap(deliver)(members.columns(), results)
