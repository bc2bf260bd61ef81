"""The linear algebra of a step for many parameters, for which JᵀJ is no dense matrix."""

from collections.abc import Callable

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.libraries import library
from conic_jax._linalg.krylov import Iterate, conjugate_gradients
from conic_jax._linalg.lanes import total
from conic_jax._linalg.sparse import Factoriser

from .records import Push, Solution, SummedPoint

# The iteration ends once its residual has shrunk by this factor, or after so many products.
_SHRUNK, _MOST_PRODUCTS = 1e-3, 500
# Without pivots, nothing shows which directions the damping holds back. It counts as idle below
# this fraction of the columns.
_IDLE = 1e-10


def _solution(
    point: SummedPoint, damping: Numbers, step: Numbers, push: Push, products: Numbers
) -> Solution:
    columns, diagonal = point.sums.columns, point.sums.columns + damping**2
    decrement = -total(point.sums.gradient * step)
    move = step + push(decrement) * columns / diagonal / library(damping).sqrt(diagonal)
    return Solution(move, decrement, damping**2 / diagonal / (_IDLE * len(step)), None, products)


def solve(
    product: Callable[[Numbers, Numbers], Numbers],
    point: SummedPoint,
    damping: Numbers,
    errors: Numbers,
    push: Push,
) -> Solution:
    """Find a step by conjugate gradients.

    `product(x, v)` is JᵀJv at x. The columns, which may be estimates, are the preconditioner.
    """
    xp, (x, _, sums) = library(damping), point
    diagonal = sums.columns + damping**2
    first = total(sums.gradient**2 / diagonal)
    enough = xp.maximum(_SHRUNK**2 * first, total(errors / diagonal))

    def damped_product(v: Numbers) -> Numbers:
        return product(x, v) + damping * (damping * v)

    def going(iterate: Iterate) -> Numbers:
        return (iterate.squared > enough) & (iterate.products < _MOST_PRODUCTS)

    end = conjugate_gradients(damped_product, -sums.gradient, going, diagonal)
    return _solution(point, damping, end.s, push, end.products.astype(x.dtype))


def solve_sparse(
    factoriser: Factoriser, point: SummedPoint, damping: Numbers, errors: Numbers, push: Push
) -> Solution:
    """Find a step from a sparse factor, on the host. The `notes` of the sums are J, weighted."""
    step = factoriser.solve(point.sums.notes, damping, -point.sums.gradient)
    return _solution(point, damping, step, push, np.float64(0))
