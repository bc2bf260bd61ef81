"""Solving one problem: `minimize`, and `init` and `step` for a loop of one's own."""

import functools
from typing import Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from .._iteration.methods import Method
from .._iteration.state import Callback, State, StepInfo
from .._iteration.status import Status
from .._numerics.aliases import ArrayStart, Bounds, PyTree, UserCallable, X
from .._numerics.context import callers_checks, is_eager
from .._numerics.trees import extract, is_data
from .._numpy.function import Example
from .._problem.box import widest
from .._problem.objective import Jac, Objective
from .._solve import driver, single
from .._solve.listener import listening, wait
from .._solve.posing import Functions
from .._solve.result import Result
from .._solve.settings import Data, Settings
from .._solve.staging import compiled, traced
from . import call, curvature, objectives
from . import constraints as limits
from .constraints import ConstraintsInput
from .entry import public
from .keywords import InitKeywords, MinimizeKeywords


def read_problem(
    settings: Settings,
    fun: UserCallable,
    x0: PyTree,
    args: PyTree,
    jac: Jac,
    bounds: Bounds,
    order: int | None = None,
) -> tuple[Objective, Data, UserCallable]:
    """Also gives `fun` as it was traced. `order` counts the derivatives, if not the method's."""
    jac, args = call.read_jac(fun, jac), call.read_args(args)
    data = call.read_data(settings, x0, args, bounds)

    def trace(fun: UserCallable, jac: Jac) -> Objective:
        functions = call.read_functions(fun, jac, args, settings, data.layout)
        return traced(Functions.trace, functions, data)

    example = functools.partial(objectives.example_of, x0, args, bounds)
    objective, fun = objectives.traceable(trace, fun, jac, example, order or call.order(settings))
    limits.check_room(objective, data.layout)
    return objective, data, fun


