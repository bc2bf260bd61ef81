"""From the checked arguments of a call to a run of the minimiser, for one problem or a batch."""

import dataclasses
import functools
from typing import Any

from conic_jax._core.aliases import Bounds, InAxes, PyTree, UserCallable
from conic_jax._core.context import callers_checks, is_eager
from conic_jax._core.status import Status
from conic_jax._problem.objective import Jac, Objective
from conic_jax._run.batches import sharding
from conic_jax._run.listener import listening, wait
from conic_jax._run.minimiser import batch, driver, single
from conic_jax._run.minimiser.plan import member_bytes, widths_of
from conic_jax._run.minimiser.posing import Functions
from conic_jax._run.minimiser.result import Result
from conic_jax._run.minimiser.settings import Data, Settings
from conic_jax._solver.methods import LARGEST_DENSE, Chosen, Conic
from conic_jax._solver.state import Callback, State
from conic_jax._trace.cache import traced

from . import arguments, memory, objectives
from . import constraints as limits
from .constraints import ConstraintsInput
from .in_axes import read_members, with_rows

# A dense step takes about 6n² multiplications, and f with its gradient three times those of f. With
# n² up to this multiple of f's, a step costs a few evaluations, as f's operations are the slower.
_MOST_ENTRIES_PER_OPERATION = 8
# Beyond this n, a solve seldom takes the steps that would fill a dense B.
_LARGEST_CHOSEN = 4096
# What the matrices of a batch may take. Below the size that follows, the pairs would save little.
_BATCH_BYTES, _SMALLEST_LIMITED = 2**31, 64


def with_chosen_curvature(
    settings: Settings, objective: Objective, data: Data, members: int = 1
) -> Settings:
    """The settings, with the curvature that suits this objective and so many solves of it."""
    method, n, program = settings.method, data.layout.size, objective.program
    if type(method) is not Conic or method.curvature != "auto" or isinstance(data.x0, State):
        return settings
    dense = n <= LARGEST_DENSE or (
        n <= _LARGEST_CHOSEN
        and n * n <= _MOST_ENTRIES_PER_OPERATION * program.arithmetic
        and program.has_whole_x
    )
    dense &= n < _SMALLEST_LIMITED or members * n * n * data.layout.dtype.itemsize <= _BATCH_BYTES
    if dense == method._has_matrix(n):
        return settings
    curvature = Chosen("dense" if dense else "limited", method.memory, method.horizon)
    return dataclasses.replace(settings, method=curvature)


def with_statements(
    constraints: ConstraintsInput,
    settings: Settings,
    x0: PyTree,
    args: PyTree,
    in_axes: InAxes,
    bounds: Bounds,
) -> tuple[Settings, tuple, tuple]:
    """The settings, `args` and their axes, with the constraints as one more that members share."""
    args = with_rows(x0, arguments.read_args(args), in_axes)
    # An error must count only the user's arguments.
    size = read_members(x0, args, in_axes, None, settings.method).size
    axes = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * (1 + len(args))
    example = objectives.example_of(x0, args, bounds, in_axes, size)
    settings, stated = limits.posed(constraints, settings, example)
    return settings, (*args, *stated), (*axes, *(None for _ in stated))


def solve_many(
    settings: Settings,
    fun: UserCallable,
    x0: PyTree,
    args: PyTree,
    in_axes: Any = 0,
    jac: Jac = None,
    bounds: Bounds = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise a batch whose settings have been read."""
    arguments.check_observers(callback, progress)
    jac = arguments.read_jac(fun, jac)
    args = with_rows(x0, arguments.read_args(args), in_axes)
    members = read_members(x0, args, in_axes, bounds, settings.method)
    layout = members.data.layout

    def trace(fun: UserCallable, jac: Jac) -> tuple[Functions, Objective]:
        functions = arguments.read_functions(fun, jac, args, settings, layout)
        return functions, batch.objective_for(functions, members)

    example = functools.partial(objectives.example_of, x0, args, bounds, in_axes, members.size)
    (functions, objective), fun = objectives.traceable(
        trace, fun, jac, example, arguments.order(settings), warns=True
    )
    limits.check_room(objective, layout, members.size)
    settings = with_chosen_curvature(settings, objective, members.data, members.size)
    memory.check_curvature(settings.method, layout, members.size)
    history = " with history" * bool(settings.history)
    needed = members.size * member_bytes(settings, objective, layout)
    if not sharding.placement(members):
        memory.require(
            needed, f"The result of {members.size:,} members{history}", "Solve them in parts."
        )
    widths = widths_of(settings, objective, members)
    with listening(callback, False) as (handle, listener):
        inputs = settings.with_listener(handle), functions, objective, members
        results = wait(listener, batch.solve(*inputs, widths, progress, listener))
    return objectives.confirmed(results, fun, args, in_axes)


def read_problem(
    settings: Settings,
    fun: UserCallable,
    x0: PyTree,
    args: PyTree,
    jac: Jac,
    bounds: Bounds,
    order: int | None = None,
) -> tuple[Objective, Data, UserCallable]:
    """Check and trace one problem, and give its objective, its data and `fun` as it was traced.

    `order` counts the derivatives that will be taken, if it is not the method that decides.
    """
    jac, args = arguments.read_jac(fun, jac), arguments.read_args(args)
    data = arguments.read_data(settings, x0, args, bounds)

    def trace(fun: UserCallable, jac: Jac) -> Objective:
        functions = arguments.read_functions(fun, jac, args, settings, data.layout)
        return traced(Functions.trace, functions, data)

    example = functools.partial(objectives.example_of, x0, args, bounds)
    objective, fun = objectives.traceable(
        trace, fun, jac, example, order or arguments.order(settings)
    )
    limits.check_room(objective, data.layout)
    return objective, data, fun


def solve_one(
    settings: Settings,
    fun: UserCallable,
    x0: PyTree,
    args: PyTree,
    jac: Jac = None,
    bounds: Bounds = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Minimise one problem whose settings have been read."""
    arguments.check_observers(callback, progress)
    objective, data, fun = read_problem(settings, fun, x0, args, jac, bounds)
    settings = with_chosen_curvature(settings, objective, data)
    with listening(callback, progress) as (handle, listener):
        result = wait(listener, single.solve(settings.with_listener(handle), objective, data))
    if (
        (checks := callers_checks())
        and is_eager(result)
        and result.status == Status.NONFINITE_START
    ):
        problem = driver.pose(settings, objective, data)
        with checks():  # JAX now names the operation of fun that is to blame.
            problem.objective(problem.x)
    return objectives.confirmed(result, fun, arguments.read_args(args))
