"""Running a batch: in chunks from Python if the call is eager, else as one program."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.context import is_eager
from .._numerics.linalg import count
from .._numerics.platforms import by_platform
from .._problem.objective import Objective
from .._problem.squares import SumOfTerms
from .._solve import driver, quick, sizes
from .._solve.listener import Listener
from .._solve.posing import Functions, objective_of
from .._solve.postprocessing import Ending
from .._solve.result import Output
from .._solve.settings import Settings
from .._solve.staging import compiled
from . import eager, sharding
from .members import Members
from .plan import Plan, Schedule
from .quick import attempt_span
from .schedules import solve_span
from .spans import Span, flagged_first

R = TypeVar("R")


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
) -> Output:
    layout, placement = members.data.layout, sharding.placement(members)
    if placement is None and members.size > 0 and is_eager((settings, objective, members)):
        return eager.solve(settings, objective, members, plan, progress, listener)
    if progress and members.size > 0:
        raise ValueError(
            "progress=True needs an eager call on one device: under jit, vmap or grad, or on a "
            "mesh, the batch is one compiled program. Drop progress, or use callback."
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
) -> Output:
    def on_shard(own: Members, settings: Settings, objective: Objective) -> Output:
        return _solve_all(settings, objective, own, plan)

    return sharding.shard_by_shard(on_shard, placement, members, settings, objective)


def _solve_in_lockstep(settings: Settings, objective: Objective, members: Members) -> Output:
    """For an objective that closes over arrays of an explicit mesh, which `shard_map` refuses."""

    def one(columns: list[Array]) -> Output:
        return driver.solve(settings, objective, members.with_columns(columns))

    return jax.vmap(one)(sharding.spread_alike(members.columns()))


def _solve_all(settings: Settings, objective: Objective, members: Members, plan: Plan) -> Output:
    """The whole batch as one differentiable program."""
    if members.size == 0:
        one = jax.eval_shape(lambda: driver.solve(settings, objective, members.blank()))
        return jax.tree.map(lambda v: jnp.zeros((0, *v.shape), v.dtype), one)

    padded = sizes.padded(settings, objective, members.data, members.size, None)
    settings, objective, members = *padded[:2], replace(members, data=padded.data)
    endings = _endings(*lax.stop_gradient((settings, objective, members)), plan)

    def deliver(columns: list[Array], ending: Ending) -> Output:
        problem = driver.pose(settings, objective, members.with_columns(columns))
        return driver.delivered(settings, problem, ending)

    return padded.trimmed(jax.vmap(deliver)(members.columns(), endings))


def _as_planned(
    plan: Plan,
    stage: Callable[..., R],
    last: Callable | None,
    settings: Settings,
    objective: Objective,
    members: Members,
    span: Span,
) -> R:
    """The platform is known only at lowering: an export may be for another."""

    def on(schedule: Schedule) -> Callable[..., R]:
        return lambda *inputs: stage(*inputs[:-1], schedule, inputs[-1], last)

    if plan.cpu == plan.accelerator:
        return on(plan.cpu)(settings, objective, members, span)
    return by_platform(on(plan.cpu), on(plan.accelerator), settings, objective, members, span)


def _endings(settings: Settings, objective: Objective, members: Members, plan: Plan) -> Ending:
    """The quick stage for all, if it applies, and the careful solver for those that it leaves."""
    span = Span(jnp.int32(members.size))
    if quick.applies(settings, objective):
        first = plan.quick(settings, cast(SumOfTerms, objective), members)
        found = _as_planned(first, attempt_span, None, settings, objective, members, span)
        span = Span(count(~found.finished), flagged_first(~found.finished), found.outcome)
        members, plan = members.having_spent(found.spent), plan.for_the_rest()
    return _as_planned(plan, solve_span, driver.measured, settings, objective, members, span)
