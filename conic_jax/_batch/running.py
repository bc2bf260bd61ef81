"""Running a batch: in chunks from Python if the call is bare, else as one program."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.context import is_bare
from .._problem.objective import Objective
from .._solve import driver
from .._solve.listener import Listener, progress_bar
from .._solve.posing import Functions, objective_of
from .._solve.result import Result
from .._solve.settings import Settings
from .._solve.staging import compiled
from . import chunks, sharding
from .members import Members
from .plan import Plan, member_bytes
from .schedules import Span, solve_span

# What the results of a chunk may take.
_CHUNK_BYTES = 2**21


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
        return _solve_bare(settings, objective, members, plan, progress, listener)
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

    def solve_with(lanes: int | None) -> Any:
        span = Span(jnp.int32(0), jnp.int32(members.size), members.size)
        return solve_span(*constant, lanes, span)

    constant = lax.stop_gradient((replace(settings, review=None), objective, members))
    if plan.cpu == plan.accelerator:
        results = solve_with(plan.cpu)
    else:
        # The platform is known only at lowering: an export may be for another than the host's.
        results = lax.platform_dependent(
            cpu=lambda: solve_with(plan.cpu), default=lambda: solve_with(plan.accelerator)
        )

    def finish(columns: list[Array], result: Result) -> Any:
        data = members.with_columns(columns)
        result = driver.finish(driver.pose(settings, objective, data), result)
        return driver.reviewed(settings, objective, data, result)

    return jax.vmap(finish)(members.columns(), results)


def _solve_chunk(
    settings: Settings, objective: Objective, members: Members, shape: chunks.Shape, ends: Array
) -> Any:
    span = Span(ends[0], ends[1], shape.capacity)
    return solve_span(settings, objective, members, shape.lanes, span)


def _solve_bare(
    settings: Settings,
    objective: Objective,
    members: Members,
    plan: Plan,
    progress: bool,
    listener: Listener | None,
) -> Any:
    inputs = settings, objective, members
    device = chunks.committed_device(inputs)
    on_cpu = (jax.default_backend() if device is None else device.platform) == "cpu"
    lanes, workers = (plan.cpu, chunks.cpu_cores()) if on_cpu else (plan.accelerator, 1)
    workers = min(workers, math.ceil(members.size / (lanes or 1)))
    each = member_bytes(settings, objective, members.data.layout)
    roomy = max(_CHUNK_BYTES // each, 64 * (lanes or 0), 1)
    shape = chunks.Shape(lanes, min(math.ceil(members.size / workers), roomy))
    solver, arguments = chunks.solver_for(_solve_chunk, objective.program, (*inputs, shape), device)
    queue = chunks.Queue(members.size, shape.capacity, 4 * lanes if lanes else 1, workers)
    bar = contextlib.nullcontext()
    if progress:
        bar = progress_bar(total=members.size, unit="solve")
    with bar as shown:
        return chunks.solve_in_chunks(solver, arguments, queue, device, shown, listener)
