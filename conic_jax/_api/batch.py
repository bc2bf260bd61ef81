"""The front door for many problems, and the choice of how to run them."""

import contextlib
import math
import numbers
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._batch import sharding as _sharding
from .._batch import threads as _threads
from .._batch.members import Members, read_members
from .._batch.schedules import Span, lane_pool, one_by_one
from .._iteration.methods import Method
from .._iteration.state import StepInfo
from .._numerics.trees import extract
from .._problem.objective import Jac, Objective
from .._problem.parameters import Layout
from .._solve import driver as _driver
from .._solve import observers as _observers
from .._solve.result import Result
from .._solve.staging import compile_staged, run_staged
from . import call as _call
from .call import Settings

# What the states of a pool's lanes may take, and the results of a chunk.
_POOL_BYTES, _CHUNK_BYTES = 2**28, 2**20


class _Plan(NamedTuple):
    """The number of lanes on a CPU and on an accelerator. None solves one member at a time."""

    cpu: int | None
    accelerator: int | None


def _member_bytes(settings: Settings, layout: Layout) -> int:
    n, method = layout.size, settings.method
    curvature = 2 * n * (n if method._has_matrix(n) else getattr(method, "memory", n))
    history = _observers.HISTORY_ROWS * (6 + n * (settings.history == "x")) * bool(settings.history)
    return (curvature + 8 * n + 16 + history) * layout.dtype.itemsize


