"""Symmetric matrices for normal equations, and their factors.

A small one is held entry by entry. Its factor is then arithmetic on scalars, with no loop, branch
or library call, so under `vmap` the members fill the lanes of a vector register or of a GPU.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .control import materialised
from .linalg import matmul, outer

# The time to compile the entries grows with the square of their order.
LARGEST_BY_ENTRY = 12


class Factor(NamedTuple):
    """Of a matrix on its free variables. The others get zeros.

    Attributes:
        solve: From g to A⁻¹g and gᵀA⁻¹g.
        root: Gives Z, with ZᵀZ = A⁻¹.
        least_pivot: Over its diagonal entry. It is not positive unless A is positive definite.
    """

    solve: Callable[[Array], tuple[Array, Array]]
    root: Callable[[], Array]
    least_pivot: Array


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def lower_pairs(n: int) -> list[tuple[int, int]]:
    """The places of a lower triangle, row by row."""
    return [(i, j) for i in range(n) for j in range(i + 1)]


class Entries(NamedTuple):
    """The entries at `lower_pairs`."""

    lower: list[Array]

    def _rows(self) -> list[list[Array]]:
        n = int((2 * len(self.lower)) ** 0.5)
        return [self.lower[i * (i + 1) // 2 :][: i + 1] for i in range(n)]

    def diagonal(self) -> Array:
        return jnp.stack([row[-1] for row in self._rows()])

    def factor(self, free: Array | None, damping: Array | None = None) -> Factor:
        """LDLᵀ of A + damping·diag(A). A variable that is not free gets a zero in D⁻¹."""
        L: list[list[Array]] = []
        inverses: list[Array] = []
        pivots = []
        flags = None if free is None else jnp.unstack(free)
        for i, (*beside, diagonal) in enumerate(self._rows()):
            scaled: list[Array] = []  # The row of LD.
            for j, entry in enumerate(beside):
                scaled.append(_less(entry, scaled, L[j]))
            L.append(list(map(operator.mul, scaled, inverses)))
            pivot = _less(diagonal if damping is None else diagonal * (1 + damping), scaled, L[i])
            inverse, fraction = 1 / pivot, pivot / jnp.abs(diagonal)
            inverses.append(inverse if flags is None else jnp.where(flags[i], inverse, 0))
            pivots.append(fraction if flags is None else jnp.where(flags[i], fraction, 1))

        def solve(g: Array) -> tuple[Array, Array]:
            lifted: list[Array] = []
            for entry, row in zip(jnp.unstack(g), L, strict=True):
                lifted.append(_less(entry, row, lifted))
            u = list(map(operator.mul, lifted, inverses))
            form = _sum(map(operator.mul, lifted, u))
            for i in reversed(range(len(u))):
                u[i] = _less(u[i], [row[i] for row in L[i + 1 :]], u[i + 1 :])
            return jnp.stack(materialised(u)), form

        def root() -> Array:
            entries, zero = [], jnp.zeros_like(inverses[0])
            for i, inverse in enumerate(inverses):
                row = [zero] * i + [jnp.sqrt(inverse)]
                for j in reversed(range(i)):
                    row[j] = -_sum(row[k] * L[k][j] for k in range(j + 1, i + 1))
                entries += row + [zero] * (len(L) - i - 1)
            return jnp.stack(materialised(entries)).reshape(len(L), len(L))

        return Factor(solve, root, functools.reduce(lax.min, pivots))


def _less(entry: Array, left: list[Array], right: list[Array]) -> Array:
    """`entry` less the inner product of the two."""
    return functools.reduce(operator.sub, map(operator.mul, left, right), entry)


class Matrix(NamedTuple):
    """A larger one, for the library's Cholesky factor."""

    array: Array

    def diagonal(self) -> Array:
        return jnp.diag(self.array)

    def factor(self, free: Array | None, damping: Array | None = None) -> Factor:
        free = jnp.ones(len(self.array), bool) if free is None else free
        units = jnp.where(free, lax.rsqrt(jnp.abs(self.diagonal())), 0)
        shift = jnp.where(free, 0 if damping is None else damping, jnp.ones_like(units))
        balanced = outer(units, units) * self.array + jnp.diag(shift)
        L = lax.linalg.cholesky(balanced, symmetrize_input=False)

        def divided(right: Array, transposed: bool = False) -> Array:
            return lax.linalg.triangular_solve(
                L, right, left_side=True, lower=True, transpose_a=transposed
            )

        def solve(g: Array) -> tuple[Array, Array]:
            lifted = divided((units * g)[:, None])
            return units * divided(lifted, True)[:, 0], jnp.sum(lifted**2)

        return Factor(solve, lambda: divided(jnp.diag(units)), jnp.min(jnp.diag(L) ** 2))


Symmetric = Entries | Matrix


def gram(rows: Array) -> Symmetric:
    """rows·rowsᵀ."""
    if len(rows) > LARGEST_BY_ENTRY:
        return Matrix(matmul(rows, rows.T))
    each = jnp.unstack(rows)
    return Entries([jnp.sum(each[i] * each[j]) for i, j in lower_pairs(len(rows))])


def diagonal_matrix(entries: Array) -> Symmetric:
    if len(entries) > LARGEST_BY_ENTRY:
        return Matrix(jnp.diag(entries))
    each = jnp.unstack(entries)
    return Entries(
        [each[i] if i == j else jnp.zeros_like(each[i]) for i, j in lower_pairs(len(each))]
    )
