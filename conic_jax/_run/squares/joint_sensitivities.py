"""The cost of all the rows of a shared fit as one function, for the derivatives of its results."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.context import leniently
from conic_jax._core.trees import record, static
from conic_jax._linalg.vectors import count, divide, matmul, outer
from conic_jax._problem.box import Box
from conic_jax._run.batches.members import Members
from conic_jax._run.derivatives import implicit

from .joint import JointFound
from .problem import FitProblem
from .sensitivities import Cost, following

T = TypeVar("T")
# Columns of length 1 count as dependent to within this power of eps.
_DEPENDENT = 0.75


def _pseudoinverse(matrix: Array, free: Array, sizes: Array, eps: float) -> Array:
    """Of a symmetric matrix on the `free` variables. `sizes` is a diagonal to judge its rank by."""
    units = jnp.where(free, divide(1.0, jnp.sqrt(jnp.abs(lax.stop_gradient(sizes)))), 0)
    balanced = jnp.where(outer(free, free), matrix, 0) * outer(units, units)
    return jnp.linalg.pinv(balanced, rtol=eps**_DEPENDENT, hermitian=True) * outer(units, units)


@record
class JointCost:
    """Its x has a row of all the parameters for each fit. Only those that are `used` count."""

    groups: tuple[tuple[FitProblem, Members], ...]
    used: Numbers
    shared: tuple[int, ...] = static()

    @property
    def eps(self) -> float:
        return max(problem.function.eps for problem, _ in self.groups)

    def is_shared(self, n: int) -> np.ndarray:
        return np.isin(np.arange(n), self.shared)[None, :]

    def each(self, function: Callable[..., T], *by_row: PyTree) -> T:
        """`function(cost, ...)` for each row. One that is not used gives constant zeros."""

        def one(
            problem: FitProblem, members: Members, columns: list[Array], used: Array, *own: PyTree
        ) -> T:
            inputs = Cost.of(problem.given(members.with_columns(columns))), *own
            found = function(*jax.tree.map(lambda v: implicit.shielded(v, used), inputs))
            return jax.tree.map(lambda v: jnp.where(used, v, 0), found)

        found, first = [], 0
        for problem, members in self.groups:
            rows = operator.itemgetter(slice(first, first := first + members.size))
            own = jax.tree.map(rows, (self.used, *by_row))
            found.append(
                jax.vmap(functools.partial(one, problem, members))(members.columns(), *own)
            )
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)

    def value(self, x: Array) -> Array:
        return jnp.sum(self.each(Cost.value, x))

    def gradient(self, x: Array) -> Array:
        """Each row's own part. That of a shared parameter is the sum over its column."""
        return self.each(Cost.gradient, x)


def _eliminated(H: Array, own: Array, places: np.ndarray, eps: float) -> tuple[Array, Array]:
    """The inverse of a row's `own` block of H, and the Schur complement at the shared `places`."""
    inverse, border = _pseudoinverse(H, own, jnp.diag(H), eps), H[:, places]
    return inverse, border[places] - matmul(border.T, matmul(inverse, border))


def _solve_arrow(cost: JointCost, x: Array, free: Array, b: Array, _: object) -> Array:
    """H⁺b for the true Hessian, by eliminating each row's own block."""
    places, eps, H = np.array(cost.shared), cost.eps, cost.each(Cost.hessian, x)

    def eliminated(H: Array, own: Array, b: Array) -> tuple[Array, ...]:
        (inverse, schur), border = _eliminated(H, own, places, eps), H[:, places]
        explained, step = matmul(inverse, border), matmul(inverse, b)
        return explained, step, schur, b[places] - matmul(border.T, step)

    explained, steps, schur, right = jax.vmap(eliminated)(H, free & ~cost.is_shared(x.shape[1]), b)
    sizes = jnp.sum(jnp.diagonal(H, axis1=1, axis2=2), axis=0)[places]
    inverse = _pseudoinverse(jnp.sum(schur, axis=0), free[0, places], sizes, eps)
    move = matmul(inverse, jnp.sum(right, axis=0))
    return (steps - matmul(explained, move)).at[:, places].set(move[None, :], unique_indices=True)


def _roots_following(cost: JointCost, x: Array, roots: Array, seen: Array) -> Array:
    places = np.array(cost.shared)

    def schur(G: Array, own: Array) -> Array:
        return _eliminated(G, own, places, cost.eps)[1]

    grams = cost.each(Cost.curvature, x, jax.vmap(jnp.diag)(seen.astype(x.dtype)))
    each = jax.vmap(schur)(grams, seen & ~cost.is_shared(x.shape[1]))
    grams = grams.at[:, places[:, None], places].add(jnp.sum(each, axis=0, keepdims=True) - each)
    return jax.vmap(following)(roots, matmul(matmul(roots, grams), roots.mT))


@leniently
def differentiable(cost: JointCost, box: Box | None, found: JointFound) -> JointFound:
    """With the derivatives of x, of each row's cost and of the errors."""
    outcome, inverse = found.rows.outcome, found.rows.inverse
    assert inverse is not None
    good = outcome.success
    x = implicit.argmin(cost, box, outcome.x, outcome.grad, count(good) > 0, _solve_arrow)
    values = cost.each(Cost.value, x)
    inverse = inverse._replace(
        root=_roots_following(cost, x, inverse.root, inverse.seen & ~inverse.undetermined)
    )
    x = implicit.nan_slopes_unless(x, good[:, None] | cost.is_shared(x.shape[1]))
    outcome = dataclasses.replace(
        outcome, x=x, fun=outcome.fun + (values - lax.stop_gradient(values))
    )
    return found._replace(rows=found.rows._replace(outcome=outcome, inverse=inverse))
