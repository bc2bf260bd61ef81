"""The distinct minima among the ends of many solves of one problem."""

import dataclasses
from collections.abc import Iterator
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import PyTree, X
from conic_jax._inputs.layout import Layout
from conic_jax._inputs.precision import keeps_its_precision
from conic_jax._linalg.vectors import count, divide, times
from conic_jax._problem.objective import Objective

from .result import Result
from .settings import Data

# Where f is read on the way from one end to another. A shallow minimum has its rim close by.
_WAY = (0.01, 0.1, 0.38, 0.73)


class Minimum(NamedTuple):
    x: PyTree
    fun: Array
    count: Array  # type: ignore[assignment]


@keeps_its_precision(lambda minima: minima.fun)
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minima(Generic[X]):
    """Distinct minima, best first: `x`, `fun`, and the `count` of starts that reached each.

    These have an axis over the minima, and indexing or iterating gives them one by one. Under
    `jit` there is a row for each start, and the spare rows have a count of zero.

    >>> import conic_jax as cj
    >>> minima = cj.multistart(lambda x: (x**2 - 1) ** 2 + x / 2, (-2.0, 2.0), starts=8).minima
    >>> len(minima), int(minima.count.sum()), round(float(minima[0].fun), 2)
    (2, 8, -0.51)
    """

    _x: list[Array]
    fun: Array
    count: Array
    _layout: Layout

    @property
    def x(self) -> X:
        return self._layout.assemble(self._x, others=False)

    def _rows(self, index: int | slice | np.ndarray) -> "Minima":
        x, fun, count = jax.tree.map(lambda v: v[index], (self._x, self.fun, self.count))
        return Minima(x, fun, count, self._layout)

    def _trimmed(self) -> "Minima":
        return self if isinstance(self.count, jax.core.Tracer) else self._rows(slice(len(self)))

    def __len__(self) -> int:
        if isinstance(self.count, jax.core.Tracer) or self.count.ndim != 1:
            raise TypeError("Under jit, and in a batch, read the arrays x, fun and count.")
        return int(np.count_nonzero(self.count))

    def __getitem__(self, index: int) -> Minimum:
        traced = isinstance(self.count, jax.core.Tracer)
        row = self._rows(index if traced else np.asarray(np.arange(len(self))[index]))
        return Minimum(row.x, row.fun, row.count)

    def __iter__(self) -> Iterator[Minimum]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        return f"Minima(x={self.x}, fun={self.fun}, count={self.count})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultistartResult(Result[X]):
    """The best start's `Result`, with all the `minima` and the number of starts that `failed`.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> best = cj.multistart(lambda x: x - jnp.log(x), None, starts=[-1.0, 0.5, 3.0])
    >>> round(float(best.x), 3), len(best.minima), int(best.failed)
    (1.0, 1, 1)
    """

    minima: Minima[X]
    failed: Array

    def _describe_one(self) -> str:
        starts = int(self.minima.count.sum()) + int(self.failed)
        return (
            f"{super()._describe_one()}\n  minima {len(self.minima)} from {starts} starts: "
            f"{int(self.minima.count[:1].sum())} reached this one, {int(self.failed)} failed"
        )


def _leaders(objective: Objective, x: Array, f: Array, spread: Array, rim: Array) -> Array:
    """For each end, the first of those from which no rise in f parts it. They are in order of f."""
    index, eps = lax.iota(jnp.int32, len(f)), objective.eps

    def link(i: Array) -> Array:
        distance = jnp.sum(((x - x[i][None, :]) * divide(1.0, spread)[None, :]) ** 2, axis=1)
        j = jnp.argmin(jnp.where(index < i, jnp.nan_to_num(distance), jnp.inf)).astype(jnp.int32)
        way = x[i][None, :] + jnp.asarray(_WAY, x.dtype)[:, None] * (x[j] - x[i])[None, :]
        level = jnp.max(jax.vmap(objective.value)(way)) <= f[i] + eps**0.66 * (jnp.abs(f[i]) + rim)
        if objective.constraints is not None:  # The way must not leave the feasible set.
            rows, jacobian, _ = objective.linearised(x[i])
            sizes = times(jnp.abs(jacobian), jnp.abs(x[i]) + spread) + jnp.abs(rows.values)
            excess = jax.vmap(lambda v: objective.rows_at(v).excess())(way)
            level &= count(jnp.abs(excess) > eps**0.6 * sizes[None, :]) == 0
        touching = count(jnp.abs(x[j] - x[i]) > eps**0.75 * jnp.abs(x[i])) == 0
        return jnp.where(level | touching, j, i)

    leaders = lax.map(link, index)
    for _ in range(len(f).bit_length()):
        leaders = leaders[leaders]
    return leaders


def summarise(
    objective: Objective, data: Data, starts: list[Array], results: Result
) -> MultistartResult:
    layout, size = data.layout, len(results.fun)
    f, success = lax.stop_gradient(results.fun), results.success
    rank = f if results.violation is None else jnp.where(success, f, results.violation)
    order = jnp.lexsort((jnp.where(jnp.isnan(rank), jnp.inf, rank), ~success))
    objective, starts, ends = lax.stop_gradient(
        (objective.given(data.args, layout), starts, results._x)
    )
    x0, x = (jax.vmap(layout.join)(leaves) for leaves in (starts, ends))
    # Where f is zero at a minimum, the least fall of any start shows what counts as small.
    falls = jax.vmap(objective.value)(x0) - f
    rim = jnp.nan_to_num(jnp.min(jnp.where(success, falls, jnp.inf)), posinf=0)
    reached = jnp.where(success[:, None], jnp.stack([x0, x]), x[order[0]][None, None, :])
    leaders = _leaders(objective, x[order], f[order], jnp.ptp(reached, axis=(0, 1)), rim)
    counts = jnp.zeros(size, jnp.int32).at[leaders].add(success[order].astype(jnp.int32))

    first = jnp.argsort(counts == 0, stable=True)
    used, rows = counts[first] > 0, order[first]

    def listed(v: Array, spare: float) -> Array:
        return jnp.where(used.reshape(-1, *(1,) * (v.ndim - 1)), v[rows], spare)

    best = jax.tree.map(lambda v: v[order[0]], results)
    leaves = [listed(v, jnp.nan) for v in results._x]
    minima: Minima = Minima(leaves, listed(results.fun, jnp.inf), counts[first], best._layout)
    return MultistartResult(**vars(best), minima=minima, failed=count(~success))
