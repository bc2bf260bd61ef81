"""The linear algebra of a step for many parameters: conjugate gradients on products with JᵀJ."""

from collections.abc import Callable
from typing import NamedTuple

from .._numerics.aliases import Numbers
from .._numerics.either import loop
from .._numerics.host import library
from .._numerics.lanes import total
from .kinds import Point, Push, Solution

# The iteration ends once its residual has shrunk by this factor, or after so many products.
_SHRUNK, _MOST_PRODUCTS = 1e-3, 500
# Without pivots, nothing shows which directions the damping holds back. It counts as idle below
# this fraction of the columns.
_IDLE = 1e-10


class _Iterate(NamedTuple):
    move: Numbers
    residual: Numbers
    direction: Numbers
    squared: Numbers
    products: Numbers


def solve(
    product: Callable[[Numbers, Numbers], Numbers],
    point: Point,
    damping: Numbers,
    errors: Numbers,
    push: Push,
) -> Solution:
    """`product(x, v)` is JᵀJv at x. The columns, which may be estimates, are the preconditioner."""
    xp, (x, _, sums) = library(damping), point
    diagonal = sums.columns + damping**2
    first = total(sums.gradient**2 / diagonal)
    enough = xp.maximum(_SHRUNK**2 * first, total(errors / diagonal))

    def advance(old: _Iterate) -> _Iterate:
        image = product(x, old.direction) + damping * (damping * old.direction)
        length = old.squared / total(old.direction * image)
        residual = old.residual - length * image
        squared = total(residual**2 / diagonal)
        direction = residual / diagonal + squared / old.squared * old.direction
        move = old.move + length * old.direction
        return _Iterate(move, residual, direction, squared, old.products + 1)

    def going(iterate: _Iterate) -> Numbers:
        return (iterate.squared > enough) & (iterate.products < _MOST_PRODUCTS)

    start = _Iterate(0 * x, -sums.gradient, -sums.gradient / diagonal, first, 0 * sums.cost)
    end = loop(going, advance, start)
    decrement, seen = -total(sums.gradient * end.move), sums.columns / diagonal
    move = end.move + push(decrement) * seen / xp.sqrt(diagonal)
    return Solution(move, decrement, damping**2 / diagonal / (_IDLE * len(x)), None, end.products)
