"""A bare batch, led from Python. Each stage is compiled when a member first needs it."""

import contextlib
import dataclasses
import functools
import math
import threading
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
from .quick import attempt_span
from .schedules import Span, solve_span

# What the data and results of a chunk may take, unless a pool needs more to stay full.
_CHUNK_BYTES, _CHUNK_POOLS = 2**21, 64
# The quick stage leaves few members, and a chunk costs time for all the rows that it could hold.
_LEFT_BYTES = 2**17
# Up to this work in one evaluation, idle lanes cost less than compiling for fewer would.
_LIGHT_WORK = 2**14

# Solves a range of members.
_Worker = Callable[[slice], None]
# Takes the results of some members, and how many of them are final.
_Done = Callable[[chunks.Chosen, list[np.ndarray], int], None]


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
    return solve_span(settings, objective, members, shape.lanes, span, driver.reviewed), ()


def _quick_chunk(
    settings: Settings,
    objective: Objective,
    shared: Members,
    shape: _Shape,
    columns: list[Array],
    count: Array,
) -> Any:
    members, span = _in_chunk(shared, columns, shape), Span(count, shape.capacity)
    found = attempt_span(settings, objective, members, shape.lanes, span, driver.presented)
    return found.outcome, (found.finished, found.spent)


class _Stage(NamedTuple):
    job: chunks.Job
    shape: _Shape

    def runner(self) -> Callable[[chunks.Chosen], list[np.ndarray]]:
        return self.job.runner(self.shape.lanes or 1)


class _Batch(NamedTuple):
    settings: Settings
    objective: Objective
    members: Members
    device: Any

    @property
    def on_cpu(self) -> bool:
        return (jax.default_backend() if self.device is None else self.device.platform) == "cpu"

    @property
    def workers(self) -> int:
        return chunks.cpu_cores() if self.on_cpu else 1

    def stage(self, chunk: Callable[..., Any], plan: Plan, room: int) -> _Stage:
        """A light chunk has the same shape whatever the number of members."""
        settings, objective, members, device = self
        lanes, columns = plan.cpu if self.on_cpu else plan.accelerator, members.columns()
        share = 1 << (math.ceil(members.size / self.workers) - 1).bit_length()
        each = member_bytes(settings, objective, members.data.layout)
        each += sum(math.prod(v.shape[1:]) * v.dtype.itemsize for v in columns)
        capacity = max(room // each, 1)
        if lanes is not None:
            full = min(_CHUNK_POOLS * lanes, max(share, _CHUNK_BYTES // each))
            capacity = max(capacity, full if room == _CHUNK_BYTES else min(full, 4 * lanes))
            lanes = min(lanes, capacity if objective.work <= _LIGHT_WORK else min(capacity, share))
            capacity -= capacity % lanes
        stand_ins: list[Any] = [False] * len(columns)
        shared, shape = (
            Members(members.with_columns(stand_ins), members.mapped, 0),
            _Shape(lanes, capacity),
        )
        inputs = settings, objective, shared, shape
        return _Stage(
            chunks.Job.of(chunk, objective.program, inputs, columns, capacity, device), shape
        )


def _careful_workers(stage: _Stage, done: _Done) -> Callable[[], _Worker]:
    def worker() -> _Worker:
        run = stage.runner()
        return lambda chosen: done(chosen, run(chosen), chosen.stop - chosen.start)

    return worker


def _two_stage_workers(
    batch: _Batch, first: _Stage, plan: Plan, done: _Done
) -> Callable[[], _Worker]:
    """A worker follows each quick chunk with the members that it left."""
    spent, compiling = np.zeros(batch.members.size, np.int32), threading.Lock()

    @functools.cache
    def second() -> _Stage:
        left = batch._replace(members=batch.members.having_spent(spent))
        return left.stage(_careful_chunk, plan, _LEFT_BYTES)

    def worker() -> _Worker:
        quickly = first.runner()

        @functools.cache
        def careful() -> tuple[Callable[[chunks.Chosen], list[np.ndarray]], int]:
            with compiling:
                return second().runner(), second().shape.capacity

        def solve(chosen: slice) -> None:
            *parts, finished, spent[chosen] = quickly(chosen)
            left = chosen.start + np.flatnonzero(~finished)
            done(chosen, parts, len(finished) - len(left))
            while left.size:
                carefully, capacity = careful()
                some, left = left[:capacity], left[capacity:]
                done(some, carefully(some), len(some))

        return solve

    return worker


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
    batch = _Batch(settings, objective, dataclasses.replace(members, data=padded.data), device)

    def done(chosen: chunks.Chosen, parts: list[np.ndarray], solved: int) -> None:
        table.store(chosen, parts)
        if bar is not None:
            bar.update(solved)

    if quick.applies(settings, objective):
        lanes = Plan.quick(settings, cast(SumOfTerms, objective), members.data.layout)
        stage = batch.stage(_quick_chunk, lanes, _CHUNK_BYTES)
        worker = _two_stage_workers(batch, stage, plan, done)
    else:
        stage = batch.stage(_careful_chunk, plan, _CHUNK_BYTES)
        worker = _careful_workers(stage, done)
    solver, width = stage.job.solver, stage.shape.lanes
    workers = min(batch.workers, math.ceil(size / (width or 1)))
    queue = chunks.Queue(size, stage.shape.capacity, 4 * width if width else 1, workers)
    table = chunks.Table(solver.template, size, padded.trimmed)
    with progress_bar(total=size, unit="solve") if progress else contextlib.nullcontext() as bar:
        chunks.work_through(queue, worker, solver, listener)
    return table.joined(device)
