"""`conic`, a `method=` for `scipy.optimize.minimize` and `basinhopping`."""

import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from conic_jax._api.minimize import init, step
from conic_jax._calls import arguments, memory
from conic_jax._calls.constraints import Read, constrained, read
from conic_jax._core.aliases import ArrayInput, Bounds, EitherArray, UserCallable
from conic_jax._core.messages import require
from conic_jax._core.status import Status
from conic_jax._inputs.layout import layout_of
from conic_jax._problem.box import Box, as_rows
from conic_jax._run.describing import message as describe
from conic_jax._solver.methods import Method, has_exact_curvature, read_method
from conic_jax._solver.state import State

from ._constraints import linearised, slsqp_multipliers
from ._gradients import Autodiff, Differenced, keeps_nothing
from ._host import host_states

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult
    from scipy.sparse.linalg import LinearOperator

_optimize = require("scipy.optimize", "scipy")

__all__ = ["conic"]

# Above this n differences are so expensive that plain arithmetic is tried with autodiff too.
_LARGEST_UNTRIED = 50


def _box(bounds: Any, x0: np.ndarray, method: Method) -> Box | None:
    if bounds is None:
        return None
    if not isinstance(bounds, _optimize.Bounds):
        pairs = [tuple(pair) if np.iterable(pair) else () for pair in bounds]
        if len(pairs) not in (1, x0.size) or any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"bounds must be {x0.size} (min, max) pairs, or a Bounds.")
        bounds = tuple(
            np.array([missing if v is None else np.asarray(v).item() for v in side], float)
            for side, missing in zip(zip(*pairs, strict=True), (-np.inf, np.inf), strict=True)
        )
    sides = arguments.read_sides(bounds, layout_of(x0), method) or ()
    return Box._make(np.broadcast_to(side[0], x0.shape) for side in sides)


def _whole(maxiter: ArrayLike | None) -> ArrayLike | None:
    """SciPy only compares with maxiter, so any real number will do."""
    if not isinstance(maxiter, numbers.Real) or maxiter != maxiter:
        return maxiter
    return math.ceil(min(max(float(maxiter), 0), 2**31 - 1))


class _Source:
    """Runs the iteration on whichever kind of objective this is, and counts its calls."""

    def __init__(self, fun: UserCallable, jac: Any, args: tuple, constraints: list[Read]) -> None:
        self.fun, self.jac, self.args, self.constraints = fun, jac, args, constraints
        self.calls, self.compiled = 0, False
        self._as_input: Callable[[np.ndarray], EitherArray] = np.array

    def _raw(self, x: EitherArray) -> ArrayLike:
        self.calls += 1
        return self.fun(x, *self.args)

    def _value(self, x: np.ndarray) -> float:
        value = np.asarray(self._raw(self._as_input(x)))
        if value.size != 1:
            raise ValueError(f"fun must return a scalar, but it returned shape {value.shape}.")
        return float(value.item())

    def _given(self, x: np.ndarray, f: float) -> np.ndarray:
        g = np.ravel(self.jac(x, *self.args))
        if g.shape != x.shape:
            raise ValueError(f"jac must return {x.size} numbers, but it returned {g.size}.")
        return g

    def _first_value(self, x: np.ndarray) -> ArrayLike:
        try:
            return self._raw(x.copy())
        except AttributeError as error:
            if not isinstance(error.obj, np.ndarray | np.generic):
                raise
        self._as_input = jnp.array
        return self._raw(self._as_input(x))  # It needs a JAX array, for x.at or the like.

    def _exact_states(self, x0: np.ndarray, **options: Any) -> Iterator[State]:
        def fun(x: jax.Array) -> ArrayLike:
            return self.fun(x, *self.args)

        try:
            if callable(self.jac) or not keeps_nothing(self._raw, x0):
                raise TypeError(
                    "fun has a jac, runs only on NumPy arrays, or stores what it computes."
                )
            state = init(fun, x0, **options)
        except TypeError as error:
            raise ValueError(
                "curvature='exact' needs no jac, and a fun that takes JAX's arrays and stores "
                "nothing."
            ) from error
        self.compiled = True
        yield state
        while int(state.status) < 0:
            state, _ = step(fun, state)
            yield state

    def states(
        self,
        x0: np.ndarray,
        method: Method,
        box: Box | None,
        gtol: float | None,
        maxiter: ArrayLike | None,
    ) -> Iterator[State]:
        x0 = x0 if box is None else np.clip(x0, *box)
        if has_exact_curvature(method):
            bounds = None if box is None else tuple(box)
            return self._exact_states(x0, method=method, gtol=gtol, maxiter=maxiter, bounds=bounds)
        memory.check_curvature(method, layout_of(x0))
        limits = arguments.read_limits(gtol, maxiter, method)
        eps = float(np.finfo(float).eps)
        gradient = self._given
        if not callable(self.jac):
            value = self._first_value(x0)
            if getattr(value, "dtype", None) == np.float32:
                eps = float(np.finfo(np.float32).eps)
            differences = Differenced(self._value, as_rows(box, x0.size), eps)
            source: Autodiff | Differenced = differences
            worth_trying = isinstance(value, jax.Array) or x0.size > _LARGEST_UNTRIED
            if worth_trying and keeps_nothing(self._raw, x0):
                source = Autodiff.attempt(self._raw, x0, differences)
            gradient = source.gradient

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            f = self._value(x)
            return f, gradient(x, f) if math.isfinite(f) else np.full_like(x, np.nan)

        rows = functools.partial(linearised, self.constraints, self.args, box)
        return host_states(
            evaluate, rows if self.constraints else None, x0, method, box, limits, eps
        )


