"""`conic`, which takes the place of `optax.lbfgs()`."""

import functools
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._api import minimize
from conic_jax._calls import arguments
from conic_jax._core.aliases import PyTree
from conic_jax._core.control import cond, while_loop
from conic_jax._core.messages import require
from conic_jax._core.status import Status
from conic_jax._inputs.layout import flat_with_layout
from conic_jax._linalg.vectors import norm
from conic_jax._problem.objective import Objective
from conic_jax._problem.tracing import Untraceable
from conic_jax._run.minimiser import driver, passes
from conic_jax._run.minimiser.posing import Functions
from conic_jax._run.minimiser.settings import Data, Settings
from conic_jax._solver.methods import Method
from conic_jax._solver.state import State
from conic_jax._trace.cache import compiled, traced
from conic_jax._trace.program import Program

if TYPE_CHECKING:
    import optax

_optax = require("optax", "optax")

__all__ = ["conic"]

_NO_LIMIT = 2**31 - 1


class ConicState(NamedTuple):
    """`value` and `grad` hold at the updated parameters, for `value_and_grad_from_state`.

    `digest` tells the objective and its data from any other.
    """

    count: Array  # type: ignore[assignment]
    value: Array
    grad: PyTree
    solver: State
    digest: Array


def _placeholder(params: PyTree) -> Array:
    return jnp.sum(flat_with_layout(params)[0] * 0)


def conic(method: str | Method = "conic") -> "optax.GradientTransformationExtraArgs":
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
    settings = arguments.read_settings(None, method, None, _NO_LIMIT, False)

    def init(params: PyTree) -> ConicState:
        # Optax's own updates follow JAX's rules for precision.
        params = jax.tree.map(jnp.asarray, arguments.read_x0(params))
        blank = minimize.init(_placeholder, params, method=method, maxiter=_NO_LIMIT)
        blank = blank._replace(status=jnp.full_like(blank.status, Status.RUNNING.value))
        return _wrap(jnp.int32(0), jnp.full_like(blank.f, jnp.inf), blank, jnp.uint32(0))

    def update(
        updates: PyTree,
        state: ConicState,
        params: PyTree = None,
        *,
        value: Array,
        grad: PyTree,
        value_fn: Callable[..., Array],
        **extra: PyTree,
    ) -> tuple[PyTree, ConicState]:
        if params is None:
            raise ValueError("conic needs the parameters: call update(grad, state, params, ...).")

        def fun(params: PyTree, extra: dict[str, PyTree]) -> Array:
            # The state was made before any objective was known, so its precision is that of params.
            return value_fn(params, **extra).astype(state.solver.f.dtype)

        data = arguments.read_data(settings, params, (extra,), None)
        functions = arguments.read_functions(fun, None, (extra,), settings, data.layout)
        try:
            objective = traced(Functions.trace, functions, data)
        except Untraceable as error:
            raise (error.__cause__ or error) from None
        return compiled(_update, objective.program)(settings, objective, data, state, value)

    return _optax.GradientTransformationExtraArgs(init, update)


def _wrap(count: Array, value: Array, solver: State, digest: Array) -> ConicState:
    grad = [jnp.conj(leaf) for leaf in solver._layout.split(solver.g)]
    return ConicState(count, value, solver._layout.assemble(grad, others=False), solver, digest)


@functools.lru_cache(16)
def _text_digest(program: Program) -> np.uint32:
    return np.uint32(zlib.crc32(str(program.jaxpr).encode()))


def _words(v: Array) -> Array:
    """The bits of an array, as integers."""
    if jnp.issubdtype(v.dtype, jax.dtypes.prng_key):
        v = jax.random.key_data(v)
    if jnp.iscomplexobj(v):
        v = jnp.stack([v.real, v.imag])
    if jnp.issubdtype(v.dtype, jnp.floating) or v.dtype.itemsize > 4:
        v = lax.bitcast_convert_type(v, f"uint{8 * min(v.dtype.itemsize, 4)}")
    return v.astype(jnp.uint32)


def _digest(objective: Objective) -> Array:
    """A checksum, which costs less than the evaluation that would show a change."""
    total, odd = jnp.asarray(_text_digest(objective.program)), jnp.uint32(0x9E3779B1)
    for words in map(_words, (*objective.captured, *objective.inputs)):
        places = lax.iota(jnp.uint32, words.size).reshape(words.shape)
        mixed = (words ^ (places * odd)) * odd
        total = total * odd + jnp.sum((mixed ^ (mixed >> 15)) * odd, dtype=jnp.uint32)
    return total


def _update(
    settings: Settings, objective: Objective, data: Data, state: ConicState, value: Array
) -> tuple[PyTree, ConicState]:
    problem = lax.stop_gradient(driver.pose(settings, objective, data))
    old, x, digest = state.solver, problem.x, _digest(problem.objective)
    # Adding an update to the parameters rounds, and `value` may come from another program.
    followed = norm(x - old.x) <= 4 * old._eps * norm(jnp.maximum(jnp.abs(x), jnp.abs(old.x)))
    followed &= jnp.abs(jnp.asarray(value, old.f.dtype) - old.f) <= 100 * old._eps * jnp.abs(old.f)
    followed &= (digest == state.digest) & (state.count > 0)

    def changed_by_caller() -> State:
        # A warm start keeps B unless the last solve failed.
        status = jnp.where(state.count == 0, Status.STALLED.value, Status.SUCCESS.value)
        warm = old._replace(x=x, status=status.astype(old.status.dtype))
        return driver.begin(settings, problem._replace(warm=warm)).state

    first = cond(followed, lambda: old._replace(x=x), changed_by_caller)

    def rejected(solver: State) -> Array:
        return ~solver.done & (solver.accepted_steps == first.accepted_steps)

    new = while_loop(rejected, lambda solver: passes.any_pass(problem.objective, solver)[0], first)
    change = data.layout.assemble(data.layout.split(new.x - x), others=False)
    return change, _wrap(state.count + 1, new.f, new, digest)
