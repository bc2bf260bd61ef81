"""A fit in words, or a summary of many."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from conic_jax._core.libraries import through_numpy
from conic_jax._core.status import Status
from conic_jax._fit import covariance
from conic_jax._fit.estimate import Estimate
from conic_jax._fit.reading.model import FitOptions, Points

_STRONG, _MOST_PAIRS = 0.9, 10


class _Facts(NamedTuple):
    """What a report says of the parameters, with a row for each fit and a column for each."""

    values: np.ndarray
    stderr: np.ndarray
    side: np.ndarray
    fixed: np.ndarray

    @classmethod
    def of(cls, fit: Estimate) -> "_Facts":
        values, box = np.asarray(fit.result.x), fit.result.box
        fixed = np.zeros(values.shape, bool) if box is None else np.equal(*np.array(box))
        active = fit.result.active
        side = np.where(fixed, 0, 0 if active is None else active)
        columns = values, fit.stderr, side, fixed
        return cls(*(np.reshape(np.asarray(v), (-1, values.shape[-1])) for v in columns))


def with_error(value: float, error: float) -> str:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g} ± {error:.2g}"
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    digits = math.floor(math.log10(max(abs(value), error))) - place
    if -6 <= place <= 0 and digits < 12:
        return f"{value:.{-place}f} ± {error:.{-place}f}"
    return f"{value:.{min(digits, 14)}e} ± {error:.1e}"


def _measure(options: FitOptions) -> str:
    if options.of_events:
        return "−2 log L"
    return {"linear": "χ²", "poisson": "deviance"}.get(options.loss, f"χ² ({options.loss})")


def _misfit(chisqr: float, dof: float, options: FitOptions) -> str:
    if options.of_events:  # Only its differences mean anything.
        return f"{_measure(options)} {chisqr:.3f}"
    return f"{_measure(options)} {chisqr:.5g} on {dof:.10g} degrees of freedom"


def _values(facts: _Facts, row: int, places: Iterable[int], options: FitOptions) -> list[str]:
    labels, lines = options.parameters.labels, []
    for place in places:
        label, (value, error, side, fixed) = labels[place], (v[row, place] for v in facts)
        tied = options.is_tied[place]
        fixed &= not tied
        flags = {
            "tied": tied,
            "shared": place in options.shared,
            "fixed": fixed,
            "undetermined": np.isinf(error),
            "on its lower bound": side < 0,
            "on its upper bound": side > 0,
        }
        notes = ", ".join(note for note, flag in flags.items() if flag)
        number = f"{value:.6g}" if fixed else with_error(float(value), float(error))
        lines.append(f"  {label:{max(map(len, labels))}}  {number}" + f"  ({notes})" * bool(notes))
    return lines


def _pooled(fit: Estimate, unit: Array, options: FitOptions) -> list[str]:
    if fit.pooled is None or any(np.ptp(np.asarray(v)) for v in fit.pooled):
        return []  # Under vmap there are several joint fits.
    cost, dof, unit = (np.ravel(v)[0].item() for v in (fit.pooled.cost, fit.pooled.dof, unit))
    return [f"  joint {_measure(options)} {2 * cost * unit**2:.5g} on {dof} degrees of freedom"]


def _source_of_errors(options: FitOptions) -> list[str]:
    """For counts there are two kinds of errors, which differ on a weak signal."""
    if options.loss != "poisson":
        return []
    source = "the observed Hessian" if options.observed else "Fisher's expected information"
    return [f"  errors from {source}"]


def _priors(points: Points, options: FitOptions) -> list[str]:
    if points.priors is None:
        return []
    rows = zip(options.parameters.labels, *map(np.asarray, points.priors), strict=True)
    lines = [
        f"  prior on {k}: {with_error(mean, 1 / weight)}" for k, mean, weight in rows if weight
    ]
    if lines and options.scaled and points.sigma is None:
        lines.append("  priors are weighed against points of error 1, since no sigma was given")
    return lines


def of_one(
    fit: Estimate, chisqr: Array, points: Points, options: FitOptions, peaks: dict[str, tuple]
) -> str:
    labels, size = (
        options.parameters.labels,
        points._replace(y=np.asarray(points.y)).present(options),
    )
    status = Status(int(fit.status))
    ending = "" if status == Status.SUCCESS else f"FAILED, {status.name}. "
    kind = "complex points" if options.is_complex else "events" if options.of_events else "points"
    kind += "" if points.sigma_x is None else " with errors in x"
    lines = [f"Fit of {size} {kind}: {ending}{fit.result.message}"]
    lines += _values(_Facts.of(fit), 0, range(len(labels)), options)
    width = max(map(len, labels))
    lines += [f"  {k:{width}}  {with_error(*map(float, v))}  (derived)" for k, v in peaks.items()]
    lines.append(f"  {_misfit(float(chisqr), int(fit.dof), options)}")
    lines += (
        _pooled(fit, points.unit, options) + _priors(points, options) + _source_of_errors(options)
    )
    matrix = np.asarray(through_numpy(covariance.correlation, fit.errors))
    pairs = sorted(
        itertools.combinations(np.flatnonzero(~options.is_tied), 2), key=lambda ij: -abs(matrix[ij])
    )
    strong = [(i, j) for i, j in pairs if abs(matrix[i, j]) >= _STRONG]
    lines += [
        f"  correlation of {labels[i]} and {labels[j]}: {matrix[i, j]:+.3f}"
        for i, j in strong[:_MOST_PAIRS]
    ]
    if len(strong) > _MOST_PAIRS:
        lines.append(f"  and {len(strong) - _MOST_PAIRS} more correlations above {_STRONG}")
    return "\n".join(lines)


def of_many(fit: Estimate, chisqr: Array, unit: Any, options: FitOptions) -> str:
    status = np.ravel(fit.status)
    lines = [" × ".join(map(str, fit.status.shape)) + " fits"]
    for code, rows in zip(*np.unique(status, return_counts=True), strict=True):
        lines.append(f"  {Status(code).name:<20}{rows:>8}  ({rows / status.size:.1%})")
    good = status == Status.SUCCESS
    if not good.any():
        return "\n".join(lines)
    labels, facts = options.parameters.labels, _Facts.of(fit)
    width = max(len("successes"), *map(len, labels))
    titles = "5%", "median", "95%", "median error", "undetermined", "on a bound"
    lines.append(f"  {'successes':{width}}" + "".join(f"{title:>14}" for title in titles))
    pooled = _pooled(fit, unit, options)
    shared = options.shared if pooled else ()
    for place in sorted(set(range(len(labels))) - set(shared)):
        label, (values, error, side, _) = labels[place], (v[good, place] for v in facts)
        numbers = *np.percentile(values, [5, 50, 95]), np.percentile(error, 50, method="lower")
        counts = np.sum(np.isinf(error)), np.sum(side != 0)
        cells = *(f"{v:14.4g}" for v in numbers), *(f"{v:14}" for v in counts)
        lines.append(f"  {label:{width}}" + "".join(cells))
    median, dof = (np.median(np.ravel(v)[good]) for v in (chisqr, fit.dof))
    lines.append(f"  median {_misfit(median, dof, options)}")
    lines += _values(facts, int(good.argmax()), shared, options) + pooled
    return "\n".join(lines + _source_of_errors(options))