def _notifier(callback: Callable[..., object]) -> Callable[[State], object]:
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # Some built-ins have no signature.
        wants_result = False

    def notify(state: State) -> object:
        x = np.array(state.x)
        if not wants_result:
            return callback(x)
        result = _optimize.OptimizeResult(x=x, fun=float(state.f), nit=int(state.nit))
        return callback(intermediate_result=result)

    return notify


def _hess_inv(state: State) -> "np.ndarray|LinearOperator":
    estimate = state.B.inverse()
    if isinstance(estimate, jax.Array):
        return np.array(estimate)

    def matvec(v: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(estimate @ jnp.ravel(v))

    linalg = require("scipy.sparse.linalg", "scipy")
    return linalg.LinearOperator(estimate.shape, matvec, matvec, dtype=float)


def conic(
    fun: UserCallable,
    x0: ArrayInput,
    args: tuple = (),
    *,
    jac: UserCallable | str | bool | None = None,
    hess: object = None,
    hessp: object = None,
    bounds: Bounds = None,
    constraints: object = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    solver: str | Method = "conic",
    disp: bool = False,
    **unknown: object,
) -> "OptimizeResult":
    """Minimise in float64, by SciPy's conventions, and return an `OptimizeResult`.

    A given `jac` is used. Without one, an objective written in JAX gets autodiff, and any other
    gets central differences, as does one on which autodiff fails. A constraint uses its `jac`,
    or else differences, and the result then has `maxcv`, and `multipliers` as SLSQP gives them.

    SciPy's `options` may hold `gtol` (which overrides `tol`), `maxiter`, `disp`, and `solver`,
    which is the `method` of `conic_jax.minimize`. `status` is a `Status` code, or SciPy's 99 if
    the callback raised `StopIteration`.

    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from conic_jax.adapters.scipy import conic
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=conic)
    >>> print(result.success, result.x.round(6))
    True [1. 1.]
    """
    if hess is not None or hessp is not None:
        warnings.warn("conic does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, _optimize.OptimizeWarning, stacklevel=3)

    args = tuple(args) if isinstance(args, tuple) else (args,)
    x0, method = np.array(x0, float).ravel(), read_method(solver)
    source, interrupted = _Source(fun, jac, args, read(constraints)), False
    method = constrained(method) if source.constraints else method
    notify = None if callback is None else _notifier(callback)
    with jax.enable_x64(True):
        box = _box(bounds, x0, method)
        states = source.states(x0, method, box, tol if gtol is None else gtol, _whole(maxiter))
        for nit, state in enumerate(states):
            try:
                if nit and notify:
                    notify(state)
            except StopIteration:
                interrupted = True
                break
        status, evaluations = Status(int(state.status)), int(state.nfev)
        # As in SciPy, `tol` is also met once f can fall no further.
        if status == Status.GTOL_UNREACHABLE and gtol is None and tol is not None:
            status = Status.SUCCESS
        result = _optimize.OptimizeResult(
            x=np.array(state.x),
            fun=float(state.f),
            jac=np.array(state.g),
            hess_inv=_hess_inv(state),
            success=status == Status.SUCCESS and not interrupted,
            status=99 if interrupted else status.value,
            message="`callback` raised `StopIteration`."
            if interrupted
            else describe(np.int32(status), state._audit_state and state._audit_state.cause),
            nit=int(state.nit),
            nfev=source.calls + evaluations * source.compiled,
            njev=evaluations,
        )
        if (at := state._constraints) is not None:
            result.multipliers = slsqp_multipliers(source.constraints, args, result.x, at)
            result.maxcv = float(abs(at.rows.excess()).max())
    if disp:
        print(f"{result.message} f = {result.fun:.6g} after {result.nit} steps.")
    return result
