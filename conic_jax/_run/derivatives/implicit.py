"""Derivatives of a solution, by the implicit function theorem.

At a minimiser g(x, θ) = 0 on the free variables, so H·dx = −(∂g/∂θ)·dθ, while a variable on a
bound moves with that bound. The value needs no such solve: df = (∂f/∂θ)·dθ + gᵀdx, and g vanishes
on the free variables. Each rule is written in terms of the others, which gives higher orders.

A solve that did not converge has derivative NaN, except along a zero tangent or cotangent. So it
never passes for a number, and `jnp.where(result.success, ...)` removes it without trace.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from conic_jax._core.aliases import PyTree
from conic_jax._core.status import Status
from conic_jax._core.trees import extract
from conic_jax._linalg.vectors import dot, pseudorandom_like
from conic_jax._problem.box import Box
from conic_jax._problem.objective import Objective, Point, second_order

from .hessian_solve import solve_hessian

R = TypeVar("R")


class _Optimum(NamedTuple):
    """Where the solve ended. `side` is −1 or +1 for a variable that a bound holds."""

    x: Array
    f: Array
    aux: PyTree
    side: Array | None
    converged: Array
    solve: Callable[..., Array]  # As `solve_hessian`.


# The inputs on which a solution depends.
_Inputs = tuple[Objective, Box | None]


def _solution(box: Box | None, end: Point, converged: Array, solve: Callable) -> _Optimum:
    side = None
    if box is not None:
        final = lax.stop_gradient(box)
        side = jnp.where(final.binding(end.x, end.g), final.side(end.x, end.g), 0)
    return _Optimum(end.x, end.f, end.aux, side, converged, jax.tree_util.Partial(solve))


def argmin(
    objective: Any, box: Box | None, x: Array, g: Array, converged: Array, solve: Callable
) -> Array:
    """x with its derivatives, for any pytree with a `gradient` and a way to `solve` its Hessian."""
    end = Point(x, jnp.zeros((), x.dtype), g, None)
    return _argmin((objective, box), _solution(box, end, converged, solve))


def differentiable(
    objective: Any, box: Box | None, end: Point, status: Array, solve: Callable = solve_hessian
) -> tuple[Array, Array, PyTree]:
    """x, f and aux at the end of a solve, with their derivatives. `objective` is as in `argmin`."""
    converged = (status == Status.SUCCESS.value) | (status == Status.GTOL_UNREACHABLE.value)
    inputs, solution = (objective, box), _solution(box, end, converged, solve)
    aux = _aux(inputs, solution) if jax.tree.leaves(end.aux) else end.aux
    return _argmin(inputs, solution), _minimum(inputs, solution), aux


class _Perturbation(NamedTuple):
    """The inputs that carry a tangent, and the way back from them to all inputs."""

    primals: list[Array]
    tangents: list[Array]
    rebuild: Callable[[list[Array]], _Inputs]


def _perturbation(inputs: _Inputs, tangents: _Inputs, converged: Array) -> _Perturbation:
    dots = jax.tree.leaves(tangents)
    moving = [not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0 for t in dots]
    primals, rebuild = extract(inputs, moving)
    return _Perturbation(
        [shielded(p, converged) for p in primals], extract(dots, moving)[0], rebuild
    )


def shielded(value: Array, converged: Array) -> Array:
    """`value`, through which no derivative, and so no NaN, leaves a solve that failed."""
    return jnp.where(converged, value, lax.stop_gradient(value))


def _push(
    function: Callable[[Objective, Box | None], R], change: _Perturbation, converged: Array
) -> R:
    """The tangent of `function`, which is of no use unless the solve converged."""
    tangents = [jnp.where(converged, t, 0) for t in change.tangents]
    return jax.jvp(lambda v: function(*change.rebuild(v)), (change.primals,), (tangents,))[1]


def _guard(tangent: Array, change: _Perturbation, converged: Array) -> Array:
    """`tangent` for a converged solve. Otherwise the linear map that sends only zero to zero."""
    if not jnp.issubdtype(tangent.dtype, jnp.inexact):
        return tangent
    real = jnp.finfo(tangent.dtype).dtype
    total = jnp.zeros((), real)
    for t in change.tangents:  # Uneven weights keep the tangents from cancelling.
        total += dot(jnp.real(t).astype(real), pseudorandom_like(jnp.zeros(t.shape, real)))
    return _poisoned(tangent, total, converged)


def _poisoned(tangent: Array, total: Array, converged: Array) -> Array:
    seed = jnp.where(converged, jnp.zeros_like(tangent), total.astype(tangent.dtype))
    poison = lax.custom_linear_solve(
        lambda v: v, seed, lambda _, v: jnp.where(converged | (v == 0), v, jnp.nan), symmetric=True
    )
    return jnp.where(converged, tangent, poison)


@jax.custom_jvp
def nan_slopes_unless(x: Array, converged: Array) -> Array:
    """x, of which only the entries that `converged` have derivatives."""
    return x


@nan_slopes_unless.defjvp
def _nan_slopes_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, converged), dx = primals, tangents[0]
    return nan_slopes_unless(x, converged), _poisoned(dx, dot(dx, pseudorandom_like(x)), converged)


def _on_bounds(x: Array, box: Box | None, side: Array | None) -> Array:
    """x, with the variables that are held written as the bounds that hold them."""
    if box is None or side is None:
        return x
    return jnp.where(side < 0, box.lower, jnp.where(side > 0, box.upper, x))


@jax.custom_jvp
def _argmin(inputs: _Inputs, solution: _Optimum) -> Array:
    return solution.x


@functools.partial(_argmin.defjvp, symbolic_zeros=True)
def _argmin_jvp(
    primals: tuple[_Inputs, _Optimum], tangents: tuple[_Inputs, _Optimum]
) -> tuple[Array, Array]:
    inputs, solution = primals
    x, side, converged = _argmin(inputs, solution), solution.side, solution.converged
    change = _perturbation(inputs, tangents[0], solution.converged)
    free = jnp.ones_like(x, bool) if side is None else side == 0
    objective, at = change.rebuild(change.primals)[0], shielded(x, converged)

    def optimality(objective: Objective, box: Box | None) -> tuple[Array, Array]:
        moved = _on_bounds(at, box, side)
        return jnp.where(free, objective.gradient(moved), 0), moved

    def push(change: _Perturbation) -> tuple[Array, Array]:
        return second_order(lambda: _push(optimality, change, converged))

    def generic_dg() -> Array:
        patterns = [pseudorandom_like(p, seed) for seed, p in enumerate(change.primals)]
        return push(change._replace(tangents=patterns))[0]

    dg, d_held = push(change)
    dx = d_held - solution.solve(
        objective, at, free & converged, jnp.where(converged, dg, 0), generic_dg
    )
    return x, _guard(dx, change, converged)


@jax.custom_jvp
def _minimum(inputs: _Inputs, solution: _Optimum) -> Array:
    return solution.f


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
def _minimum_jvp(
    primals: tuple[_Inputs, _Optimum], tangents: tuple[_Inputs, _Optimum]
) -> tuple[Array, Array]:
    inputs, solution = primals
    x, converged = _argmin(inputs, solution), solution.converged
    change = _perturbation(inputs, tangents[0], solution.converged)
    at = shielded(x, converged)

    def value(objective: Objective, box: Box | None) -> Array:
        return objective.value(_on_bounds(at, box, solution.side))

    df = second_order(lambda: _push(value, change, converged))
    return _minimum(inputs, solution), _guard(df, change, converged)


@jax.custom_jvp
def _aux(inputs: _Inputs, solution: _Optimum) -> PyTree:
    return solution.aux


@functools.partial(_aux.defjvp, symbolic_zeros=True)
def _aux_jvp(
    primals: tuple[_Inputs, _Optimum], tangents: tuple[_Inputs, _Optimum]
) -> tuple[PyTree, PyTree]:
    inputs, solution = primals
    change = _perturbation(inputs, tangents[0], solution.converged)

    def aux(*inputs: Any) -> PyTree:
        return inputs[0].aux(shielded(_argmin(inputs, solution), solution.converged))

    d_aux = _push(aux, change, solution.converged)
    guarded = jax.tree.map(lambda t: _guard(t, change, solution.converged), d_aux)
    return _aux(inputs, solution), guarded
