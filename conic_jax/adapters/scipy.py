"""`conic`, a `method=` for `scipy.optimize.minimize` and `basinhopping`."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._api import call as _call
from .._api.minimize import init, step
from .._iteration.methods import Conic, Method, read_method
from .._iteration.state import State
from .._iteration.status import Status
from .._numerics.optional import require
from .._problem.box import Box
from .._problem.parameters import layout_of
from .._solve.staging import run_staged
from ._host import differences, host_states

_optimize = require("scipy.optimize", "scipy")

__all__ = ["conic"]


def _box(bounds: Any, x0: np.ndarray, method: Method) -> Box | None:
    if bounds is None:
        return None
    if not isinstance(bounds, _optimize.Bounds):
        if len(bounds) not in (1, x0.size) or any(len(pair) != 2 for pair in bounds):
            raise ValueError(f"bounds must be {x0.size} (min, max) pairs, or a Bounds.")
        bounds = tuple([pair[side] for pair in bounds] for side in (0, 1))
    sides = _call.read_sides(bounds, layout_of(x0), method)
    return Box(*(np.broadcast_to(side[0], x0.shape) for side in sides))  # type: ignore[arg-type]


def _call_once(fun: Callable[..., Any], x: Any, args: tuple) -> Any:
    return fun(x, *args)


def _traceable(
    fun: Callable[..., Any], x: np.ndarray, args: tuple, value: Any
) -> Callable[..., Any] | None:
    """fun, if JAX can trace it to a program that gives `value`, its value on the host."""
    # SciPy code often changes a global between calls, which a cached trace would miss.
    for candidate in (fun, lambda x, *args: fun(x, *args)):
        try:
            traced = run_staged(_call_once, candidate, x, args)
        except Exception:  # NumPy code fails on a tracer in every imaginable way.
            return None
        if value is None or np.allclose(traced, value, rtol=1e-6, atol=0, equal_nan=True):
            return candidate
    return None


def _traced_states(fun: Callable[..., Any], state: State, args: tuple) -> Iterator[State]:
    yield state
    while int(state.status) < 0:
        state, _ = step(fun, state, args)
        yield state


class _Source:
    """Runs the iteration on whichever kind of objective this is, and counts its calls."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple) -> None:
        self.fun, self.jac, self.args = fun, jac, args
        self.calls, self.traced = 0, False

    def _raw(self, x: np.ndarray) -> Any:
        self.calls += 1
        return self.fun(x, *self.args)

    def _value(self, x: np.ndarray) -> float:
        value = np.asarray(self._raw(x))
        if value.size != 1:
            raise ValueError(f"fun must return a scalar, but it returned shape {value.shape}.")
        return float(value.item())

    def _with_jac(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = self._value(x.copy()), np.ravel(self.jac(x, *self.args))
        if g.shape != x.shape:
            raise ValueError(f"jac must return {x.size} numbers, but it returned {g.size}.")
        return f, g

    def states(
        self, x0: np.ndarray, method: Method, box: Box | None, gtol: Any, maxiter: Any
    ) -> Iterator[State]:
        eps = float(np.finfo(float).eps)
        if not callable(self.jac):
            inside = x0 if box is None else np.clip(x0, *box)
            try:
                value = self._raw(inside.copy())
            except AttributeError:  # It needs a JAX array, for x.at or the like.
                value = None
            if fun := _traceable(self.fun, inside, self.args, value):
                self.traced = True
                bounds = None if box is None else tuple(box)
                first = init(
                    fun, x0, self.args, method=method, gtol=gtol, maxiter=maxiter, bounds=bounds
                )
                return _traced_states(fun, first, self.args)
            if getattr(value, "dtype", None) == np.float32:
                eps = float(np.finfo(np.float32).eps)
        if isinstance(method, Conic) and method.curvature == "exact":
            raise ValueError("curvature='exact' needs an objective written in JAX, and no jac.")
        _call.check_memory(method, layout_of(x0))
        evaluate = self._with_jac if callable(self.jac) else differences(self._value, x0, box, eps)
        return host_states(evaluate, x0, method, box, _call.read_limits(gtol, maxiter, method), eps)


def _notifier(callback: Callable[..., Any]) -> Callable[[State], Any]:
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # Some built-ins have no signature.
        wants_result = False

    def notify(state: State) -> Any:
        x = np.array(state.x)
        if not wants_result:
            return callback(x)
        result = _optimize.OptimizeResult(x=x, fun=float(state.f), nit=int(state.nit))
        return callback(intermediate_result=result)

    return notify


def _hess_inv(state: State) -> Any:
    estimate = state.B.inverse(state.scale)
    if isinstance(estimate, jax.Array):
        return np.array(estimate)

    def matvec(v: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(estimate @ jnp.ravel(v))

    linalg = require("scipy.sparse.linalg", "scipy")
    return linalg.LinearOperator(estimate.shape, matvec, matvec, dtype=float)


def conic(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    maxiter: int | None = None,
    solver: str | Method = "conic",
    disp: bool = False,
    **unknown: Any,
) -> Any:
    """Minimise in float64, by SciPy's conventions, and return an `OptimizeResult`.

    A given `jac` is used. Without one, an objective that JAX can trace gets autodiff, and any
    other gets central differences. Constraints are refused.

    SciPy's `options` may hold `gtol` (which overrides `tol`), `maxiter`, `disp`, and `solver`,
    which is the `method` of `conic_jax.minimize`. `status` is a `Status` code, or SciPy's 99 if
    the callback raised `StopIteration`.

    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from conic_jax.adapters.scipy import conic
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=conic)
    >>> print(result.success, result.x.round(6))
    True [1. 1.]
    """
    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError("conic takes bounds but no constraints. Use SLSQP or trust-constr.")
    if hess is not None or hessp is not None:
        warnings.warn("conic does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, _optimize.OptimizeWarning, stacklevel=3)

    x0, method = np.array(x0, float).ravel(), read_method(solver)
    source, interrupted = _Source(fun, jac, _call.read_args(args)), False
    notify = None if callback is None else _notifier(callback)
    with jax.enable_x64(True):
        box = _box(bounds, x0, method)
        states = source.states(x0, method, box, tol if gtol is None else gtol, maxiter)
        for nit, state in enumerate(states):
            try:
                if nit and notify:
                    notify(state)
            except StopIteration:
                interrupted = True
                break
        status, evaluations = Status(int(state.status)), int(state.nfev)
        result = _optimize.OptimizeResult(
            x=np.array(state.x),
            fun=float(state.f),
            jac=np.array(state.g),
            hess_inv=_hess_inv(state),
            success=status == Status.SUCCESS and not interrupted,
            status=99 if interrupted else status.value,
            message="`callback` raised `StopIteration`." if interrupted else status.message,
            nit=int(state.nit),
            nfev=source.calls + evaluations * source.traced,
            njev=evaluations,
        )
    if disp:
        print(f"{result.message} f = {result.fun:.6g} after {result.nit} steps.")
    return result
