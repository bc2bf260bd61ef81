"""The best of a shape's candidates, when its amplitudes and some other columns are solved for.

Many curves are searched at once. Parameters and columns lie along the first axis, then come the
curves, then any candidates, and the points are last. What all curves share has one entry for them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from conic_jax._core.either import each, scan
from conic_jax._core.libraries import library
from conic_jax._linalg.factoring import sweep
from conic_jax._linalg.vectors import divide, matmul

from ._candidates import Axis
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


class ColumnSpace(NamedTuple):
    """`basis` has orthonormal rows that span some columns. It is `mixing` times those."""

    basis: Array
    mixing: Array

    @classmethod
    def on(cls, columns: Array) -> "ColumnSpace":
        (count, curves, points), xp = columns.shape, library(columns)
        if not count:
            return cls(columns, columns[..., :0])
        rows, factors = normalised(columns)
        # The damping keeps columns that are nearly alike from getting huge coefficients.
        damping = float(np.finfo(rows.dtype).eps) ** 0.75
        eye = xp.broadcast_to(xp.eye(count, dtype=rows.dtype)[:, None], (count, curves, count))
        rows = sweep(xp.concatenate([rows, damping * eye], axis=-1))[0]
        rows = rows * (rows * rows).sum(axis=-1, keepdims=True) ** -0.5
        return cls(rows[..., :points], rows[..., points:] / damping * factors.T[None])

    def _overlaps(self, y: Array) -> Array:
        return (self.basis * y[None]).sum(axis=-1, keepdims=True)

    def coefficients(self, y: Array) -> Array:
        return (self._overlaps(y) * self.mixing).sum(axis=0).T

    def residuals(self, y: Array) -> Array:
        return y - (self._overlaps(y) * self.basis).sum(axis=0)


class Target(NamedTuple):
    """What is left to explain. `weights` multiply a candidate, as the others have been."""

    residuals: Array
    weights: Array
    others: Array

    def explained(self, bases: Array) -> Array:
        """The squares that each candidate removes. `bases` has its linear parameters' rows."""
        rows, weights = list(normalised(bases)[0]), normalised(self.weights)[0]
        # The weights stay apart from the rows, which a batch may have in common.
        others = library(weights).moveaxis(self.others * weights[None], 0, -1)
        overlaps = [matmul(row, others) for row in rows]
        slopes = [matmul(row, (weights * self.residuals)[..., None])[..., 0] for row in rows]
        ridge = _RIDGE * float(np.finfo(bases.dtype).eps)

        def entry(i: int, j: int) -> Array:
            whole = matmul(rows[i] * rows[j], weights[..., None] ** 2)[..., 0]
            return whole * (1 + ridge * (i == j)) - (overlaps[i] * overlaps[j]).sum(axis=-1)

        pivot = entry(0, 0)
        removed = divide(slopes[0] ** 2, pivot, np.nan)
        if len(rows) > 1:  # An amplitude with a phase.
            beside = entry(1, 0)
            left = slopes[1] - beside / pivot * slopes[0]
            removed += divide(left**2, entry(1, 1) - beside**2 / pivot, np.nan)
        return library(removed).where(removed < np.inf, removed, -1)


def _steps(shape: Shape, nonlinear: Array, span: Array) -> Array:
    """About half the distance between candidates."""
    roles, xp = [shape.roles[i] for i in shape.nonlinear], library(nonlinear)
    widths = [v for v, role in zip(nonlinear, roles, strict=True) if role is Role.WIDTH]
    steps = []
    for k, (value, role) in enumerate(zip(nonlinear, roles, strict=True)):
        if role is Role.CENTRE:
            steps.append(_OF_WIDTH * (widths[k] if widths else 2 / abs(nonlinear[-1])))
        else:
            steps.append(_RADIANS / span if role is Role.FREQUENCY else _OF_ITSELF * value)
    return xp.stack(xp.broadcast_arrays(*steps))


def _candidates(shape: Shape, x: list[Array], residuals: Array) -> list[Array]:
    """Those that follow x alone, and any that follow the residuals."""
    assert shape.candidates is not None
    common, own = shape.candidates
    found = [each(lambda *row: common([Axis(v) for v in row]), *x)]
    if own is not None and len(x[0]) == 1:
        axes = [Axis(v[0]) for v in x]
        found.append(each(lambda left: own(axes, left), residuals))
    elif own is not None:
        found.append(each(lambda left, *row: own([Axis(v) for v in row], left), residuals, *x))
    return [v.swapaxes(0, 1) for v in found]


def best(
    shape: Shape,
    x: list[Array],
    basis: Callable[[Array], Array],
    target: Target,
    allowed: Callable[[Array], Array],
    last: Array | None,
) -> Array:
    """The nonlinear parameters. `allowed` moves candidates to what the user allows."""
    xp, (curves, points) = library(target.residuals), target.residuals.shape

    def scores(tried: Array) -> Array:
        most, count = max(_VALUES_AT_ONCE // (curves * points), 1), tried.shape[-1]
        if count <= most:
            return target.explained(basis(tried))
        parts = xp.pad(tried, ((0, 0), (0, 0), (0, -count % most)), "edge")
        parts = xp.moveaxis(parts.reshape(*tried.shape[:2], -1, most), 2, 0)
        found = scan(lambda _, part: (None, scores(part)), None, parts)[1]
        return found.swapaxes(0, 1).reshape(curves, -1)[:, :count]

    def winner(sets: list[Array], found: Array) -> Array:
        tried = xp.concatenate(
            [xp.broadcast_to(v, (len(v), curves, v.shape[-1])) for v in sets], -1
        )
        return xp.take_along_axis(tried, xp.argmax(found, axis=-1)[None, :, None], -1)[..., 0]

    sets = _candidates(shape, x, target.residuals) + ([] if last is None else [last[..., None]])
    sets = [allowed(v) for v in sets]
    found = xp.concatenate([scores(v) for v in sets], axis=-1)
    found *= np.linspace(1, 1 - _SENIORITY, found.shape[-1], dtype=found.dtype)[None]
    eye, span = np.eye(len(shape.nonlinear), dtype=found.dtype), xp.ptp(x[0], axis=-1)
    pattern = np.concatenate([0 * eye[:, :1], eye, -eye], axis=1)[:, None]

    def refined(centre: Array, length: Array) -> tuple[Array, None]:
        steps = _steps(shape, centre, xp.where(span > 0, span, 1))
        tried = allowed(centre[..., None] + length * pattern * steps[..., None])
        return winner([tried], scores(tried)), None

    lengths = xp.asarray(_SHRINK ** np.arange(_ROUNDS), found.dtype)
    return scan(refined, winner(sets, found), lengths)[0]