def _plan(schedule: Any, lanes: Any, settings: Settings, members: Members, layout: Layout) -> _Plan:
    if schedule not in ("auto", "sequential", "pool"):
        raise ValueError(f"schedule must be 'auto', 'sequential' or 'pool', not {schedule!r}.")
    if lanes is not None:
        if isinstance(lanes, bool) or not isinstance(lanes, numbers.Integral) or lanes < 1:
            raise ValueError(f"lanes must be None or a whole number, 1 or more, not {lanes!r}.")
        if schedule == "sequential":
            raise ValueError("lanes has no meaning for schedule='sequential'. Use 'pool'.")
        return _Plan(int(lanes), int(lanes))
    if schedule == "sequential":
        return _Plan(None, None)
    room = max(_POOL_BYTES // _member_bytes(settings, layout), 1)
    # Before 0.11 XLA runs each operation of a small loop as a task of its own, and lockstep
    # shares that cost out.
    slow_loops = jax.__version_info__ < (0, 11) and layout.size <= 32 and not settings.history
    return _Plan(min(64, room) if schedule == "pool" or slow_loops else None, min(4096, room))


def _solve_span(
    settings: Settings, members: Members, traced: Objective, lanes: int | None, span: Span
) -> _driver.Run:
    arrays, replace = extract(members.data)
    members = members._replace(data=replace(lax.stop_gradient(arrays)))
    traced = lax.stop_gradient(traced)

    def member(index: Array) -> _driver.Problem:
        return _driver.pose(settings, members.pick(index), traced)

    if lanes is None:
        return one_by_one(settings, member, span)
    return lane_pool(settings, member, span, min(lanes, span.capacity))


def _solve_all(settings: Settings, members: Members, plan: _Plan) -> Result:
    """The whole batch as one differentiable program."""
    if members.size == 0:
        one = jax.eval_shape(lambda: _driver.solve(settings, members.blank()))
        return jax.tree.map(lambda v: jnp.zeros((0, *v.shape), v.dtype), one)

    span = Span(jnp.int32(0), jnp.int32(members.size), members.size)
    lanes = plan.cpu if jax.default_backend() == "cpu" else plan.accelerator
    traced = _driver.pose(settings, members.blank()).objective
    runs = _solve_span(settings, members, traced, lanes, span)

    def finish(columns: list[Array], run: _driver.Run) -> Result:
        return _driver.finish(_driver.pose(settings, members.with_columns(columns), traced), run)

    return jax.vmap(finish)(members.columns(), runs)


def _solve_chunk(
    settings: Settings, members: Members, lanes: int | None, capacity: int, ends: Array
) -> _threads.Packed:
    traced = _driver.pose(settings, members.blank()).objective
    runs = _solve_span(settings, members, traced, lanes, Span(ends[0], ends[1], capacity))
    return _threads.pack(jax.vmap(_driver.plain_result)(runs))


def _captured(settings: Settings, members: Members) -> list[Array]:
    """A little of everything that fun closes over. It comes back traced if any of that is."""
    objective = _driver.pose(settings, members.blank()).objective
    return [jnp.zeros(()), *(jnp.ravel(v)[:1] for v in objective.captured)]


def _is_bare(settings: Settings, members: Members) -> bool:
    """Whether no JAX transformation is watching, so that Python may run the batch."""

    def traced(tree: Any) -> bool:
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

    # NumPy, which joins the chunks, cannot hold random keys.
    if any(jnp.issubdtype(v.dtype, jax.dtypes.prng_key) for v in extract(members.data.x0)[0]):
        return False
    return not traced((settings, members)) and not traced(run_staged(_captured, settings, members))


def _solve_bare(
    settings: Settings, members: Members, layout: Layout, plan: _Plan, progress: bool
) -> Result:
    on_cpu = jax.default_backend() == "cpu"
    lanes, workers = (plan.cpu, _threads.cpu_cores()) if on_cpu else (plan.accelerator, 1)
    workers = min(workers, math.ceil(members.size / (lanes or 1)))
    roomy = max(_CHUNK_BYTES // _member_bytes(settings, layout), 64 * (lanes or 0), 1)
    capacity = min(math.ceil(members.size / workers), roomy)
    arguments = (settings, members, lanes, capacity)
    solve = compile_staged(_solve_chunk, *arguments, last=np.zeros(2, np.int32))
    queue = _threads.Queue(members.size, capacity, 4 * lanes if lanes else 1, workers)
    bar = contextlib.nullcontext()
    if progress:
        bar = _observers.progress_bar(total=members.size, desc="minimize_batch", unit="solve")
    with bar as shown:
        return _threads.solve_in_chunks(solve, queue, shown)


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    method: str | Method = "conic",
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    jac: Jac = None,
    has_aux: bool = False,
    bounds: Any = None,
    history: bool | str = False,
    callback: Callable[[Any, StepInfo], Any] | None = None,
    progress: bool = False,
    schedule: Literal["auto", "sequential", "pool"] = "auto",
    lanes: int | None = None,
) -> Result:
    """Solve many independent problems. Unlike under `vmap`, none waits for a slower one.

    Each member gets the result of `minimize`, whose arguments these are, up to rounding.

    Args:
        in_axes: The batch axis, as in `jax.vmap`: an int, or a tuple over `(x0, *args)` with None
            for what the members share.
        bounds: As in `minimize`. A bound with one more axis than its leaf of x, in front, differs
            from member to member.
        callback: Sees each trial of each member, from several threads and in no fixed order.
        progress: Whether to show a bar that counts solved members. It needs a bare call.
        schedule: `"sequential"` solves one member at a time on each core, which suits a CPU.
            `"pool"` steps a pool of lanes in lockstep and refills them from a queue, which suits
            an accelerator. `"auto"` chooses.
        lanes: The width of the pool. Giving it selects the pool.

    Returns:
        A `Result` with a leading axis on every array, in the order of the input.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> fun = lambda x, p: jnp.exp(x) - p * x
    >>> results = cj.minimize_batch(fun, 0.0, jnp.array([1.0, 2.0, 3.0]), in_axes=(None, 0))
    >>> [round(x, 3) for x in jnp.exp(results.x).tolist()]
    [1.0, 2.0, 3.0]
    """
    settings = _call.read_settings(
        fun, x0, method, gtol, maxiter, jac, has_aux, history, callback, progress
    )._replace(progress=False)
    members, layout = read_members(x0, args, in_axes, bounds, settings.method)
    _call.check_memory(settings.method, layout, members.size)
    plan = _plan(schedule, lanes, settings, members, layout)

    placement = _sharding.placement(members)
    if placement is None and members.size > 0 and _is_bare(settings, members):
        return _solve_bare(settings, members, layout, plan, progress)
    if progress and members.size > 0:
        raise ValueError(
            "progress=True needs a bare call on one device: under jit, vmap or grad, or on a mesh, "
            "the batch is one compiled program. Drop progress, or use callback."
        )
    if placement is None:
        return run_staged(_solve_all, settings, members, plan)
    return run_staged(_sharding.shard_by_shard, _solve_all, placement, settings, members, plan)
