"""The public function for many problems."""

from typing import Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from conic_jax._calls import arguments
from conic_jax._calls import constraints as limits
from conic_jax._calls.constraints import ConstraintsInput
from conic_jax._calls.entry import public
from conic_jax._calls.keywords import MinimizeBatchKeywords
from conic_jax._calls.minimising import solve_many, with_statements
from conic_jax._core.aliases import ArrayStart, Bounds, InAxes, PyTree, UserCallable, X
from conic_jax._problem.objective import Jac
from conic_jax._run.minimiser.result import Result
from conic_jax._solver.methods import Method
from conic_jax._solver.state import Callback, State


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
    settings = arguments.read_settings(x0, method, gtol, maxiter, has_aux, history)
    if constraints is not None:
        settings, args, in_axes = with_statements(constraints, settings, x0, args, in_axes, bounds)
    return solve_many(settings, fun, x0, args, in_axes, jac, bounds, callback, progress)
