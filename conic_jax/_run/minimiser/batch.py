"""A batch of the minimiser: in chunks from Python if the call is eager, else as one program."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.context import is_eager
from conic_jax._core.libraries import committed_device
from conic_jax._core.platforms import Path, by_platform, path_on
from conic_jax._problem.objective import Objective
from conic_jax._run.batches import chunks, sharding
from conic_jax._run.batches.blocks import Widths
from conic_jax._run.batches.members import Members
from conic_jax._run.listener import Listener, counting
from conic_jax._trace.cache import compiled, traced

from . import driver
from .plan import member_bytes
from .posing import Functions
from .result import Result
from .searches import solve_span
from .settings import Settings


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
    """Solve a batch: eagerly in chunks, shard by shard, or as one program."""
    placement = sharding.placement(members)
    if placement is None and members.size > 0 and is_eager((settings, objective, members)):
        return _solve_eagerly(settings, objective, members, widths, progress, listener)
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
    """Solve under `vmap`, since `shard_map` refuses closures over an explicit mesh."""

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


# A chunk fills its lanes at least so many times, and a pool that has the members the second.
_LEAST_FILLS, _POOL_FILLS = 4, 64
# Up to this work in one evaluation, and these bytes in all lanes, idle lanes cost less than
# compiling for fewer would.
_LIGHT_WORK, _LIGHT_BYTES = 2**16, 2**22


def _solve_chunk(
    widths: Widths, settings: Settings, objective: Objective, members: Members, count: Array
) -> Result:
    assert widths.path is not None
    return solve_span(widths, widths.path, settings, objective, members, count)


def _on_cpu(
    settings: Settings, objective: Objective, members: Members, lanes: int | None
) -> tuple[int | None, chunks.ChunkShape]:
    """The lanes and the chunks. If it costs little, they are the same for any batch size."""
    each = member_bytes(settings, objective, members.data.layout) + members.own_bytes
    capacity = max(chunks.CHUNK_BYTES // each, 1)
    if lanes is None:
        return None, chunks.ChunkShape(capacity, 1, 1)
    share = 1 << (math.ceil(members.size / chunks.cpu_cores()) - 1).bit_length()
    if objective.work <= _LIGHT_WORK and lanes * each <= _LIGHT_BYTES:
        capacity = max(capacity, _LEAST_FILLS * lanes)
    else:
        lanes = min(lanes, share)
    capacity = max(capacity, min(_POOL_FILLS * lanes, share))
    return lanes, chunks.ChunkShape(capacity - capacity % lanes, _LEAST_FILLS * lanes, lanes)


def _solve_eagerly(
    settings: Settings,
    objective: Objective,
    members: Members,
    widths: Widths,
    progress: bool,
    listener: Listener | None,
) -> Result:
    device = committed_device((settings, objective, members))
    widths = dataclasses.replace(widths, path=widths.path or path_on(device))
    if widths.path is Path.CPU:
        lanes, shape = _on_cpu(settings, objective, members, widths.cpu)
        widths = dataclasses.replace(widths, cpu=lanes)
    else:
        shape = chunks.ChunkShape.of_blocks(widths.wide, members.size)
    shared = widths, settings, objective
    job = chunks.ChunkJob.of(_solve_chunk, objective.program, shared, members, shape, device)
    with counting(progress, members.size) as solved:
        return jax.device_put(job.run(members, listener, solved), device, may_alias=True)
