"""The normal equations of rows that share some variables: a block for each row, and a border."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .symmetric import Entries, Factor, lower_pairs
from .trees import record, static


class _Eliminated(NamedTuple):
    """`explained` is A⁻¹B for each column of the border, and `schur` each row's C − BᵀA⁻¹B."""

    own: Factor
    explained: list[Array]
    schur: list[Array]


@record
class Arrow:
    """Each of the `entries` is a vector over the rows. It has the methods of a `Symmetric`.

    Its vectors are flat, with one variable after another and each for all rows. A shared variable
    has its value in every row, and in a gradient its rows add up to its slope.
    """

    entries: Entries
    shared: tuple[int, ...] = static()

    def diagonal(self) -> Array:
        return self.entries.diagonal().ravel()

    def _entry(self, i: int, j: int) -> Array:
        i, j = max(i, j), min(i, j)
        return self.entries.lower[i * (i + 1) // 2 + j]

    def _by_variable(self, flat: Array) -> Array:
        return flat.reshape(-1, len(self.entries.lower[0]))

    def _eliminated(self, free: Array | None, damping: Array | None) -> _Eliminated:
        n = len(diagonal := self.entries.diagonal())
        movable = jnp.ones_like(diagonal, bool) if free is None else self._by_variable(free)
        own = jnp.stack([movable[i] & (i not in self.shared) for i in range(n)])
        factor = self.entries.factor(own, damping)
        borders = [jnp.stack([self._entry(i, j) for i in range(n)]) for j in self.shared]
        explained = [factor.solve(border)[0] for border in borders]
        schur = [
            self._entry(self.shared[a], self.shared[b]) - jnp.sum(borders[a] * explained[b], axis=0)
            for a, b in lower_pairs(len(self.shared))
        ]
        return _Eliminated(factor, explained, schur)

    def factor(self, free: Array | None, damping: Array | None = None) -> Factor:
        """Of the whole. Its `root` is that of the Schur complement."""
        own, explained, schur = self._eliminated(free, damping)
        sizes = [jnp.sum(self._entry(j, j)) for j in self.shared]
        shifts = (
            0 if damping is None or a != b else damping * sizes[a]
            for a, b in lower_pairs(len(sizes))
        )
        total = Entries([jnp.sum(v) + shift for v, shift in zip(schur, shifts, strict=True)])
        flags = (
            None
            if free is None
            else jnp.stack([self._by_variable(free)[j, 0] for j in self.shared])
        )
        joint = total.factor(flags)

        def solve(flat: Array) -> tuple[Array, Array]:
            g = self._by_variable(flat)
            u, forms = own.solve(g)
            pairs = zip(self.shared, explained, strict=True)
            move, form = joint.solve(jnp.stack([jnp.sum(g[j]) - jnp.sum(v * g) for j, v in pairs]))
            each = list(u - sum(v * move[a] for a, v in enumerate(explained)))
            for a, j in enumerate(self.shared):
                each[j] = jnp.broadcast_to(move[a], each[j].shape)
            return jnp.concatenate(each), jnp.sum(forms) + form

        # The rows' own variables may leave little of a shared one's diagonal entry.
        left = total.diagonal() / jnp.abs(jnp.stack(sizes))
        left = jnp.min(left if flags is None else jnp.where(flags, left, 1))
        least = jnp.minimum(jnp.minimum(jnp.min(own.least_pivot), joint.least_pivot), left)
        return Factor(solve, joint.root, least)

    def marginal(self, free: Array | None) -> Entries:
        """For each row, the matrix whose inverse is its block of the inverse of the whole."""
        lower = list(self.entries.lower)
        pairs = zip(lower_pairs(len(self.shared)), self._eliminated(free, None).schur, strict=True)
        for (a, b), own in pairs:
            i, j = self.shared[a], self.shared[b]
            lower[i * (i + 1) // 2 + j] += jnp.sum(own) - own
        return Entries(lower)
