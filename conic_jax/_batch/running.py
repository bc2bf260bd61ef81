"""Running a batch: in chunks from Python if the call is bare, else as one program."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.context import is_bare
from .._numerics.linalg import count
from .._problem.objective import Objective
from .._problem.squares import SumOfTerms
from .._solve import driver, quick, sizes
from .._solve.listener import Listener
from .._solve.posing import Functions, objective_of
from .._solve.review import Ending
from .._solve.settings import Settings
from .._solve.staging import compiled
from . import bare, sharding
from .members import Members
from .plan import Plan
from .quick import attempt_span
from .schedules import Span, solve_span


def objective_for(functions: Functions, members: Members) -> Objective:
    return objective_of(_trace, members.data.layout, functions, members)


def solve(
    settings: Settings,
    functions: Functions,
    objective: Objective,
    members: Members,
    plan: Plan,
    progress: bool,
    listener: Listener | None,
) -> Any:
    layout, placement = members.data.layout, sharding.placement(members)
    if placement is None and members.size > 0 and is_bare((settings, objective, members)):
        return bare.solve(settings, objective, members, plan, progress, listener)
    if progress and members.size > 0:
        raise ValueError(
            "progress=True needs a bare call on one device: under jit, vmap or grad, or on a mesh, "
            "the batch is one compiled program. Drop progress, or use callback."
        )
    if placement is None:
        return compiled(_solve_all, objective.program)(settings, objective, members, plan)
    if sharding.is_typed_by_mesh(objective.captured):
        return compiled(_solve_in_lockstep, objective.program)(settings, objective, members)
    objective = objective_of(_trace_on_shard, layout, functions, placement, members)
    return compiled(_solve_shards, objective.program)(placement, settings, objective, members, plan)


def _trace(functions: Functions, members: Members) -> Objective:
    return functions.trace(members.blank())


def _trace_on_shard(
    functions: Functions, placement: sharding.Placement, members: Members
) -> Objective:
    traced: list[Objective] = []
    sharding.shard_by_shard(lambda own: traced.append(_trace(functions, own)), placement, members)
    return traced[0]


def _solve_shards(
    placement: sharding.Placement,
    settings: Settings,
    objective: Objective,
    members: Members,
    plan: Plan,
) -> Any:
    def on_shard(own: Members, settings: Settings, objective: Objective) -> Any:
        return _solve_all(settings, objective, own, plan)

    return sharding.shard_by_shard(on_shard, placement, members, settings, objective)


def _solve_in_lockstep(settings: Settings, objective: Objective, members: Members) -> Any:
    """For an objective that closes over arrays of an explicit mesh, which `shard_map` refuses."""

    def one(columns: list[Array]) -> Any:
        return driver.solve(settings, objective, members.with_columns(columns))

    return jax.vmap(one)(sharding.spread_alike(members.columns()))


def _solve_all(settings: Settings, objective: Objective, members: Members, plan: Plan) -> Any:
    """The whole batch as one differentiable program."""
    if members.size == 0:
        one = jax.eval_shape(lambda: driver.solve(settings, objective, members.blank()))
        return jax.tree.map(lambda v: jnp.zeros((0, *v.shape), v.dtype), one)

    padded = sizes.padded(settings, objective, members.data, members.size, None)
    settings, objective, members = *padded[:2], replace(members, data=padded.data)
    endings = _endings(*lax.stop_gradient((settings, objective, members)), plan)

    def deliver(columns: list[Array], ending: Ending) -> Any:
        problem = driver.pose(settings, objective, members.with_columns(columns))
        return driver.delivered(settings, problem, ending)

    return padded.trimmed(jax.vmap(deliver)(members.columns(), endings))


def _as_planned(plan: Plan, function: Callable[[int | None], Any]) -> Any:
    """`function(lanes)`. The platform is known only at lowering: an export may be for another."""
    if plan.cpu == plan.accelerator:
        return function(plan.cpu)
    return lax.platform_dependent(
        cpu=lambda: function(plan.cpu), default=lambda: function(plan.accelerator)
    )


def _endings(settings: Settings, objective: Objective, members: Members, plan: Plan) -> Ending:
    """The quick stage for all, if it applies, and the careful solver for those that it leaves."""

    def careful(members: Members, span: Span) -> Ending:
        return _as_planned(
            plan,
            lambda lanes: solve_span(settings, objective, members, lanes, span, driver.measured),
        )

    everyone = Span(jnp.int32(members.size), members.size)
    if not quick.applies(settings, objective):
        return careful(members, everyone)
    endings, finished, spent = _as_planned(
        Plan.quick(settings, cast(SumOfTerms, objective), members.data.layout),
        lambda lanes: attempt_span(settings, objective, members, lanes, everyone, None),
    )
    # Each member's place among those that are left.
    place = jnp.where(finished, members.size, jnp.cumsum(~finished, dtype=jnp.int32) - 1)
    order = jnp.zeros_like(place).at[place].set(lax.iota(jnp.int32, members.size), mode="drop")
    rest = careful(members.having_spent(spent), Span(count(~finished), members.size, order))

    def merged(quickly: Array, carefully: Array) -> Array:
        flags = jnp.expand_dims(finished, range(1, quickly.ndim))
        return lax.select(jnp.broadcast_to(flags, quickly.shape), quickly, carefully[place])

    return jax.tree.map(merged, endings, rest)
