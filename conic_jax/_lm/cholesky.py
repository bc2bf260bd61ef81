"""The linear algebra of a step for up to a few hundred parameters.

A pass adds up the products of JZ, where the triangular basis Z whitened the last damped matrix.
Those sums are near the identity, so their Cholesky factor has the digits of a QR factor of J, and
J is never stored. This is Cholesky-QR, spread over the passes.
"""

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import stored
from conic_jax._core.libraries import library
from conic_jax._linalg.lanes import diagonal, inner, slack, times, total, whitened

from .records import Push, Solution, SummedPoint


def inverse_root(gram: Numbers, Z: Numbers, damping: Numbers) -> tuple[Numbers, Numbers]:
    """The upper triangular matrix whose product with its transpose inverts JᵀJ + diag(damping²).

    Also gives the share of rounding in each pivot. It is large if Z was a poor basis.
    """
    damped = damping[:, None] * Z
    M = gram + inner(damped, damped)
    root = stored(whitened(M, Z))
    return root, slack(len(M), M.dtype) * diagonal(M) * (diagonal(root) / diagonal(Z)) ** 2


def solve(point: SummedPoint, damping: Numbers, errors: Numbers, push: Push) -> Solution:
    """Find a step from the Cholesky factor of the damped sums."""
    Z, rounded = inverse_root(point.sums.gram, stored(point.Z), damping)
    shares = stored(total((damping[:, None] * Z) ** 2) + rounded)
    slopes = total(point.sums.gradient[:, None] * Z)
    # Rounding must not drive x along a direction that the residuals do not see.
    slopes = stored(library(Z).where(slopes**2 <= total(errors[:, None] * Z * Z), 0, slopes))
    decrement = stored(total(slopes**2))
    move = times(Z, push(decrement) * (1 - shares) - slopes)
    return Solution(stored(move), decrement, shares, Z)
