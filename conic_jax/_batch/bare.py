"""A bare batch, led from Python. Each stage is compiled when a member first needs it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from .._numerics.host import committed_device
from .._problem.objective import Objective
from .._problem.squares import SumOfTerms
from .._solve import driver, quick, sizes
from .._solve.listener import Listener, progress_bar
from .._solve.settings import Settings
from . import chunks
from .members import Members
from .plan import Plan, member_bytes
from .schedules import Span, attempt_span, solve_span

# What the data and results of a chunk may take, unless a pool needs more to stay full.
_CHUNK_BYTES, _CHUNK_POOLS = 2**21, 64
# Up to this work in one evaluation, idle lanes cost less than compiling for fewer would.
_LIGHT_WORK = 2**14


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Shape:
    """The lanes of a chunk, and the most members that it can hold."""

    lanes: int | None
    capacity: int


def _in_chunk(shared: Members, columns: list[Array], shape: _Shape) -> Members:
    return Members(shared.with_columns(columns), shared.mapped, shape.capacity)


def _careful_chunk(
    settings: Settings,
    objective: Objective,
    shared: Members,
    shape: _Shape,
    columns: list[Array],
    count: Array,
) -> Any:
    members, span = _in_chunk(shared, columns, shape), Span(count, shape.capacity)
    return solve_span(settings, objective, members, shape.lanes, span, driver.reviewed)


def _quick_chunk(
    settings: Settings,
    objective: Objective,
    shared: Members,
    shape: _Shape,
    columns: list[Array],
    count: Array,
) -> quick.Attempt:
    members, span = _in_chunk(shared, columns, shape), Span(count, shape.capacity)
    return attempt_span(settings, objective, members, shape.lanes, span, quick.presented)


class _Stage(NamedTuple):
    job: chunks.Job
    queue: chunks.Queue


def _stage(
    chunk: Callable[..., Any],
    settings: Settings,
    objective: Objective,
    members: Members,
    plan: Plan,
    size: int,
    device: Any,
) -> _Stage:
    """For `size` of the members. A light chunk has the same shape whatever their number."""
    on_cpu = (jax.default_backend() if device is None else device.platform) == "cpu"
    lanes, workers = (plan.cpu, chunks.cpu_cores()) if on_cpu else (plan.accelerator, 1)
    columns, share = members.columns(), 1 << (math.ceil(size / workers) - 1).bit_length()
    each = member_bytes(settings, objective, members.data.layout)
    each += sum(math.prod(v.shape[1:]) * v.dtype.itemsize for v in columns)
    capacity = max(_CHUNK_BYTES // each, min(_CHUNK_POOLS * (lanes or 0), share), 1)
    if lanes is not None:
        lanes = min(lanes, capacity if objective.work <= _LIGHT_WORK else share)
        capacity -= capacity % lanes
    stand_ins: list[Any] = [False] * len(columns)
    shared = Members(members.with_columns(stand_ins), members.mapped, 0)
    inputs = settings, objective, shared, _Shape(lanes, capacity)
    job = chunks.Job.of(chunk, objective.program, inputs, columns, capacity, device)
    workers = min(workers, math.ceil(size / (lanes or 1)))
    return _Stage(job, chunks.Queue(size, capacity, 4 * lanes if lanes else 1, workers))


def solve(
    settings: Settings,
    objective: Objective,
    members: Members,
    plan: Plan,
    progress: bool,
    listener: Listener | None,
) -> Any:
    device, size = committed_device((settings, objective, members)), members.size
    padded = sizes.padded(settings, objective, members.data, size, sizes.LEAST_FOR_MANY)
    settings, objective = padded[:2]
    members = dataclasses.replace(members, data=padded.data)
    quickly = quick.applies(settings, objective)
    if quickly:
        lanes = Plan.quick(settings, cast(SumOfTerms, objective), members.data.layout)
        first = _stage(_quick_chunk, settings, objective, members, lanes, size, device)
    else:
        first = _stage(_careful_chunk, settings, objective, members, plan, size, device)

    def trimmed(output: Any) -> Any:
        if quickly:
            return output._replace(outcome=padded.trimmed(output.outcome))
        return padded.trimmed(output)

    table = chunks.Table(first.job.solver.template, size, trimmed)
    shown = progress_bar(total=size, unit="solve") if progress else contextlib.nullcontext()
    with shown as bar:

        def store(parts: list[Array], chosen: slice | np.ndarray, count: int) -> None:
            table.store(parts, chosen, count)
            if bar is not None:
                attempted = quickly and isinstance(chosen, slice)
                bar.update(int(table.arrays[-2][chosen].sum()) if attempted else count)

        chunks.solve_in_chunks(*first, None, store, listener)
        if not quickly:
            return table.joined(device)
        *_, finished, spent = table.arrays
        if (left := np.flatnonzero(~finished)).size:
            members = members.having_spent(spent)
            second = _stage(_careful_chunk, settings, objective, members, plan, left.size, device)
            chunks.solve_in_chunks(*second, left, store, listener)
    return table.joined(device).outcome
