"""An eager batch, led from Python. Each stage is compiled when a member first needs it."""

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
from .._solve.result import Output
from .._solve.settings import Settings
from . import chunks
from .members import Members
from .plan import Plan, Rounds, Schedule, lanes_of, member_bytes
from .quick import attempt_span
from .schedules import solve_span
from .spans import Span

# What the data and results of a chunk may take. The quick stage leaves few members, and a chunk
# costs time for all the rows that it could hold.
_CHUNK_BYTES, _LEFT_BYTES = 2**21, 2**17
# A chunk fills its lanes at least so many times, and a pool that has the members the second.
_LEAST_FILLS, _POOL_FILLS = 4, 64
# Up to this work in one evaluation, and these bytes in all lanes, idle lanes cost less than
# compiling for fewer would.
_LIGHT_WORK, _LIGHT_BYTES = 2**16, 2**22
# Solves a range of members.
_Worker = Callable[[slice], None]
# Takes the results of some members, and how many of them are final.
_Done = Callable[[chunks.Chosen, list[np.ndarray], int], None]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Shape:
    """A chunk's stage, its schedule, and the most members that it can hold."""

    quick: bool
    schedule: Schedule
    capacity: int

    @property
    def lanes(self) -> int:
        return lanes_of(self.schedule, self.capacity)

    @property
    def least(self) -> int:
        """The fewest members that are worth a chunk."""
        return self.lanes * (_LEAST_FILLS if isinstance(self.schedule, int) else 1)


def _solve_chunk(
    settings: Settings,
    objective: Objective,
    shared: Members,
    shape: _Shape,
    columns: list[Array],
    count: Array,
) -> tuple[Output, tuple[Array, ...]]:
    members = Members(shared.with_columns(columns), shared.mapped, shape.capacity)
    inputs = settings, objective, members, shape.schedule, Span(count)
    if not shape.quick:
        return solve_span(*inputs, driver.postprocessed), ()
    found = attempt_span(*inputs, driver.presented)
    return found.outcome, (found.finished, found.spent)


class _Stage(NamedTuple):
    job: chunks.Job
    shape: _Shape

    def runner(self) -> Callable[[chunks.Chosen], list[np.ndarray]]:
        return self.job.runner(self.shape.lanes)


class _Batch(NamedTuple):
    settings: Settings
    objective: Objective
    members: Members
    device: jax.Device | None

    @property
    def on_cpu(self) -> bool:
        return (jax.default_backend() if self.device is None else self.device.platform) == "cpu"

    @property
    def workers(self) -> int:
        return chunks.cpu_cores() if self.on_cpu else 1

    def _shape(self, quickly: bool, plan: Plan) -> _Shape:
        """Where it costs little, the shape is the same for any number of members."""
        settings, objective, members, _ = self
        lanes = plan.cpu if self.on_cpu else plan.accelerator
        if isinstance(lanes, Rounds):
            fitting = (k for k in (lanes.narrow, lanes.wide) if k >= members.size)
            return _Shape(quickly, lanes, next(fitting, _LEAST_FILLS * lanes.wide))
        left = members.data.spent is not None
        each = member_bytes(settings, objective, members.data.layout) + members.own_bytes
        capacity = max((_LEFT_BYTES if left else _CHUNK_BYTES) // each, 1)
        if lanes is None:
            return _Shape(quickly, None, capacity)
        share = 1 << (math.ceil(members.size / self.workers) - 1).bit_length()
        if objective.work <= _LIGHT_WORK and lanes * each <= _LIGHT_BYTES:
            capacity = max(capacity, _LEAST_FILLS * lanes)
        else:
            lanes = min(lanes, share)
            capacity = max(capacity, min(_LEAST_FILLS * lanes, share))
        if not self.on_cpu or not (quickly or left):
            capacity = max(capacity, min(_POOL_FILLS * lanes, share))
        return _Shape(quickly, lanes, capacity - capacity % lanes)

    def stage(self, quickly: bool, plan: Plan) -> _Stage:
        settings, objective, members, device = self
        shape, columns = self._shape(quickly, plan), members.columns()
        stand_ins: list[Any] = [False] * len(columns)
        shared = Members(members.with_columns(stand_ins), members.mapped, 0)
        inputs = _solve_chunk, objective.program, (settings, objective, shared, shape)
        return _Stage(chunks.Job.of(*inputs, columns, shape.capacity, device), shape)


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
        return left.stage(False, plan.for_the_rest())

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
) -> Output:
    device, size = committed_device((settings, objective, members)), members.size
    padded = sizes.padded(settings, objective, members.data, size, sizes.LEAST_FOR_MANY)
    settings, objective = padded[:2]
    batch = _Batch(settings, objective, dataclasses.replace(members, data=padded.data), device)

    def done(chosen: chunks.Chosen, parts: list[np.ndarray], solved: int) -> None:
        table.store(chosen, parts)
        if bar is not None:
            bar.update(solved)

    if quick.applies(settings, objective):
        stage = batch.stage(True, plan.quick(settings, cast(SumOfTerms, objective), members))
        worker = _two_stage_workers(batch, stage, plan, done)
    else:
        stage = batch.stage(False, plan)
        worker = _careful_workers(stage, done)
    solver, shape = stage.job.solver, stage.shape
    workers = min(batch.workers, math.ceil(size / shape.lanes))
    queue = chunks.Queue(size, shape.capacity, shape.least, workers)
    table = chunks.Table(solver.template, size, padded.trimmed)
    with progress_bar(total=size, unit="solve") if progress else contextlib.nullcontext() as bar:
        chunks.work_through(queue, worker, solver, listener)
    return table.joined(device)
