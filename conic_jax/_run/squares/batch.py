"""Solving a batch of sums of squares.

An eager batch compiles only its descents, and runs them in chunks on every core. The host looks at
their ends, and sends the few that need it back for probes. Any other batch is one program.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.context import is_eager, leniently, vary
from conic_jax._core.control import fusing_freely
from conic_jax._core.libraries import at_hand, committed_device, concatenated, in_precision
from conic_jax._core.platforms import Path, by_platform, forced, path_on
from conic_jax._core.trees import constant
from conic_jax._linalg.lanes import LARGEST_UNROLLED
from conic_jax._lm.records import Descent, End
from conic_jax._lm.verdict import Inquiry
from conic_jax._run.batches import blocks, chunks, sharding
from conic_jax._run.batches.blocks import ONE_AT_A_TIME, Widths
from conic_jax._run.batches.members import Members
from conic_jax._run.history import HISTORY_ROWS, History
from conic_jax._run.listener import Listener, counting, listening, wait
from conic_jax._trace.cache import compiled

from . import descents, padding, pool, posing, searches, single
from .descents import Engine
from .outcome import Found, found_by, rows_first
from .posing import FitFunctions, FitLimits
from .problem import FitData, FitProblem, padded
from .single import Descend, Options, Wanted

T = TypeVar("T")
# The lanes on a CPU. With fewer, XLA unrolls them and does not fill the vector registers.
_CPU_LANES = 64
# Longer curves fill the registers with their own points.
_LONGEST_IN_LANES = 512
# The host holds the ends of so many bytes of members at a time.
_PART_BYTES = 2**25
# A chunk fills its lanes at least so many times.
_LEAST_FILLS = 4


# Is told how many more members have been solved.
Counter = Callable[[int], object]


def _uncounted(count: int) -> None:
    pass


def _end_bytes(engine: Engine, members: Members) -> int:
    """Roughly, what the engine holds for each member."""
    n = members.data.x0.shape[-1]
    history = HISTORY_ROWS * (7 + n) * bool(engine.history)
    return (3 * n * n * engine.is_dense + 10 * n + 16 + history) * members.data.x0.dtype.itemsize


def widths_of(engine: Engine, members: Members) -> Widths:
    function, x0 = engine.problem.function, members.data.x0
    watched = engine.handle is not None or engine.history
    # A host would be called for the idle lanes too.
    if watched or function.program.calls_host or not engine.is_dense:
        return ONE_AT_A_TIME
    entries = function.program.largest * (x0.shape[-1] + 1)
    each = 4 * _end_bytes(engine, members) + members.own_bytes + entries * x0.dtype.itemsize
    wide, points = blocks.wide_lanes(each), members.data.observed.y.shape[-1]
    short = x0.shape[-1] <= LARGEST_UNROLLED and points <= _LONGEST_IN_LANES
    in_lanes = short and function.program.work < np.inf
    return Widths(min(_CPU_LANES, wide) if in_lanes else None, wide, forced())


def _with_rows(members: Members, rows: Numbers) -> Members:
    return Members((members.data, rows), (*members.mapped, True), members.size)


class Batch(NamedTuple):
    """Members whose descents can be taken, from their `task` or from anywhere else."""

    engine: Engine
    members: Members
    task: Descent
    descend: Descend
    hosted: list[FitProblem] | None = None
    most_at_once: int = 0

    def descended(self, descent: Descent) -> End:
        """One descent for each member, with no verdict."""
        return self.descend(descent, None, descent.nit < np.inf, np.arange(self.members.size))[0]

    def inquired(self, task: Descent) -> tuple[Inquiry, History | None]:
        log = descents.blank_history(task, self.engine.history)
        return single.inquired(
            self.descend, task, self.engine.blank(task), self.engine.rules, log, self.most_at_once
        )

    def found(self, with_inverse: bool) -> Found:
        bounded = self.members.data.box is not None
        return rows_first(
            found_by(*self.inquired(self.task), self.engine.rules, bounded, with_inverse)
        )


def _padded(engine: Engine, members: Members, least: int | None) -> tuple[Engine, Members]:
    problem, data = padded(engine.problem, members.data, least)
    return dataclasses.replace(engine, problem=problem), dataclasses.replace(members, data=data)


def traced_batch(engine: Engine, members: Members, limits: FitLimits, widths: Widths) -> Batch:
    """A batch whose descents are part of the program that is being traced."""
    members = jax.tree.map(jnp.asarray, members)
    task = posing.task_of(
        engine.problem, members.data, members.size, limits, engine.rules.eps, members.data.x0.dtype
    )
    task = jax.tree.map(lambda v: vary(v, engine.problem.function.varying), task)
    engine, members = _padded(engine, members, None)
    still = constant(engine), widths, constant(members)
    return Batch(engine, members, task, lambda *v: pool.in_program(*still, *v[:3]))


def _eager_task(engine: Engine, members: Members, limits: FitLimits, dtype: np.dtype) -> Descent:
    data, limits = at_hand((members.data._replace(inputs=[], layout=None), limits))
    return posing.task_of(engine.problem, data, members.size, limits, engine.rules.eps, dtype)


def host_batch(
    functions: FitFunctions,
    engine: Engine,
    members: Members,
    limits: FitLimits,
    solved: Counter = _uncounted,
) -> Batch:
    """A batch whose members' functions the host calls one by one."""
    data = [members.with_columns([v[k] for v in members.columns()]) for k in range(members.size)]
    if functions.residuals.direct is None:
        problems = [single.for_the_host(engine.problem, own) for own in data]
    else:
        problems = [posing.called_problem(functions, own) for own in data]
    problems = [dataclasses.replace(v, order=engine.problem.order) for v in problems]

    def descend(descent: Descent, log: History | None, _: Numbers, places: np.ndarray) -> tuple:
        found = pool.on_host(
            engine, [problems[k] for k in places], [data[k] for k in places], descent, log
        )
        solved(int((descent.nit + (descent.target < np.inf) < 0).sum()))
        return found

    task = _eager_task(engine, members, limits, np.dtype(float))
    return Batch(engine, members, task, descend, problems)


