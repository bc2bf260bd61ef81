"""What one point of a pointwise objective adds to its normal equations."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from .._numerics.control import materialised
from .._numerics.simplifying import simplified
from .._numerics.symmetric import LARGEST_BY_ENTRY, lower_pairs
from .._numerics.trees import extract, record, static
from .columns import Columns, Values
from .padded import PaddedTerms
from .program import Program
from .squares import Terms
from .tiles import AtPoint


@record
class Variables:
    """x as scalars. A `direction` asks for second derivatives, and they imply `for_errors`."""

    x: Sequence[Array]
    direction: Sequence[Array] | None
    for_errors: bool = static()


class SecondOrder(NamedTuple):
    """The residual's second derivatives at `lower_pairs`, with None for one that is always zero.

    `bend` is the one along the direction. `excess` is the fraction by which the term's curvature is
    above its squared weight, which for the linear loss is None.
    """

    entries: list[Array | None]
    bend: Array
    excess: Array | None


class Contribution(NamedTuple):
    """A term and a row of J. The weight is in the residual's derivatives, and so not in `slope`."""

    value: Array
    slope: Array
    row: list[Array]
    second: SecondOrder | None = None


def contribution_function(objective: PaddedTerms) -> AtPoint:
    """From `Variables` and one point's arrays to its `Contribution`, traced once a program."""
    supplied = objective.mode == "supplied"
    return _contribution_function(objective.point, objective.axes, objective.outputs, supplied)


@functools.lru_cache(256)
def _contribution_function(
    point: Program, axes: tuple, outputs: PyTreeDef, supplied: bool
) -> AtPoint:
    one = _OnePoint(
        Columns(point.jaxpr, point.captures), outputs, supplied, point.has_singular_slopes
    )

    @jax.jit
    def contribution(variables: Variables, arrays: list[Array], real: Array) -> Contribution:
        own, rebuild = extract(arrays, [axis is not None for axis in axes])

        def plainly(variables: Variables, varying: tuple[list[Array], Array]) -> Contribution:
            arrays, x = rebuild(varying[0]), jnp.stack(variables.x)
            values = one.columns.pieces(arrays[: point.x_at], x, arrays[point.x_at :])
            if variables.direction is None:
                return one.first_order(values, variables.for_errors, varying[1])
            return one.second_order(values, variables.direction, varying[1])

        return simplified(plainly, variables, (own, real))

    return contribution


def _weighted(derivative: Array, weight: Array, real: Array, drop_nans: bool) -> Array:
    return jnp.where(real & ~jnp.isnan(derivative) if drop_nans else real, weight * derivative, 0)


def _masked(
    terms: Terms, weight: Array, row: list[Array], real: Array, drop_nans: bool
) -> Contribution:
    row = [_weighted(v, weight, real, drop_nans) for v in row]
    return Contribution(jnp.where(real, terms.values, 0), terms.slopes / weight, row)


class _OnePoint(NamedTuple):
    columns: Columns
    outputs: PyTreeDef
    supplied: bool
    has_singular_slopes: bool

    def _terms_and_row(self, values: Values) -> tuple[Terms, list[Array]]:
        """One reverse pass gives the whole row."""
        columns = self.columns
        flat, row = (columns.outputs(values), []) if self.supplied else columns.gradient(values, -1)
        terms = jax.tree.map(lambda v: v[0], self.outputs.unflatten(flat)[1][1])
        return terms, list(jnp.unstack(terms.jacobian)) if self.supplied else row

    def first_order(self, values: Values, for_errors: bool, real: Array) -> Contribution:
        terms, row = self._terms_and_row(values)
        weight = terms.error_weights if for_errors else terms.weights
        # A NaN here is nearly always a limit such as 0·∞, but may come from a branch not taken. It
        # passes for zero only where `second_order` will check the row.
        return _masked(terms, weight, row, real, len(row) <= LARGEST_BY_ENTRY)

    def _along(self, i: int, values: Values) -> list[Array | None]:
        """The derivatives in variable i of the row, up to entry i."""

        def function(moved: Values) -> list[Array | None]:
            row = self._terms_and_row(moved)[1]
            # What variable i does not reach is no tracer of this jvp, and needs no sum.
            tracers = {type(moved[v]) for v in moved if moved[v] is not values[v]}
            return [v if type(v) in tracers else None for v in row[: i + 1]]

        return self.columns.along(i, function, values)

    def second_order(self, values: Values, direction: Sequence[Array], real: Array) -> Contribution:
        """Forward over reverse mode. The row is that of forward mode, as in `SumOfTerms.rows`."""
        variables, (terms, row) = range(len(direction)), self._terms_and_row(values)
        row = row if self.supplied else [self.columns.slope(i, -1, values)[0] for i in variables]
        weight, drop_nans = terms.error_weights, not self.supplied
        entries = [v for i in variables for v in self._along(i, values)]
        if (
            drop_nans and not self.has_singular_slopes
        ):  # Only overflow, in a flat tail, can have made one infinite.
            entries = [None if v is None else jnp.where(jnp.isinf(v), 0, v) for v in entries]
        # Without the barrier XLA would work out each entry twice.
        entries = materialised(
            [None if v is None else _weighted(v, weight, real, drop_nans) for v in entries]
        )
        bend = jnp.zeros_like(weight)
        for (i, j), entry in zip(lower_pairs(len(row)), entries, strict=True):
            if entry is not None:
                bend += (1 + (i != j)) * direction[i] * direction[j] * entry
        excess = None if terms.loss == "linear" else terms.curvatures / weight**2 - 1
        contribution = _masked(terms, weight, row, real, drop_nans)
        return contribution._replace(second=SecondOrder(entries, bend, excess))
