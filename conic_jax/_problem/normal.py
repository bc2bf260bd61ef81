"""The normal equations of a sum of terms: f, g and JᵀJ from one pass over the points."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.control import settled
from .._numerics.linalg import matmul, times
from .._numerics.simplifying import simplified
from .._numerics.summing import with_lane_sums
from .._numerics.symmetric import LARGEST_BY_ENTRY, Entries, Matrix, Symmetric, gram, lower_pairs
from .._numerics.trees import extract, record, static
from .columns import Columns, Values
from .padded import PaddedTerms
from .program import Program
from .squares import SumOfTerms, Terms
from .tiles import AtPoint, at_each_point, sum_over_points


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
    if not isinstance(objective, PaddedTerms) or objective.point is None:
        return objective.total(functools.partial(_from_rows, x, direction is not None))
    at_point = _at_point_of(objective)
    if not goes_by_point(objective):
        variables = _Variables(jnp.unstack(x), None, direction is not None)
        return objective.total(functools.partial(_from_shares, at_point, variables))
    variables = _Variables(jnp.unstack(x), None if direction is None else jnp.unstack(direction), False)
    sums = objective.total(lambda block: sum_over_points(at_point, _products, block, variables))
    if direction is not None:
        zero = jnp.zeros_like(sums.f)
        remainder = Entries([zero if v is None else v for v in sums.remainder.lower])
        sums = sums._replace(remainder=remainder)
    return sums._replace(g=jnp.stack(sums.g))


def hessian_product(objective: SumOfTerms, x: Array, v: Array) -> Array:
    """∇²f·v. Taken point by point, its many sums are one product with a matrix."""
    if not isinstance(objective, PaddedTerms) or objective.point is None:
        return objective.hvp(x, v)

    def gradient(block: PaddedTerms, x: Array) -> Array:
        variables = _Variables(jnp.unstack(x), None, False)
        share = settled(at_each_point(_at_point_of(objective), block, variables))
        return matmul(jnp.stack(share.row), share.slope)

    return objective.total(lambda block: jax.jvp(functools.partial(gradient, block), (x,), (v,))[1])


def _from_rows(x: Array, for_errors: bool, block: SumOfTerms) -> Normal:
    def sums(x: Array) -> Normal:
        terms, rows = block.terms(x), block.rows(x)
        weights = terms.error_weights if for_errors else terms.weights
        return Normal(terms.value, times(rows, terms.slopes), gram(rows * weights[None, :]))

    return with_lane_sums(sums, x)


def _from_shares(at_point: AtPoint, variables: "_Variables", block: PaddedTerms) -> Normal:
    """Each point has its own reverse pass, whose cost does not grow with the variables."""
    share = settled(at_each_point(at_point, block, variables))
    rows = jnp.stack([*share.row, share.slope])
    products = matmul(rows, rows.T)
    return Normal(jnp.sum(share.value), products[-1, :-1], Matrix(products[:-1, :-1]))


@record
class _Variables:
    x: list[Array]
    direction: list[Array] | None
    for_errors: bool = static()


class _Share(NamedTuple):
    """What one point gives. Its weight is in the residual's derivatives, and so not in `slope`.

    `seconds` has None for an entry that is always zero. `excess` is the share by which the term's
    curvature is above its squared weight.
    """

    value: Array
    slope: Array
    row: list[Array]
    seconds: list[Array | None] | None = None
    excess: Array | None = None
    bend: Array | None = None


def _products(share: _Share) -> Any:
    value, slope, row, seconds, excess, bend = share
    products = [row[i] * row[j] for i, j in lower_pairs(len(row))]
    first_order: Any = value, [slope * entry for entry in row], Entries(products)
    if seconds is None or bend is None:
        return Normal(*first_order)
    remainder: Any = [None if v is None else slope * v for v in seconds]
    if excess is not None:
        pairs = zip(products, remainder, strict=True)
        remainder = [excess * product if v is None else excess * product + v for product, v in pairs]
    return Normal(*first_order[:3], Entries(remainder), bend**2)


def _at_point_of(objective: PaddedTerms) -> AtPoint:
    supplied = objective.mode == "supplied"
    return _at_point(objective.point, objective.axes, objective.outputs, supplied)


@functools.lru_cache(256)
def _at_point(point: Program, axes: tuple, outputs: Any, supplied: bool) -> AtPoint:
    columns = Columns(point.jaxpr, point.captures)

    def slopes(values: Values) -> tuple[Terms, list[Array]]:
        flat, row = (columns.outputs(values), []) if supplied else columns.gradient(values, -1)
        terms = jax.tree.map(lambda v: v[0], outputs.unflatten(flat)[1][1])
        return terms, list(jnp.unstack(terms.jacobian)) if supplied else row

    def at_point(variables: _Variables, arrays: list[Array], real: Array) -> _Share:
        x, direction = variables.x, variables.direction
        values = columns.pieces(arrays[: point.x_at], jnp.stack(x), arrays[point.x_at :])
        if direction is not None:
            mend = columns.are_apart and not supplied
            return _second_order(columns, slopes, values, direction, real, supplied, mend)
        terms, row = slopes(values)
        weight = terms.error_weights if variables.for_errors else terms.weights
        # A NaN here is nearly always a limit such as 0·∞. If not, second derivatives show it.
        return _share(terms, weight, row, real, [jnp.isnan(v) for v in row])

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

    # Without the barriers XLA would work out the row for each entry, and each entry twice.
    counts = settled(real & ~functools.reduce(operator.or_, level))
    seconds = settled([None if v is None else jnp.where(counts, weight * v, 0) for v in seconds])
    bend = jnp.zeros_like(weight)
    for (i, j), second in zip(lower_pairs(n), seconds, strict=True):
        if second is not None:
            bend += (1 + (i != j)) * direction[i] * direction[j] * second
    excess = None if terms.loss == "linear" else terms.curvatures / weight**2 - 1
    return share._replace(seconds=seconds, excess=excess, bend=bend)
