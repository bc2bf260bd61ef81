"""B for a constrained solve: BFGS on the Lagrangian, or for a fit JᵀJ."""

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._curvature.dense import Dense, Pair
from conic_jax._curvature.metric import Move
from conic_jax._linalg.factoring import inverse_factor
from conic_jax._linalg.vectors import column_lengths, combine, divide, dot
from conic_jax._problem.constraint_rows import Local
from conic_jax._problem.objective import Point
from conic_jax._solver.horizon import KEPT_CURVATURE

# One update shrinks the root of B by at most this factor.
_MOST_SHRINKING = 0.5
# To move a variable by its unit counts as at least this fraction of the residuals' length, and the
# columns of J are then damped by the second.
_LEAST_WEIGHT, _DAMPING = 0.2, 1e-3


def damped_bfgs(B: Dense, move: Move, y: Array, on: Array) -> Dense:
    """Shrink all of a B that is too large, as Oren and Luenberger do, then damp as Powell does."""
    z, w = B.lift(y), move.w
    sz = dot(w, z)
    shrinking = jnp.clip(jnp.sqrt(sz / dot(w, w)), _MOST_SHRINKING, 1)
    keep = jnp.where(on & (sz > 0), 1 / shrinking, 1)
    z, w = keep * z, w / keep
    ww = dot(w, w)
    least = KEPT_CURVATURE * ww
    z = jnp.where(sz < least, w + (ww - least) / (ww - sz) * (z - w), z)
    on &= (ww > 0) & (dot(z, z) < jnp.inf)
    pair = Pair(Move(move.s, w), z, jnp.maximum(sz, least))
    updated, _ = Dense(keep * B.Z).updated(pair, jnp.ones_like(sz), on, lean=True)
    return choose(on, updated, B)


def change_of_lagrangian(at: Local, new: Local, multipliers: Array) -> tuple[Array, Array]:
    """The part of its change between two points that its slope gives, and the rest."""
    slope = dot(at.g - combine(multipliers, at.jacobian), new.x - at.x)
    return slope, new.f - at.f - dot(multipliers, new.rows.values - at.rows.values) - slope


def gauss_newton(point: Point, units: Array) -> Dense:
    least = _LEAST_WEIGHT * jnp.sqrt(2 * jnp.abs(point.f)) / units
    scale = divide(1.0, jnp.maximum(column_lengths(point.factor), least), units)
    Z = inverse_factor(point.factor * scale[None, :], jnp.asarray(_DAMPING, scale.dtype))
    return Dense(Z * scale[None, :])
