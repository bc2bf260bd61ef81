"""The normal equations of a sum of terms: f, g and JᵀJ from one pass over the points."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import times
from .._numerics.simplifying import simplified
from .._numerics.summing import with_lane_sums
from .._numerics.symmetric import LARGEST_BY_ENTRY, Entries, Symmetric, gram, lower_pairs
from .._numerics.trees import extract
from .columns import Columns, Values
from .padded import PaddedTerms
from .program import Program
from .squares import SumOfTerms, Terms
from .tiles import AtPoint, sum_over_points


class Normal(NamedTuple):
    """`gram` is JᵀJ with its weights.

    The rest is the second-order part, where it was taken. `gram + remainder` is the Hessian, and
    `bend` is the squared length of the residuals' second derivative along a given direction.
    """

    f: Array
    g: Array
    gram: Symmetric
    remainder: Entries | None = None
    bend: Array | None = None


def goes_by_point(objective: SumOfTerms) -> bool:
    """Whether the sums are taken point by point. Second derivatives then cost little more."""
    pointwise = isinstance(objective, PaddedTerms) and objective.point is not None
    return pointwise and objective.variables <= LARGEST_BY_ENTRY


def normal_equations(objective: SumOfTerms, x: Array, direction: Array | None = None) -> Normal:
    """With a `direction` they have the weights of the errors, and if cheap a second-order part."""
    if not goes_by_point(objective):
        return objective.total(functools.partial(_from_rows, x, direction is not None))
    assert isinstance(objective, PaddedTerms)
    at_point = _at_point(objective.point, objective.axes, objective.outputs, objective.mode == "supplied")
    variables = [None if v is None else jnp.unstack(v) for v in (x, direction)]
    sums = objective.total(lambda block: sum_over_points(at_point, _products, block, variables))
    if direction is not None:
        zero = jnp.zeros_like(sums.f)
        remainder = Entries([zero if v is None else v for v in sums.remainder.lower])
        sums = sums._replace(remainder=remainder)
    return sums._replace(g=jnp.stack(sums.g))


def _from_rows(x: Array, for_errors: bool, block: SumOfTerms) -> Normal:
    def sums(x: Array) -> Normal:
        terms, rows = block.terms(x), block.rows(x)
        weights = terms.error_weights if for_errors else terms.weights
        return Normal(terms.value, times(rows, terms.slopes), gram(rows * weights[None, :]))

    return with_lane_sums(sums, x)


class _Share(NamedTuple):
    """What one point gives: its term, and a row of J with the weight taken out of the slope."""

    value: Array
    slope: Array
    row: list[Array]
    remainder: list[Array | None] | None = None
    bend: Array | None = None


def _products(share: _Share) -> Any:
    row = share.row
    products = Entries([row[i] * row[j] for i, j in lower_pairs(len(row))])
    first = share.value, [share.slope * entry for entry in row], products
    if share.bend is None:
        return Normal(*first)  # type: ignore[arg-type]
    return Normal(*first, Entries(share.remainder), share.bend**2)  # type: ignore[arg-type]


@functools.lru_cache(256)
def _at_point(point: Program, axes: tuple, outputs: Any, supplied: bool) -> AtPoint:
    columns = Columns(point.jaxpr, point.captures)

    def slopes(values: Values) -> tuple[Terms, list[Array]]:
        flat, row = (columns.outputs(values), []) if supplied else columns.gradient(values, -1)
        terms = jax.tree.map(lambda v: v[0], outputs.unflatten(flat)[1][1])
        return terms, list(jnp.unstack(terms.jacobian)) if supplied else row

    def at_point(variables: Any, arrays: list[Array], real: Array) -> _Share:
        x, direction = variables
        values = columns.pieces(arrays[: point.x_at], jnp.stack(x), arrays[point.x_at :])
        if direction is not None:
            mend = columns.are_apart and not supplied
            return _second_order(columns, slopes, values, direction, real, supplied, mend)
        terms, row = slopes(values)
        # A NaN here is nearly always a limit such as 0·∞. The second-order pass decides.
        return _share(terms, terms.weights, row, real, [jnp.isnan(v) for v in row])

    @jax.jit
    def tidied(variables: Any, arrays: list[Array], real: Array) -> _Share:
        own, rebuild = extract(arrays, [axis is not None for axis in axes])
        return simplified(lambda v, own: at_point(v, rebuild(own[0]), own[1]), variables, (own, real))

    return tidied


def _share(terms: Terms, weight: Array, row: list[Array], real: Array, level: list[Array]) -> _Share:
    row = [jnp.where(real & ~flag, weight * v, 0) for v, flag in zip(row, level, strict=True)]
    return _Share(jnp.where(real, terms.values, 0), terms.slopes / weight, row)


def _second_order(
    columns: Columns,
    slopes: Callable[[Values], tuple[Terms, list[Array]]],
    values: Values,
    direction: list[Array],
    real: Array,
    supplied: bool,
    mend: bool,
) -> _Share:
    """Forward over reverse mode. The row is that of forward mode, as `SumOfTerms.rows` has it."""
    n, row, seconds = len(direction), [], []
    for i in range(n):

        def moving(moved: Values, i: int = i) -> tuple[Array, list[Array | None]]:
            terms, first = slopes(moved)
            # What variable i does not reach is no tracer of this jvp, and needs no sum.
            kinds = {type(moved[v]) for v in moved if moved[v] is not values[v]}
            return terms.residuals, [v if type(v) in kinds else None for v in first[: i + 1]]

        slope, second = columns.along(i, moving, values)[1]
        row, seconds = [*row, slope], [*seconds, *second]
    terms, given = slopes(values)
    row = given if supplied else row
    level = [jnp.isnan(v) & mend for v in row]
    share, weight = _share(terms, terms.error_weights, row, real, level), terms.error_weights

    counts = real & ~functools.reduce(operator.or_, level)
    bend, remainder = jnp.zeros_like(weight), list[Array | None]()
    for (i, j), second in zip(lower_pairs(n), seconds, strict=True):
        entry = None
        if second is not None:
            second = jnp.where(counts, second, 0)
            bend += (1 + (i != j)) * direction[i] * second * direction[j]
            entry = terms.slopes * second
        if terms.loss != "linear":
            excess = (terms.curvatures / weight**2 - 1) * share.row[i] * share.row[j]
            entry = excess if entry is None else entry + excess
        remainder.append(entry)
    return share._replace(remainder=remainder, bend=weight * bend)
