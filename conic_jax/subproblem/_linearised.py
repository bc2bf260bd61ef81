"""The step of SQP: the constraints and bounds as a polyhedron in the metric of B."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import materialised
from conic_jax._curvature.dense import Dense
from conic_jax._curvature.metric import Move
from conic_jax._linalg.vectors import column_lengths, count, is_double, times
from conic_jax._problem.box import Box
from conic_jax._problem.constraint_rows import Local

from ._projection import Polyhedron, project

# So many roundings of its terms make the noise in a function.
NOISE = 10


class Subproblem(NamedTuple):
    """The whole step. It is `elastic` if a multiplier is at its cap.

    `inverse` and `held` are those of the `Projection`, for the rows in their own units. `on_bounds`
    is +1 where the step ends on a lower bound.
    """

    move: Move
    multipliers: Array
    on_bounds: Array
    inverse: Array
    held: Array
    elastic: Array


def positive(v: Array) -> Array:
    return jnp.where(v > 0, v, 1)


def row_lengths(matrix: Array) -> Array:
    if is_double(float(jnp.finfo(matrix.dtype).eps)):
        return jnp.sqrt(jnp.sum(matrix**2, axis=1))
    return column_lengths(matrix.T)


def row_rounding(at: Local, eps: float) -> Array:
    """Of each row."""
    return NOISE * eps * (times(jnp.abs(at.jacobian), jnp.abs(at.x)) + jnp.abs(at.rows.values))


def solve_subproblem(
    at: Local, box: Box | None, B: Dense, caps: Array, eps: float, last: Subproblem, apart: Array
) -> Subproblem:
    """The search starts from the `last` one. B does not couple the variables that are `apart`."""
    (values, lower, upper), m = at.rows, len(caps)
    columns = materialised(B.Z.T)
    normals = jnp.sum(at.jacobian[:, :, None] * columns[None, :, :], axis=1)
    parts = [(normals, lower - values, upper - values, caps, row_rounding(at, eps))]
    if box is not None:
        never = jnp.full_like(at.x, jnp.inf)
        parts.append((columns, box.lower - at.x, box.upper - at.x, never, jnp.zeros_like(at.x)))
    normals, low, high, caps, slack = (jnp.concatenate(v) for v in zip(*parts, strict=True))
    lengths = row_lengths(normals)
    per_length = materialised(1 / positive(lengths))
    caps = jnp.where(lengths > 0, caps * lengths, 0)
    normals = normals * per_length[:, None]
    low, high, slack = (v * per_length for v in (low, high, slack))
    rows = Polyhedron(normals, normals.T, low, high, caps, slack)
    more = len(caps) - m
    # A guess serves only to find the bounds. It would leave its rounding where the answer is zero.
    guesses = ~last.elastic & (count(apart) > 0) & (count(at.g != 0) > 0)
    guess = jnp.pad(jnp.where(guesses, last.multipliers, 0), (0, more)) * lengths
    found = project(-B.lift(at.g), materialised(rows), guess, jnp.pad(apart[:more], (m, 0)))
    # A row that is violated and has no slope cannot be met either.
    elastic = (
        count((jnp.abs(found.multipliers) >= caps) & ((caps > 0) | (low > slack) | (high < -slack)))
        > 0
    )
    multipliers = found.multipliers * per_length
    on_bounds = jnp.zeros_like(at.x) if box is None else jnp.sign(multipliers[m:])
    inverse = found.inverse[:, :m].T * per_length[:m, None]
    return Subproblem(
        B.newton(found.w), multipliers[:m], on_bounds, inverse, found.held[:m], elastic
    )
