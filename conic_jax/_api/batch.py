"""The public function for many problems."""

import functools
from typing import Any, Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from .._batch import running, sharding
from .._batch.plan import member_bytes, widths_of
from .._iteration.methods import Method
from .._iteration.state import Callback, State
from .._numerics.aliases import ArrayStart, Bounds, InAxes, PyTree, UserCallable, X
from .._problem.objective import Jac, Objective
from .._solve.listener import listening, wait
from .._solve.posing import Functions
from .._solve.result import Result
from .._solve.settings import Settings
from . import call, curvature, memory, objectives
from . import constraints as limits
from .constraints import ConstraintsInput
from .entry import public
from .keywords import MinimizeBatchKeywords
from .members import read_members, with_rows


@overload
def minimize_batch(
    fun: UserCallable, x0: ArrayStart, args: PyTree = (), **keywords: Unpack[MinimizeBatchKeywords]
) -> Result[Array]: ...
@overload
def minimize_batch(
    fun: UserCallable,
    x0: State[X],
    args: PyTree = (),
    **keywords: Unpack[MinimizeBatchKeywords],
) -> Result[X]: ...
@overload
def minimize_batch(
    fun: UserCallable,
    x0: X,
    args: PyTree = (),
    **keywords: Unpack[MinimizeBatchKeywords],
) -> Result[X]: ...
@public(data=["args"], start=["x0"])
def minimize_batch(
    fun: UserCallable,
    x0: PyTree,
    args: PyTree = (),
    *,
    in_axes: InAxes = 0,
    method: str | Method = "conic",
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    jac: Jac = None,
    has_aux: bool = False,
    bounds: Bounds = None,
    constraints: ConstraintsInput = None,
    history: bool | str = False,
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Solve many independent problems. Unlike under `vmap`, none waits for a slower one.

    Each member gets the result of `minimize`, whose arguments these are, up to rounding. Only if
    their dense curvature would take over 2 GB does the default turn to limited memory.

    Args:
        in_axes: The batch axis, as in `jax.vmap`: an int, or a tuple over `(x0, *args)` with None
            for what the members share.
        bounds: As in `minimize`. A bound with one more axis than its leaf of x, in front, differs
            from member to member.
        callback: Sees each trial of each member, from several threads and in no fixed order.
        progress: Whether to show a bar that counts solved members. It needs an eager call.

    Returns:
        A `Result` with a leading axis on every array, in the order of the input.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> fun = lambda x, p: jnp.exp(x) - p * x
    >>> results = cj.minimize_batch(fun, 0.0, jnp.array([1.0, 2.0, 3.0]), in_axes=(None, 0))
    >>> [round(x, 3) for x in jnp.exp(results.x).tolist()]
    [1.0, 2.0, 3.0]
    """
    x0 = limits.start_for(constraints, x0)
    settings = call.read_settings(x0, method, gtol, maxiter, has_aux, history)
    if constraints is not None:
        settings, args, in_axes = with_statements(constraints, settings, x0, args, in_axes, bounds)
    return solve_many(settings, fun, x0, args, in_axes, jac, bounds, callback, progress)


def with_statements(
    constraints: ConstraintsInput,
    settings: Settings,
    x0: PyTree,
    args: PyTree,
    in_axes: InAxes,
    bounds: Bounds,
) -> tuple[Settings, tuple, tuple]:
    """The settings, `args` and their axes, with the constraints as one more that members share."""
    args = with_rows(x0, call.read_args(args), in_axes)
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
    call.check_observers(callback, progress)
    jac, args = call.read_jac(fun, jac), with_rows(x0, call.read_args(args), in_axes)
    members = read_members(x0, args, in_axes, bounds, settings.method)
    layout = members.data.layout

    def trace(fun: UserCallable, jac: Jac) -> tuple[Functions, Objective]:
        functions = call.read_functions(fun, jac, args, settings, layout)
        return functions, running.objective_for(functions, members)

    example = functools.partial(objectives.example_of, x0, args, bounds, in_axes, members.size)
    (functions, objective), fun = objectives.traceable(
        trace, fun, jac, example, call.order(settings), warns=True
    )
    limits.check_room(objective, layout, members.size)
    settings = curvature.chosen(settings, objective, members.data, members.size)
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
        results = wait(listener, running.solve(*inputs, widths, progress, listener))
    return objectives.confirmed(results, fun, args, in_axes)
