"""The errors of a fit whose parameters are tied by equalities. They lie in the tangent space.

For any M = (JᵀJ + AᵀA)⁻¹, where A has the equalities' slopes, the covariance is
M − MAᵀ(AMAᵀ)⁺AM. The term AᵀA makes M exist where only a tie determines a parameter.
"""

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.aliases import Numbers
from conic_jax._core.context import leniently
from conic_jax._core.trees import without_data
from conic_jax._linalg.vectors import column_lengths, count, divide, matmul
from conic_jax._lm import errors
from conic_jax._lm.scales import ABOVE_ROUNDING, PROBED
from conic_jax._problem.box import movable
from conic_jax._problem.statements import Statements
from conic_jax._run.squares.outcome import Inverse, inverse_of
from conic_jax._run.squares.problem import FitData, FitProblem
from conic_jax._run.squares.sensitivities import Cost, root_following
from conic_jax._run.squares.traced import Traced, trace
from conic_jax._trace.cache import traced

# Ties of unit length count as independent to within this power of eps.
_INDEPENDENT = 0.5


class _Equalities:
    """The constraints' values. An inequality gives zero: like a bound, it narrows no error."""

    direct = None

    def values(self, x: Array, rest: Statements) -> tuple[Array, None]:
        rows = rest.rows(x, (None, None), x.dtype)
        return jnp.where(rows.is_equality, rows.values, 0), None

    def jacobian(self, x: Array, rest: Statements, size: int) -> None:
        return None


def _trace(statements: Statements, x: Array) -> Traced:
    return trace(_Equalities(), x, statements, 0.0)


def equalities(statements: Statements, x: Numbers) -> Traced:
    function = traced(_trace, statements, x)
    return function.with_arrays([*function.captured, *without_data(statements)[1]])


def _of_unit_length(rows: Array) -> Array:
    return rows * divide(1.0, column_lengths(lax.stop_gradient(rows).T))[:, None]


def _augmented(J: Array, ties: Array, eps: float) -> tuple[Array, Array]:
    """J with the ties as further rows, as heavy as the data, and how many are independent."""
    lengths = column_lengths(J)
    lengths = jnp.where(lengths > 0, lengths, jnp.where(jnp.max(lengths) > 0, jnp.max(lengths), 1))
    balanced = _of_unit_length(ties / lengths)
    rank = count(jnp.linalg.svdvals(balanced) > eps**_INDEPENDENT)
    return jnp.concatenate([J, balanced * lengths]), rank


def _tangential(root: Array, ties: Array, eps: float) -> Array:
    """Project a root of M onto the tangent space, which gives a root of the covariance."""
    normals = _of_unit_length(matmul(ties, root.T))
    projected = root - matmul(
        jnp.linalg.pinv(normals, rtol=eps**_INDEPENDENT), matmul(normals, root)
    )
    # What is left of a parameter that the ties fix is rounding.
    left, whole = (column_lengths(lax.stop_gradient(v)) for v in (projected, root))
    return jnp.where((left > 100 * eps * whole)[None, :], projected, 0)


@leniently
def inverse(shared: tuple[FitProblem, Traced], data: FitData, x: Array) -> tuple[Inverse, Array]:
    """The inverse at the answer x, and the number of points and independent ties together."""
    problem, free = shared[0].given(data), movable(data.box, x)
    eps, ties = problem.function.eps, jnp.where(free, shared[1].linearised(x)[1].T, 0)
    _, terms, rows, _ = lax.stop_gradient(problem).whole(still := lax.stop_gradient(x))
    weights = terms.weights if terms.error_weights is None else terms.error_weights
    size = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(data.x0)))
    size, points = jnp.where(size > 0, size, 1), count(data.observed.y == data.observed.y)
    points += 0 if data.observed.priors is None else data.observed.priors.count
    J = (rows if weights is None else rows * weights).T * size

    # A parameter lies on a plateau if no tie holds it, and to double it would not show.
    effects, scatter = column_lengths(J), jnp.sqrt(jnp.abs(jnp.sum(terms.values)) / points)
    shows = jnp.maximum(PROBED * scatter, ABOVE_ROUNDING * eps * jnp.sum(effects))
    lost = (effects <= shows) & ~jnp.any(ties != 0, axis=0)
    J, tied = _augmented(J, lax.stop_gradient(ties) * size, eps)
    found = inverse_of(
        errors.inverse(errors.point_of(still, J, eps), free, lost, eps), size, free & ~lost
    )
    root = root_following(Cost.of(problem), x, found.root, found.seen)
    return found._replace(root=_tangential(root, ties, eps)), points + tied
