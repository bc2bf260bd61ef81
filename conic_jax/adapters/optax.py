"""`conic`, which takes the place of `optax.lbfgs()`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._api import minimize as _minimize
from .._iteration.methods import Method
from .._iteration.state import State
from .._iteration.status import Status
from .._numerics.control import cond, while_loop
from .._numerics.linalg import norm
from .._numerics.optional import require
from .._problem.parameters import flatten
from .._solve.staging import run_staged

_optax = require("optax", "optax")

__all__ = ["conic"]


class ConicState(NamedTuple):
    """`value` and `grad` hold at the updated parameters, for `value_and_grad_from_state`."""

    count: Array  # type: ignore[assignment]
    value: Array
    grad: Any
    solver: State


def _placeholder(params: Any) -> Array:
    return jnp.sum(flatten(params)[0] * 0)


def conic(method: str | Method = "conic") -> Any:
    """An Optax optimiser whose update is one accepted step, after as many trials as that takes.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=fun)`, as for L-BFGS.
    Further keywords go to `value_fn`. The step comes from `value_fn` alone, so put any other
    transformation after this one. The update is zero only when the solve has ended, and
    `state.solver.status` then says why.

    >>> import jax.numpy as jnp
    >>> import optax
    >>> from conic_jax.adapters.optax import conic
    >>> fun = lambda p: jnp.sum((p - 3) ** 2)
    >>> optimiser, params = conic(), jnp.zeros(2)
    >>> state = optimiser.init(params)
    >>> for _ in range(5):
    ...     value, grad = optax.value_and_grad_from_state(fun)(params, state=state)
    ...     updates, state = optimiser.update(
    ...         grad, state, params, value=value, grad=grad, value_fn=fun
    ...     )
    ...     params = optax.apply_updates(params, updates)
    >>> bool(jnp.allclose(params, 3))
    True
    """
    options: dict[str, Any] = {"method": method, "maxiter": np.iinfo(np.int32).max}

    def wrap(count: Array, value: Array, solver: State) -> ConicState:
        grad = [jnp.conj(leaf) for leaf in solver._layout.split(solver.g)]
        return ConicState(count, value, solver._layout.assemble(grad, others=False), solver)

    def init(params: Any) -> ConicState:
        blank = _minimize.init(_placeholder, params, **options)
        blank = blank._replace(status=jnp.full_like(blank.status, Status.RUNNING.value))
        return wrap(jnp.int32(0), jnp.full_like(blank.f, jnp.inf), blank)

    def update(
        updates: Any,
        state: ConicState,
        params: Any = None,
        *,
        value: Array,
        grad: Any,
        value_fn: Callable[..., Array],
        **extra: Any,
    ) -> tuple[Any, ConicState]:
        if params is None:
            raise ValueError("conic needs the parameters: call update(grad, state, params, ...).")
        new = run_staged(_accepted_step, value_fn, extra, options, state, params, value)
        change = new._layout.split(new.x - flatten(params)[0])
        return new._layout.assemble(change, others=False), wrap(state.count + 1, new.f, new)

    return _optax.GradientTransformationExtraArgs(init, update)


def _accepted_step(
    value_fn: Callable[..., Array],
    extra: dict[str, Any],
    options: dict[str, Any],
    state: ConicState,
    params: Any,
    value: Array,
) -> State:
    def fun(params: Any) -> Array:
        # The state was made before any objective was known, so its precision is that of params.
        return value_fn(params, **extra).astype(old.f.dtype)

    old, x = state.solver, flatten(params)[0]
    # Adding an update to the parameters rounds, and `value` may come from another program.
    followed = norm(x - old.x) <= 4 * old._eps * norm(jnp.maximum(jnp.abs(x), jnp.abs(old.x)))
    followed &= jnp.abs(jnp.asarray(value, old.f.dtype) - old.f) <= 100 * old._eps * jnp.abs(old.f)

    def moved_by_caller() -> State:
        # A warm start keeps B only after a success or an interruption.
        status = jnp.where(state.count == 0, Status.STALLED.value, Status.SUCCESS.value)
        warm = old._replace(x=x, status=status.astype(old.status.dtype))
        return _minimize.init(fun, warm, **options)

    first = cond(followed & (state.count > 0), lambda: old._replace(x=x), moved_by_caller)

    def rejected(solver: State) -> Array:
        return ~solver.done & (solver.accepted_steps == first.accepted_steps)

    return while_loop(rejected, lambda solver: _minimize.step(fun, solver)[0], first)