def chunked_batch(
    engine: Engine,
    members: Members,
    limits: FitLimits,
    widths: Widths,
    listener: Listener | None = None,
    solved: Counter = _uncounted,
) -> Batch:
    """A batch whose descents are compiled, and run in chunks on every core."""
    device, dtype = committed_device((engine, members)), members.data.x0.dtype
    task = _eager_task(engine, members, limits, dtype)
    on_cpu = (widths.path or path_on(device)) is Path.CPU
    engine, members = _padded(engine, members, padding.LEAST_FOR_MANY)
    width = (
        widths.cpu if on_cpu else chunks.ChunkShape.of_blocks(widths.wide, members.size).capacity
    )
    width = width and min(width, widths.wide)
    each = _end_bytes(engine, members) + members.own_bytes
    least = _LEAST_FILLS * (width or 0) or 1
    shape = chunks.ChunkShape(
        max(chunks.CHUNK_BYTES // each, least), least, width or 1, vectors=on_cpu
    )

    @functools.cache
    def job(columns: int) -> chunks.ChunkJob:
        both = _with_rows(members, np.zeros((0, columns), dtype))
        shared = engine, Widths(width, 1, Path.CPU)
        return chunks.ChunkJob.of(
            pool.in_chunk, engine.problem.function.program, shared, both, shape, device
        )

    def descend(
        descent: Descent, log: History | None, _: Numbers, places: np.ndarray
    ) -> tuple[End, History | None]:
        rows = pool.packed((descent, log)).astype(dtype, copy=False).T
        chosen = (
            members if np.array_equal(places, np.arange(members.size)) else members.taken(places)
        )
        counted = solved if descent is task else _uncounted
        ends = job(rows.shape[1]).run(_with_rows(chosen, rows), listener, counted, by_lane=True)
        return pool.unpacked_ends(engine, ends, len(descent.x))

    # One at a time, a lane takes only the probes that are needed.
    most = 0 if width is None else _PART_BYTES // 4 // each
    return Batch(engine, members, task, descend, most_at_once=most)


@leniently
def _found_on(
    widths: Widths,
    with_inverse: bool,
    path: Path,
    engine: Engine,
    limits: FitLimits,
    members: Members,
    size: Array,
) -> Found:
    """Solve the first `size` members inside a program, without derivatives."""
    widths = dataclasses.replace(widths, path=path)

    if path is Path.CPU:
        return traced_batch(engine, members, limits, widths).found(with_inverse)

    def solved(block: Members, _: Array) -> Found:
        def descend(descent: Descent, log: History | None, wanted: Array, _: object) -> tuple:
            return searches.descended(engine, block, descent, wanted), log

        batch = traced_batch(engine, block, limits, widths)
        return batch._replace(descend=descend).found(with_inverse)

    engine, members = _padded(engine, jax.tree.map(jnp.asarray, members), None)
    function, n = engine.problem.function, members.data.x0.shape[-1]
    # Any derivative that is given is probed, which no search does.
    search = None if engine.rules.doubts_slopes else searches.SEARCH
    confirmed = functools.partial(searches.confirmed, engine, limits, with_inverse)
    in_kernel = function.point is not None and n <= LARGEST_UNROLLED
    stages = blocks.Stages((engine, limits), search, confirmed, solved)
    path = path if in_kernel else Path.PLAIN
    with fusing_freely():
        return blocks.solve(stages, members, size, widths.wide, path, function.varying)


def _found_in_chunk(widths: Widths, wanted: Wanted, *inputs: PyTree) -> Found:
    assert widths.path is not None
    return _found_on(widths, wanted.inverse, widths.path, *inputs)


def _on_accelerator(
    engine: Engine,
    members: Members,
    limits: FitLimits,
    wanted: Wanted,
    widths: Widths,
    solved: Counter,
) -> Found:
    """Solve an eager batch in chunks, each of which stays on the device to its end."""
    shape = chunks.ChunkShape.of_blocks(widths.wide, members.size)
    device = committed_device((engine, members))
    shared, program = (widths, wanted, engine, limits), engine.problem.function.program
    return chunks.ChunkJob.of(_found_in_chunk, program, shared, members, shape, device).run(
        members, None, solved
    )


def _for_chunk(function: Callable[..., T], shared: PyTree, both: Members, _: Array) -> T:
    return jax.vmap(lambda columns: function(shared, *both.with_columns(columns)))(both.columns())


def for_each(
    function: Callable[..., T], problem: FitProblem, shared: PyTree, members: Members, x: Numbers
) -> T:
    """`function((problem, shared), data, x)` for each member and its row of x."""
    both, program = _with_rows(members, x), problem.function.program
    common = Partial(function), (problem, shared)
    if not is_eager((problem, shared, both)) or members.size == 0:
        return compiled(_for_chunk, program)(*common, both, np.int32(0))
    each = (
        members.own_bytes + members.data.observed.y.shape[-1] * (x.shape[-1] + 1) * x.dtype.itemsize
    )
    capacity = max(chunks.CHUNK_BYTES // (4 * each), 1)
    shape = chunks.ChunkShape(capacity, capacity, capacity)
    device = committed_device((problem, shared, both))
    return chunks.ChunkJob.of(_for_chunk, program, common, both, shape, device).run(both)


def evaluated(shared: tuple[FitProblem, Wanted], data: FitData, x: Array) -> tuple:
    return single.evaluated(shared[0].given(data), shared[1], x)


def _parts(engine: Engine, members: Members, most: float) -> Iterator[Members]:
    size = int(
        max(min(_PART_BYTES // (_end_bytes(engine, members) + members.own_bytes // 4), most), 1)
    )
    if size >= members.size:
        yield members
        return
    size = -(-members.size // -(-members.size // size))
    for first in range(0, members.size, size):
        yield members.taken(slice(first, first + size))


@leniently
def _eagerly(
    functions: FitFunctions,
    engine: Engine,
    members: Members,
    options: Options,
    wanted: Wanted,
    listener: Listener | None,
) -> Found:
    direct, size = functions.residuals.direct is not None, members.data.observed.y.shape[-1]
    widths = ONE_AT_A_TIME if direct else widths_of(engine, members)
    path, parts = widths.path or path_on(committed_device((engine, members))), []
    widths, limits = dataclasses.replace(widths, path=path), options.limits
    with counting(options.progress, members.size) as solved:
        # A function that only Python can run is slow, and the bar should move.
        on_host = _parts(engine, members, _CPU_LANES if direct else np.inf)
        for part in on_host if path is Path.CPU else [members]:
            if direct:
                batch = host_batch(functions, engine, part, limits, solved)
                found = batch.found(wanted.inverse)
            elif path is Path.CPU:
                batch = chunked_batch(engine, part, limits, widths, listener, solved)
                own, part, found = batch.engine, batch.members, batch.found(wanted.inverse)
            else:
                own, part = _padded(engine, part, padding.LEAST_FOR_MANY)
                found = _on_accelerator(own, part, limits, wanted, widths, solved)
            if not wanted.inverse:
                x = found.outcome.x
                if direct:
                    each = map(single.evaluated, batch.hosted or (), [wanted] * part.size, x)
                    at_end = jax.tree.map(lambda *v: np.stack(v), *each)
                else:
                    at_end = for_each(evaluated, own.problem, wanted, part, x)
                found = single.with_evaluation(found, at_end, size)
            parts.append(in_precision(found, members.data.x0.dtype))
    return parts[0] if len(parts) == 1 else concatenated(parts)


@leniently
def _in_program(
    engine: Engine, members: Members, limits: FitLimits, wanted: Wanted, widths: Widths
) -> Found:
    if members.size == 0:
        one = jax.eval_shape(single.in_program, engine, members.blank(), limits, wanted)
        return jax.tree.map(lambda v: jnp.zeros((0, *v.shape), v.dtype), one)
    size, members = engine.problem.function.size, jax.tree.map(jnp.asarray, members)
    inputs = *constant((engine, limits, members)), jnp.int32(members.size)
    found = by_platform(functools.partial(_found_on, widths, wanted.inverse), widths.path, *inputs)
    engine, members = _padded(engine, members, None)

    def delivered(columns: list[Array], found: Found) -> Found:
        return single.delivered(engine.problem, members.with_columns(columns), wanted, size, found)

    return jax.vmap(delivered)(members.columns(), found)


def _on_shards(
    placement: sharding.Placement, engine: Engine, members: Members, *rest: PyTree
) -> Found:
    def on_shard(own: Members, engine: Engine, *rest: PyTree) -> Found:
        return _in_program(engine, own, *rest)

    return sharding.shard_by_shard(on_shard, placement, members, engine, *rest)


def _in_lockstep(engine: Engine, members: Members, limits: FitLimits, wanted: Wanted) -> Found:
    """Solve under `vmap`, since `shard_map` refuses closures over an explicit mesh."""

    def one(columns: list[Array]) -> Found:
        return single.in_program(engine, members.with_columns(columns), limits, wanted)

    return jax.vmap(one)(sharding.spread_alike(members.columns()))


def shared_problem(functions: FitFunctions, members: Members) -> FitProblem:
    """The problem that the members have in common, without any one's data."""
    if functions.residuals.direct is None:
        return posing.traced_problem(functions, members)
    return posing.called_problem(functions, members.with_columns([v[0] for v in members.columns()]))


def solve(functions: FitFunctions, members: Members, options: Options) -> Found:
    """Solve a batch. An eager result is in NumPy's arrays."""
    problem = shared_problem(functions, members)
    placement = sharding.placement(members)
    data = members.data
    traced = problem if functions.residuals.direct is None else None
    eager = placement is None and members.size > 0 and is_eager((traced, members, options.limits))
    sharding.check_progress(options.progress and not eager and members.size > 0)
    with listening(options.callback, False) as (handle, listener):
        engine = single.engine_of(functions, problem, data, options, handle)
        wanted = Wanted.of(
            functions, engine, data.observed.y.shape[-1] * data.x0.shape[-1], members.size
        )
        if eager:
            return _eagerly(functions, engine, members, options, wanted, listener)
        inputs = members, options.limits, wanted
        if placement is not None and sharding.is_typed_by_mesh(problem.function.captured):
            return wait(listener, compiled(_in_lockstep, problem.function.program)(engine, *inputs))
        run: Callable[..., Found] = compiled(_in_program, problem.function.program)
        if placement is not None:
            engine = dataclasses.replace(
                engine, problem=posing.traced_problem(functions, members, placement)
            )
            run = functools.partial(
                compiled(_on_shards, engine.problem.function.program), placement
            )
        return wait(listener, run(engine, *inputs, widths_of(engine, members)))
