"""From the exact Hessian of a likelihood to its errors.

The Hessian is first scaled to a unit diagonal, so that units do not decide its rank.
"""

from typing import Any, NamedTuple

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import each, only_where
from conic_jax._core.libraries import library
from conic_jax._core.trees import constant
from conic_jax._fit.covariance import Errors
from conic_jax._linalg.vectors import all_finite, divide, dot, matmul, outer
from conic_jax._lm.errors import LOOSE
from conic_jax._lm.scales import ABOVE_ROUNDING, PROBED
from conic_jax._problem.box import Box, movable, nudged
from conic_jax._problem.objective import Objective, Point
from conic_jax._run.derivatives.hessian_solve import spectrum
from conic_jax._run.squares.sensitivities import following

# A point is no minimiser if the Hessian expects this fall: it is 0.045 errors from one.
_FALL = 1e-3
# A scaled Hessian whose eigenvalues are all above this has no null direction, even in float32.
_PLAIN = 1e-3


def _on_plateaus(
    objective: Objective, x: Numbers, box: Box | None, g: Numbers, bends: Numbers
) -> Numbers:
    """The parameters whose curvature is only a remnant, as on a plateau or beside a zero factor.

    Over the least step that would show, the slope of such a one does not change as it should.
    """
    xp = library(x)
    steps = divide(max(PROBED, ABOVE_ROUNDING * objective.eps), xp.sqrt(abs(bends)))
    suspect = (steps > 0.01 * abs(x)) & (steps < np.inf)
    if box is not None:
        steps = xp.where(box.upper - x >= x - box.lower, steps, -steps)

    def is_linear(move: Numbers) -> Numbers:
        slopes = objective.gradient(x + move if box is None else box.project(x + move))
        change, expected = (xp.where(move != 0, v, 0).sum() for v in (slopes - g, bends * move))
        return abs(change - expected) <= abs(expected) / 2

    def probed() -> Numbers:
        return suspect & ~each(is_linear, xp.diag(xp.where(suspect, steps, 0)))

    return ~(abs(steps) < np.inf) | only_where(suspect.any(), probed, (), suspect)


class _Analysis(NamedTuple):
    """What a Hessian says. `predicted_fall` is the fall in f that it expects."""

    errors: Errors
    falls: Numbers
    predicted_fall: Numbers


def _analysed(objective: Objective, x: Numbers, g: Numbers, H: Numbers, free: Numbers) -> _Analysis:
    """The inverse of H on the `free` parameters, along the directions in which f rises."""
    xp = library(H)
    H, g = xp.where(outer(free, free), H, 0), xp.where(free, g, 0)
    units = divide(1.0, xp.sqrt(abs(xp.diag(constant(H)))), 1.0)
    balanced = outer(units, units) * constant(H) + xp.diag((~free).astype(x.dtype))
    values, basis, null = spectrum(objective, x, g, free, units, balanced)
    basis, rises = xp.where(free[:, None], basis, 0), (values > 0) & ~null
    # Directions are known only so well, and the worse the farther a null one is from zero.
    rounding = xp.maximum(objective.eps**0.5, xp.where(null, abs(values), 0))
    directions = basis.T / xp.sqrt(xp.where(rises, values, rounding))[:, None]
    root = xp.where(rises[:, None], directions, 0)
    shares = (directions / units[None, :]) ** 2
    kept, rest = (xp.where(flags[:, None], shares, 0).sum(0) for flags in (rises, ~rises))
    if xp is not np:
        root = following(root, matmul(matmul(root, H), root.T))
    errors = Errors(root, free & ~(rest < LOOSE * kept))
    return _Analysis(errors, (~rises & ~null).any(), (matmul(directions, g) ** 2).sum() / 2)


def inspect(objective: Any, x: Numbers, box: Box | None) -> tuple[Numbers, Errors, Numbers]:
    """f, the errors, and whether x is a minimiser."""
    xp, point, H = library(x), objective(x), objective.hessian(x)
    objective, x, box, g, bends = constant((objective, x, box, point.g, xp.diag(H)))
    if box is not None:  # On a bound the slope may be 0/0, as that of 0·log x is.
        g = xp.where(
            xp.isnan(g), objective.gradient(nudged(box, Point(x, constant(point.f), g, None), 1)), g
        )
    unfixed = movable(box, x)
    held = ~unfixed if box is None else box.binding(x, g)
    lost = _on_plateaus(objective, x, box, g, bends) | ~xp.isfinite(bends)
    g = xp.where(held, 0, g)

    def analysed(free: Numbers) -> _Analysis:
        found = _analysed(objective, x, g, H, free & ~lost)
        undetermined = found.errors.undetermined | (unfixed & (lost | ~free))
        return found._replace(errors=Errors(found.errors.root, undetermined))

    face = chosen = analysed(~held)
    if box is not None:
        # A parameter on a bound is taken as free, if the curvature allows.
        whole = only_where((held & unfixed).any(), analysed, (unfixed,), face)
        chosen = only_where(~whole.falls, lambda: whole, (), face)
    # Along a plateau, the slope must predict nothing over the parameter's own size.
    predicted_fall = face.predicted_fall + dot(xp.where(lost, abs(g), 0), abs(x))
    rounding = objective.eps * dot(abs(x), xp.sqrt(abs(xp.where(lost, 0, bends))))
    level = predicted_fall <= _FALL + 100 * objective.eps * abs(point.f) + rounding**2
    usable = all_finite(point.f) & all_finite(g)
    unknown = chosen.errors.undetermined | ~usable
    return point.f, Errors(chosen.errors.root, unknown), level & usable & ~face.falls


def plain_roots(x: Numbers, g: Numbers, H: Numbers, box: Box | None) -> tuple[Numbers, Numbers]:
    """For many rows, a root of the inverse of H by NumPy, and whether the row is a plain minimum.

    Any other row needs `inspect`, which evaluates its function again.
    """
    free = np.broadcast_to(movable(box, x), x.shape)
    g = g if box is None else np.where(box.binding(x, g), 0, g)
    with np.errstate(all="ignore"):
        units = np.where(free, np.diagonal(H, axis1=1, axis2=2) ** -0.5, 0)
        balanced = np.where(
            free[:, None] & free[..., None], H * units[:, None] * units[..., None], 0
        )
        finite: Numbers = np.isfinite(balanced).all(axis=(1, 2))
        balanced = (
            np.where(finite[:, None, None], balanced, 0) + np.eye(x.shape[1]) * ~free[:, None]
        )
        values, vectors = np.linalg.eigh(balanced)
        roots = vectors.mT * units[:, None] / np.sqrt(values)[..., None]
        falls = (np.vecdot(roots, g[:, None]) ** 2).sum(axis=1) / 2
    return roots, (values[:, 0] > _PLAIN) & (falls <= _FALL)
