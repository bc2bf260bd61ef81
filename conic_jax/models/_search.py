"""The best of a shape's candidates, when its amplitudes and some other columns are solved for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics.either import scan
from .._numerics.factoring import inverse_factor, square_factor
from .._numerics.host import library
from .._numerics.linalg import divide, matmul
from ._candidates import Axis, Candidates
from ._shapes import Role, Shape

# The values of the candidates that are held at once.
_VALUES_AT_ONCE = 2**22
# A later candidate must explain up to this fraction more, so that rounding decides no tie.
_SENIORITY = 1e-3
# A candidate counts only by what is left of it beyond so many roundings of the other columns.
_RIDGE = 100
# The best one is refined in so many rounds, each with steps this much shorter.
_ROUNDS, _SHRINK = 5, 0.65
# The first steps, as fractions of a width, of a parameter itself, and of a radian over all x.
_OF_WIDTH, _OF_ITSELF, _RADIANS = 0.4, 0.25, 0.6


def normalised(rows: Array) -> tuple[Array, Array]:
    """The rows with a largest entry of 1, and the factors that did it. A broken row is zero."""
    xp, largest = library(rows), abs(rows).max(axis=-1, keepdims=True)
    factors = xp.where(largest < np.inf, divide(1.0, largest), 0)
    factors = xp.where(factors < np.inf, factors, 0)
    return xp.where(factors > 0, rows * factors, 0), factors[..., 0]


class Projection(NamedTuple):
    """`basis` has orthonormal rows that span some columns. It is `mixing` times those."""

    basis: Array
    mixing: Array

    @classmethod
    def on(cls, columns: Array) -> "Projection":
        if not len(columns):
            return cls(columns, columns[:, :0])
        rows, factors = normalised(columns)
        damping = np.finfo(rows.dtype).eps ** 0.75
        mixing = inverse_factor(square_factor(rows), damping)
        return cls(matmul(mixing, rows), mixing * factors[None, :])

    def coefficients(self, y: Array) -> Array:
        return matmul(matmul(self.basis, y), self.mixing)

    def residuals(self, y: Array) -> Array:
        return y - matmul(matmul(self.basis, y), self.basis)


class Target(NamedTuple):
    """What is left to explain. `weights` multiply a candidate, as the others have been."""

    residuals: Array
    weights: Array
    others: Array

    def explained(self, bases: Array) -> Array:
        """The squares that each candidate removes. `bases` has its linear parameters' rows."""
        rows, weights = list(normalised(bases)[0]), normalised(self.weights)[0]
        # The weights stay apart from the rows, which a batch may have in common.
        overlaps = [matmul(row, (self.others * weights[None, :]).T) for row in rows]
        slopes = [matmul(row, weights * self.residuals) for row in rows]
        ridge = _RIDGE * float(np.finfo(bases.dtype).eps)

        def entry(i: int, j: int) -> Array:
            whole = matmul(rows[i] * rows[j], weights**2) * (1 + ridge * (i == j))
            return whole - (overlaps[i] * overlaps[j]).sum(axis=1)

        pivot = entry(0, 0)
        removed = divide(slopes[0] ** 2, pivot, np.nan)
        if len(rows) > 1:  # An amplitude with a phase.
            beside = entry(1, 0)
            left = slopes[1] - beside / pivot * slopes[0]
            removed += divide(left**2, entry(1, 1) - beside**2 / pivot, np.nan)
        return library(removed).where(removed < np.inf, removed, -1)


def _steps(shape: Shape, nonlinear: Array, axes: list[Axis]) -> Array:
    """About half the distance between candidates."""
    roles, span = [shape.roles[i] for i in shape.nonlinear], axes[0].span
    widths = [v for v, role in zip(nonlinear, roles, strict=True) if role is Role.WIDTH]
    steps = []
    for k, (value, role) in enumerate(zip(nonlinear, roles, strict=True)):
        if role is Role.CENTRE:
            steps.append(_OF_WIDTH * (widths[k] if widths else 2 / abs(nonlinear[-1])))
        else:
            steps.append(_RADIANS / span if role is Role.FREQUENCY else _OF_ITSELF * value)
    return axes[0].xp.stack(steps)


def best(
    shape: Shape,
    axes: list[Axis],
    basis: Callable[[Array], Array],
    target: Target,
    allowed: Callable[[Array], Array],
    last: Array | None,
) -> Array:
    """The nonlinear parameters. `allowed` moves rows of them to what the user allows."""
    xp = axes[0].xp

    def scores(rows: Array) -> Array:
        most = max(_VALUES_AT_ONCE // target.residuals.size, 1)
        if len(rows) <= most:
            return target.explained(basis(rows))
        parts = xp.pad(rows, ((0, -len(rows) % most), (0, 0)), "edge").reshape(
            -1, most, rows.shape[1]
        )
        return scan(lambda _, part: (None, scores(part)), None, parts)[1].ravel()[: len(rows)]

    assert shape.candidates is not None
    tried: Candidates = shape.candidates(axes, target.residuals)
    sets = [allowed(v) for v in (*tried, None if last is None else last[None]) if v is not None]
    found = xp.concatenate([scores(rows) for rows in sets])
    found *= axes[0].numbers(np.linspace(1, 1 - _SENIORITY, found.size))
    first = xp.concatenate(sets)[xp.argmax(found)]
    eye = np.eye(len(shape.nonlinear))
    pattern = axes[0].numbers(np.concatenate([0 * eye[:1], eye, -eye]))

    def refined(centre: Array, length: Array) -> tuple[Array, None]:
        rows = allowed(centre[None, :] + length * pattern * _steps(shape, centre, axes)[None, :])
        return rows[xp.argmax(scores(rows))], None

    return scan(refined, first, axes[0].numbers(_SHRINK ** np.arange(_ROUNDS)))[0]
