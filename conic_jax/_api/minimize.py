"""Solving one problem: `minimize`, and `init` and `step` for a loop of one's own."""

from typing import Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from conic_jax._calls import arguments, minimising, objectives
from conic_jax._calls import constraints as limits
from conic_jax._calls.constraints import ConstraintsInput
from conic_jax._calls.entry import public
from conic_jax._calls.keywords import InitKeywords, MinimizeKeywords
from conic_jax._calls.minimising import read_problem, solve_one
from conic_jax._core.aliases import ArrayStart, Bounds, PyTree, UserCallable, X
from conic_jax._core.trees import extract, is_data
from conic_jax._numpy.function import Example
from conic_jax._problem.box import widest
from conic_jax._problem.objective import Jac, Objective
from conic_jax._run.minimiser import driver
from conic_jax._run.minimiser.posing import Functions
from conic_jax._run.minimiser.result import Result
from conic_jax._run.minimiser.settings import Data
from conic_jax._solver.methods import Method
from conic_jax._solver.state import Callback, State, StepInfo
from conic_jax._trace.cache import compiled, traced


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
    settings = arguments.read_settings(x0, method, gtol, maxiter, has_aux, history)
    if constraints is not None:
        args = arguments.read_args(args)
        settings, stated = limits.posed(
            constraints, settings, objectives.example_of(x0, args, bounds)
        )
        args = *args, *stated
    return solve_one(settings, fun, x0, args, jac, bounds, callback, progress)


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
    settings = arguments.read_settings(x0, method, gtol, maxiter, has_aux)
    objective, data, _ = read_problem(settings, fun, x0, args, jac, bounds)
    settings = minimising.with_chosen_curvature(settings, objective, data)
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
    args = arguments.read_args(args)
    data = Data(state, extract(args, is_data)[0], None)

    def trace(fun: UserCallable, jac: Jac) -> Objective:
        return traced(Functions.trace, Functions.of(fun, jac, state._has_aux, args, False), data)

    def example() -> Example:
        return Example(state.params, args, lambda: widest(state._box))

    objective, _ = objectives.traceable(trace, fun, arguments.read_jac(fun, jac), example)
    return compiled(driver.next_state, objective.program)(objective, data)