@overload
def minimize(
    fun: UserCallable, x0: ArrayStart, args: PyTree = (), **keywords: Unpack[MinimizeKeywords]
) -> Result[Array]: ...
@overload
def minimize(
    fun: UserCallable, x0: State[X], args: PyTree = (), **keywords: Unpack[MinimizeKeywords]
) -> Result[X]: ...
@overload
def minimize(
    fun: UserCallable, x0: X, args: PyTree = (), **keywords: Unpack[MinimizeKeywords]
) -> Result[X]: ...
@public(data=["args"], start=["x0"])
def minimize(
    fun: UserCallable,
    x0: PyTree,
    args: PyTree = (),
    *,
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
    """Find a local minimiser of a smooth function, eagerly or under `jit`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args)`, returning a real scalar. It may be written with `jax.numpy`, NumPy,
            `scipy.stats` or plain Python.
        x0: The start: a number, an array, a list of numbers (read as an array) or a pytree.
            Integers become floats. A `State` goes on from an earlier solve.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        method: `"conic"`, `"adctr"`, `"dctr"`, or a `Conic`, `ADCTR` or `DCTR`.
        gtol: Success means ‖g‖₂ ≤ gtol. With None, `Conic` solves to the precision of the
            dtype, whatever the units, and the paper's methods use 1e-5.
        maxiter: The most trial steps that this call may take. None means 5000.
        jac: None for reverse-mode autodiff, `"forward"` for forward mode, True if `fun` returns
            `(value, gradient)`, or a function `jac(x, *args)`.
        has_aux: Whether `fun` returns `(value, aux)`; with `jac=True`, `((value, aux), gradient)`.
        bounds: `(lower, upper)`, each a scalar, None, or a pytree or prefix of `x0`; or a
            `scipy.optimize.Bounds`. `fun` is never evaluated outside them.
        constraints: A `Constraint` or a list of them, or SciPy's dicts and classes. The start need
            not meet them, and neither do the trials.
        history: True records each trial in `result.history`, and `"x"` records x as well.
        callback: `callback(x, info)` runs on the host after each trial, with NumPy values and a
            `StepInfo`. It ends the solve by returning True or raising `StopIteration`.
        progress: Whether to show a tqdm bar.

    Returns:
        A `Result`. Look at `result.success`: a failed solve raises no error.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> def rosenbrock(x, b):
    ...     return (1 - x[0]) ** 2 + b * (x[1] - x[0] ** 2) ** 2
    >>> result = cj.minimize(rosenbrock, jnp.array([-1.2, 1.0]), args=100.0)
    >>> bool(result.success), [round(x, 3) for x in result.x.tolist()]
    (True, [1.0, 1.0])
    """
    x0 = limits.start_for(constraints, x0)
    settings = call.read_settings(x0, method, gtol, maxiter, has_aux, history)
    if constraints is not None:
        args = call.read_args(args)
        settings, stated = limits.posed(
            constraints, settings, objectives.example_of(x0, args, bounds)
        )
        args = *args, *stated
    return solve_one(settings, fun, x0, args, jac, bounds, callback, progress)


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
    call.check_observers(callback, progress)
    objective, data, fun = read_problem(settings, fun, x0, args, jac, bounds)
    settings = curvature.chosen(settings, objective, data)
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
    return objectives.confirmed(result, fun, call.read_args(args))


@overload
def init(
    fun: UserCallable, x0: ArrayStart, args: PyTree = (), **keywords: Unpack[InitKeywords]
) -> State[Array]: ...
@overload
def init(
    fun: UserCallable, x0: State[X], args: PyTree = (), **keywords: Unpack[InitKeywords]
) -> State[X]: ...
@overload
def init(
    fun: UserCallable, x0: X, args: PyTree = (), **keywords: Unpack[InitKeywords]
) -> State[X]: ...
@public(data=["args"], start=["x0"])
def init(
    fun: UserCallable,
    x0: PyTree,
    args: PyTree = (),
    *,
    method: str | Method = "conic",
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    jac: Jac = None,
    has_aux: bool = False,
    bounds: Bounds = None,
) -> State:
    """Evaluate `fun` at `x0` and return the first `State`. The arguments are those of `minimize`.

    >>> import conic_jax as cj
    >>> state = cj.init(lambda x: (x - 3) ** 2, 1.0)
    >>> float(state.f), int(state.nit)
    (4.0, 0)
    """
    settings = call.read_settings(x0, method, gtol, maxiter, has_aux)
    objective, data, _ = read_problem(settings, fun, x0, args, jac, bounds)
    settings = curvature.chosen(settings, objective, data)
    return compiled(driver.first_state, objective.program)(settings, objective, data)


@public(data=["args"], start=["state"])
def step(
    fun: UserCallable, state: State[X], args: PyTree = (), *, jac: Jac = None
) -> tuple[State[X], StepInfo]:
    """Take one trial step, and return the new state and a `StepInfo`.

    Pass the `fun`, `args` and `jac` that `init` was given. The state remembers the rest. One that
    is `done` comes back unchanged, so a `scan` may run longer than the solve. States are constant
    to autodiff: to differentiate a solution, hand the state to `minimize`.

    >>> import jax
    >>> import conic_jax as cj
    >>> fun = lambda x: (x - 3) ** 2
    >>> state, infos = jax.lax.scan(lambda s, _: cj.step(fun, s), cj.init(fun, 1.0), length=20)
    >>> bool(state.done), round(float(state.params), 4), infos.f.shape
    (True, 3.0, (20,))
    """
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, from init or result.state, not {type(state)}.")
    if state._constraints is not None:
        raise ValueError("step takes no constraints. To go on from this state, call minimize.")
    args = call.read_args(args)
    data = Data(state, extract(args, is_data)[0], None)

    def trace(fun: UserCallable, jac: Jac) -> Objective:
        return traced(Functions.trace, Functions.of(fun, jac, state._has_aux, args, False), data)

    def example() -> Example:
        return Example(state.params, args, lambda: widest(state._box))

    objective, _ = objectives.traceable(trace, fun, call.read_jac(fun, jac), example)
    return compiled(driver.next_state, objective.program)(objective, data)
