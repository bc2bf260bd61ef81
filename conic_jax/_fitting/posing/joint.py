"""The cost of all the rows of a shared fit as one function, for its derivatives and errors."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._batch.members import Members
from ..._numerics.aliases import PyTree
from ..._numerics.linalg import divide, matmul, outer
from ..._numerics.trees import record, static
from ..._problem.objective import Objective
from ..._problem.squares import SumOfTerms
from ..._solve.implicit import shielded
from .elimination import DEPENDENT, is_shared

T = TypeVar("T")
# For each group of equally long rows, its objective and its data.
Groups = tuple[tuple[Objective, Members], ...]


def pseudoinverse(matrix: Array, free: Array, sizes: Array, eps: float) -> Array:
    """Of a symmetric matrix on the `free` variables. `sizes` is a diagonal to judge its rank by."""
    units = jnp.where(free, divide(1.0, jnp.sqrt(jnp.abs(jax.lax.stop_gradient(sizes)))), 0)
    balanced = jnp.where(outer(free, free), matrix, 0) * outer(units, units)
    return jnp.linalg.pinv(balanced, rtol=eps**DEPENDENT, hermitian=True) * outer(units, units)


@record
class JointObjective:
    """Its x has a row of all the parameters for each fit. A row of weight zero takes no part."""

    groups: Groups
    weights: Array
    shared: tuple[int, ...] = static()

    @property
    def eps(self) -> float:
        return max(objective.eps for objective, _ in self.groups)

    def each(self, function: Callable[..., T], *by_row: PyTree, guarded: bool = True) -> T:
        """`function(objective, ...)` for each row.

        If it is `guarded`, a row that takes no part gives zeros, and no derivative leaves it.
        """

        def one(
            objective: Objective, members: Members, columns: list[Array], used: Array, *own: PyTree
        ) -> T:
            data = members.with_columns(columns)
            inputs = objective.given(data.args, data.layout), *own
            if not guarded:
                return function(*inputs)
            found = function(*jax.tree.map(lambda v: shielded(v, used), inputs))
            return jax.tree.map(lambda v: jnp.where(used, v, 0), found)

        found, first = [], 0
        for objective, members in self.groups:
            rows = operator.itemgetter(slice(first, first := first + members.size))
            own = jax.tree.map(rows, (self.weights > 0, *by_row))
            found.append(
                jax.vmap(functools.partial(one, objective, members))(members.columns(), *own)
            )
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)

    def gradient(self, x: Array) -> Array:
        """Each row's own part. That of a shared parameter is the sum over its column."""
        return self.each(SumOfTerms.gradient, x) * self.weights[:, None] ** 2


def solve_arrow(objective: JointObjective, x: Array, free: Array, b: Array, _: object) -> Array:
    """H⁺b for the true Hessian, by eliminating each row's own block."""
    places, eps = np.array(objective.shared), objective.eps
    H = objective.each(lambda row, p: cast(SumOfTerms, row).hessian(p), x)
    H *= objective.weights[:, None, None] ** 2
    own = free & ~is_shared(objective.shared, x.shape[1])[None, :]

    def eliminated(H: Array, own: Array, b: Array) -> tuple[Array, ...]:
        inverse, border = pseudoinverse(H, own, jnp.diag(H), eps), H[:, places]
        explained, step = matmul(inverse, border), matmul(inverse, b)
        schur = border[places] - matmul(border.T, explained)
        return explained, step, schur, b[places] - matmul(border.T, step)

    explained, steps, schur, right = jax.vmap(eliminated)(H, own, b)
    sizes = jnp.sum(jnp.diagonal(H, axis1=1, axis2=2), axis=0)[places]
    inverse = pseudoinverse(jnp.sum(schur, axis=0), free[0, places], sizes, eps)
    move = matmul(inverse, jnp.sum(right, axis=0))
    return (steps - matmul(explained, move)).at[:, places].set(move[None, :], unique_indices=True)
