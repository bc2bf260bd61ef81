"""The normal equations of a sum of terms: f, g and JᵀJ from one pass over the points."""

import functools
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.aliases import PyTree
from .._numerics.control import materialised
from .._numerics.linalg import matmul, times
from .._numerics.summing import with_lane_sums
from .._numerics.symmetric import LARGEST_BY_ENTRY, Entries, Matrix, Symmetric, gram, lower_pairs
from .contributions import Contribution, Variables, contribution_function
from .padded import PaddedTerms
from .squares import SumOfTerms
from .tiles import at_each_point, sum_over_points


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


def _has_contributions(objective: SumOfTerms) -> TypeGuard[PaddedTerms]:
    return isinstance(objective, PaddedTerms) and objective.point is not None


def goes_by_entry(objective: SumOfTerms) -> bool:
    """Whether each entry is its own sum over the points. The Hessian then costs little more."""
    return _has_contributions(objective) and objective.variables <= LARGEST_BY_ENTRY


def normal_equations(objective: SumOfTerms, x: Array, direction: Array | None = None) -> Normal:
    """With a `direction` they have the weights of the errors, and if cheap a second-order part."""
    for_errors = direction is not None
    if not _has_contributions(objective):
        return objective.total(functools.partial(_from_rows, x, for_errors))
    if not goes_by_entry(objective):
        return objective.total(functools.partial(_from_stacked_contributions, x, for_errors))
    along = None if direction is None else jnp.unstack(direction)
    variables, contribution = (
        Variables(jnp.unstack(x), along, for_errors),
        contribution_function(objective),
    )
    f, g, products, remainder, bend = objective.total(
        lambda block: sum_over_points(contribution, _products, block, variables)
    )
    if remainder is not None:
        remainder = Entries([jnp.zeros_like(f) if v is None else v for v in remainder])
    return Normal(f, jnp.stack(g), Entries(products), remainder, bend)


def _products(contribution: Contribution) -> tuple[PyTree, ...]:
    """One point's terms of the sums in `Normal`."""
    value, slope, row, second = contribution
    gradient = [slope * entry for entry in row]
    products = [row[i] * row[j] for i, j in lower_pairs(len(row))]
    if second is None:
        return value, gradient, products, None, None
    remainder = [None if v is None else slope * v for v in second.entries]
    if second.excess is not None:
        extras = (second.excess * product for product in products)
        remainder = [u if v is None else u + v for u, v in zip(extras, remainder, strict=True)]
    return value, gradient, products, remainder, second.bend**2


def _contributions(x: Array, for_errors: bool, block: PaddedTerms) -> Contribution:
    variables = Variables(jnp.unstack(x), None, for_errors)
    return materialised(at_each_point(contribution_function(block), block, variables))


def _from_stacked_contributions(x: Array, for_errors: bool, block: PaddedTerms) -> Normal:
    contribution = _contributions(x, for_errors, block)
    rows = jnp.stack([*contribution.row, contribution.slope])
    products = matmul(rows, rows.T)
    return Normal(jnp.sum(contribution.value), products[-1, :-1], Matrix(products[:-1, :-1]))


def _from_rows(x: Array, for_errors: bool, block: SumOfTerms) -> Normal:
    def sums(x: Array) -> Normal:
        terms, rows = block.terms(x), block.rows(x)
        weights = terms.error_weights if for_errors else terms.weights
        return Normal(terms.value, times(rows, terms.slopes), gram(rows * weights[None, :]))

    return with_lane_sums(sums, x)


def hessian_product(objective: SumOfTerms, x: Array, v: Array) -> Array:
    """∇²f·v. From the points' contributions, its many sums are one product with a matrix."""
    if not _has_contributions(objective):
        return objective.hvp(x, v)

    def of_block(block: PaddedTerms) -> Array:
        def gradient(x: Array) -> Array:
            contribution = _contributions(x, False, block)
            return matmul(jnp.stack(contribution.row), contribution.slope)

        return jax.jvp(gradient, (x,), (v,))[1]

    return objective.total(of_block)
