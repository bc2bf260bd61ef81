"""An eager batch of the minimiser, led from Python."""

import dataclasses
import math

import jax
from jax import Array

from .._numerics.host import committed_device
from .._problem.objective import Objective
from .._solve.listener import Listener, counting
from .._solve.result import Result
from .._solve.settings import Settings
from . import chunks
from .members import Members
from .plan import Plan, Rounds, Schedule, lanes_of, member_bytes
from .schedules import solve_span

# A chunk fills its lanes at least so many times, and a pool that has the members the second.
_LEAST_FILLS, _POOL_FILLS = 4, 64
# Up to this work in one evaluation, and these bytes in all lanes, idle lanes cost less than
# compiling for fewer would.
_LIGHT_WORK, _LIGHT_BYTES = 2**16, 2**22


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Chosen:
    schedule: Schedule


def _solve_chunk(
    settings: Settings, objective: Objective, chosen: _Chosen, members: Members, count: Array
) -> Result:
    return solve_span(settings, objective, members, chosen.schedule, count)


def _schedule_and_capacity(
    settings: Settings, objective: Objective, members: Members, plan: Plan, on_cpu: bool
) -> tuple[Schedule, int]:
    """Where it costs little, they are the same for any number of members."""
    lanes = plan.cpu if on_cpu else plan.accelerator
    if isinstance(lanes, Rounds):
        fitting = (k for k in (lanes.narrow, lanes.wide) if k >= members.size)
        return lanes, next(fitting, _LEAST_FILLS * lanes.wide)
    each = member_bytes(settings, objective, members.data.layout) + members.own_bytes
    capacity = max(chunks.CHUNK_BYTES // each, 1)
    if lanes is None:
        return None, capacity
    workers = chunks.cpu_cores() if on_cpu else 1
    share = 1 << (math.ceil(members.size / workers) - 1).bit_length()
    if objective.work <= _LIGHT_WORK and lanes * each <= _LIGHT_BYTES:
        capacity = max(capacity, _LEAST_FILLS * lanes)
    else:
        lanes = min(lanes, share)
    capacity = max(capacity, min(_POOL_FILLS * lanes, share))
    return lanes, capacity - capacity % lanes


def solve(
    settings: Settings,
    objective: Objective,
    members: Members,
    plan: Plan,
    progress: bool,
    listener: Listener | None,
) -> Result:
    device = committed_device((settings, objective, members))
    schedule, capacity = _schedule_and_capacity(
        settings, objective, members, plan, chunks.is_cpu(device)
    )
    lanes = lanes_of(schedule, capacity)
    least = lanes * (_LEAST_FILLS if isinstance(schedule, int) else 1)
    shared, shape = (settings, objective, _Chosen(schedule)), chunks.Shape(capacity, least, lanes)
    job = chunks.Job.of(_solve_chunk, objective.program, shared, members, shape, device)
    with counting(progress, members.size) as solved:
        return jax.device_put(job.run(members, listener, solved), device, may_alias=True)
