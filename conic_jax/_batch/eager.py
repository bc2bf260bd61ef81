"""An eager batch of the minimiser, led from Python."""

import dataclasses
import math

import jax
from jax import Array

from .._numerics.host import committed_device
from .._numerics.platforms import Path, path_on
from .._problem.objective import Objective
from .._solve.listener import Listener, counting
from .._solve.result import Result
from .._solve.settings import Settings
from . import chunks
from .members import Members
from .minimiser import solve_span
from .plan import Widths, member_bytes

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
) -> tuple[int | None, chunks.Shape]:
    """The lanes and the chunks. If it costs little, they are the same for any batch size."""
    each = member_bytes(settings, objective, members.data.layout) + members.own_bytes
    capacity = max(chunks.CHUNK_BYTES // each, 1)
    if lanes is None:
        return None, chunks.Shape(capacity, 1, 1)
    share = 1 << (math.ceil(members.size / chunks.cpu_cores()) - 1).bit_length()
    if objective.work <= _LIGHT_WORK and lanes * each <= _LIGHT_BYTES:
        capacity = max(capacity, _LEAST_FILLS * lanes)
    else:
        lanes = min(lanes, share)
    capacity = max(capacity, min(_POOL_FILLS * lanes, share))
    return lanes, chunks.Shape(capacity - capacity % lanes, _LEAST_FILLS * lanes, lanes)


def solve(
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
        shape = chunks.Shape.of_blocks(widths.wide, members.size)
    shared = widths, settings, objective
    job = chunks.Job.of(_solve_chunk, objective.program, shared, members, shape, device)
    with counting(progress, members.size) as solved:
        return jax.device_put(job.run(members, listener, solved), device, may_alias=True)
