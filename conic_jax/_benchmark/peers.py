"""The peers in JAX. A minimiser gets our stop, ‖g‖₂ ≤ gtol, and returns x and its evaluations."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.messages import require

Function = Callable[..., Array]


def _optimistix() -> ModuleType:
    return require("optimistix", "optimistix")


@functools.cache
def gradient_stop_bfgs() -> type:
    """Optimistix has no stop on the gradient. In this subclass `atol` is that tolerance."""
    optx = _optimistix()

    class GradientStopBFGS(optx.BFGS):  # type: ignore[name-defined]
        def terminate(
            self,
            fn: UserCallable,
            y: PyTree,
            args: PyTree,
            options: dict[str, object],
            state: Any,
            tags: frozenset[object],
        ) -> tuple[Array, object]:
            small = optx.two_norm(state.f_info.grad) <= self.atol
            return ~state.first_step & small, optx.RESULTS.successful

    return GradientStopBFGS


def optimistix_bfgs(fun: Function, x0: Array, args: tuple, gtol: float, cap: int) -> tuple:
    solver = gradient_stop_bfgs()(rtol=0.0, atol=gtol)
    solution = _optimistix().minimise(
        lambda x, args: fun(x, *args), solver, x0, args, max_steps=cap, throw=False
    )
    return solution.value, solution.stats["num_steps"]


def optax_lbfgs(fun: Function, x0: Array, args: tuple, gtol: float, cap: int) -> tuple:
    optax = require("optax", "optax")

    def value_fn(x: Array) -> Array:
        return fun(x, *args)

    optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(value_fn)

    def going(carry: tuple) -> Array:
        _, state, evaluations = carry
        steep = jnp.linalg.norm(optax.tree.get(state, "grad")) > gtol
        return (evaluations == 1) | (steep & (evaluations < cap))

    def body(carry: tuple) -> tuple:
        x, state, evaluations = carry
        value, grad = evaluate(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        searched = optax.tree.get(state, "num_linesearch_steps")
        return x + updates, state, evaluations + jnp.maximum(searched, 1)

    x, _, evaluations = lax.while_loop(going, body, (x0, optimiser.init(x0), jnp.asarray(1)))
    return x, evaluations


def marquardt(model: Function, x: Array, y: Array, p0: Array) -> Array:
    """Optimistix's Levenberg-Marquardt, which gives no errors."""
    optx, tolerance = _optimistix(), 1e-6 if y.dtype == jnp.float64 else 1e-3
    solver = optx.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    return optx.least_squares(lambda p, y: model(x, *p) - y, solver, p0, y, throw=False).value


def mapped(
    solve: Callable[[Array, tuple], Array], axes: tuple, block: int | str | None
) -> Function:
    """`solve(x0, args)` over a batch: one by one, in blocks of so many, or "all" under `vmap`."""

    def run(*inputs: Array) -> Array:
        def member(own: list) -> Array:
            x0, *args = (
                v if axis is None else w for v, w, axis in zip(inputs, own, axes, strict=True)
            )
            return solve(x0, tuple(args))

        own = [None if axis is None else v for v, axis in zip(inputs, axes, strict=True)]
        if isinstance(block, str):
            return jax.vmap(member)(own)
        return lax.map(member, own, batch_size=block)

    return run
