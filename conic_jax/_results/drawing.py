"""The numbers that the pictures of a fit and of a profile show."""

from typing import Any, NamedTuple

import jax
import numpy as np

from conic_jax._calls.entry import public
from conic_jax._calls.keywords import Which
from conic_jax._core.aliases import Bounds, EitherArray, PyTree, UserCallable
from conic_jax._core.libraries import library
from conic_jax._fit import covariance
from conic_jax._fit.reading.model import FitOptions, Points
from conic_jax._fit.reading.parameters import places_of
from conic_jax._stats import fit_profiles, intervals, profile, propagation
from conic_jax._stats import likelihood as uncertainty
from conic_jax._stats.intervals import Request

from . import asking
from .fit import Fit


class FitPicture(NamedTuple):
    """The data and residuals at `x`, and the curve and its bands on a `grid`."""

    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None
    sigma_x: np.ndarray | None
    residuals: np.ndarray
    label: str
    grid: np.ndarray
    curve: np.ndarray
    band: np.ndarray
    components: dict[str, np.ndarray]

    def part(self, name: str) -> "FitPicture":
        """The `"real"` or `"imag"` part of a complex one. A real sigma serves both."""
        fields = self._asdict().items()
        return self._replace(**{k: getattr(v, name) for k, v in fields if np.iscomplexobj(v)})


def _check_single(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must come from curve_fit, and is a {type(fit).__name__}.")
    if fit.status.ndim:
        raise ValueError("This is a batch. Pick a row: fits.member(i).")


def _sigma(points: Points, options: FitOptions) -> np.ndarray | None:
    if options.loss == "poisson":
        return np.sqrt(np.ravel(points.y))
    if (sigma := propagation.point_errors(points, options)) is None:
        return None
    return np.where(np.isnan(points.y), 0, np.broadcast_to(sigma, points.y.shape)).ravel()


def _histogram(fit: Fit, level: float, prediction: bool) -> FitPicture:
    """The events in bins, on the scale of their density or rate."""
    points = fit._points
    if getattr(points.x.values, "shape", None) != points.y.shape:
        raise ValueError("Only events that are single numbers can be drawn. Use fit.predict.")
    events = np.asarray(points.x.values)[np.asarray(points.y) == 0]
    counts, edges = np.histogram(events, min(max(round(events.size**0.5), 5), 100))
    area = np.diff(edges) * (1 if fit._saved.options.loss == "extended" else events.size)
    x, grid = (edges[1:] + edges[:-1]) / 2, np.linspace(edges[0], edges[-1], 400)
    y, sigma = counts / area, np.sqrt(counts) / area
    curve, band = (
        np.asarray(fit.predict(grid)),
        np.array(fit.band(grid, level, prediction=prediction)),
    )
    return FitPicture(x, y, sigma, None, y - np.interp(x, grid, curve), "x", grid, curve, band, {})


@public(start=["fit"])
def of_fit(fit: Fit, level: float, prediction: bool) -> FitPicture:
    _check_single(fit)
    points, options = fit._points, fit._saved.options
    if options.of_events:
        return _histogram(fit, level, prediction)
    x, y, sigma, sigma_x = points.x, np.ravel(points.y), _sigma(points, options), None
    if np.ndim(points.y) == 1 and getattr(x, "shape", None) == y.shape:
        place, label = np.asarray(x), "x"
        # Between the points, as densely as they lie, in case the axis is made logarithmic.
        known = np.unique(place)
        at = grid = np.interp(np.linspace(0, known.size - 1, 400), np.arange(known.size), known)
        sigma_x = points.sigma_x and np.where(np.isnan(y), 0, points.sigma_x[0])
    else:
        at, place, label = None, np.arange(y.size), "point"
        grid = place
    between = None
    if prediction and at is not None and points.sigma is not None and sigma is not None:
        order = np.argsort(place)[~np.isnan(y[np.argsort(place)])]
        between = np.interp(grid, place[order], sigma[order])
    lines = fit.predict(at), *fit.band(at, level, prediction=prediction, sigma=between)
    line, *band = (np.broadcast_to(np.ravel(v), grid.shape) for v in lines)
    residuals = np.ravel(fit.residuals)
    found = fit.components(at) if len(options.terms) > 1 and not options.is_complex else {}
    terms = {name: np.ravel(curve) for name, curve in found.items()}
    return FitPicture(place, y, sigma, sigma_x, residuals, label, grid, line, np.array(band), terms)


class ContourPicture(NamedTuple):
    labels: list[str]
    centre: np.ndarray
    outlines: list[np.ndarray]


@public(start=["fit"])
def of_contours(fit: Fit, pair: tuple[str | int, str | int], levels: list[float]) -> ContourPicture:
    _check_single(fit)
    outlines = [np.asarray(fit.contour(*pair, level)) for level in levels]
    labels = fit._parameters.labels
    places = [places_of(v, labels, "which")[0] for v in pair]
    return ContourPicture([labels[i] for i in places], np.asarray(fit._result.x)[places], outlines)


class ProfilePicture(NamedTuple):
    values: EitherArray
    rises: EitherArray
    ends: EitherArray
    height: Any
    centre: EitherArray
    stderr: EitherArray


def _picture(likelihood: profile.Likelihood, request: Request) -> ProfilePicture:
    (j,) = request.chosen
    values, rises, found = profile.outline(likelihood, j)
    ends = library(values).stack([found.lower[j], found.upper[j]])
    height = likelihood.sigmas**2 / 2
    estimate = likelihood.x[j], covariance.stderr(likelihood.errors)[j]
    return ProfilePicture(values, rises, ends, height, *estimate)


def _one_of(labels: list[str], level: float, which: Which) -> Request:
    request = Request.read(level, which, labels)
    if len(request.chosen) != 1:
        raise ValueError(f"which must choose one parameter, out of {labels[:12]}.")
    return request


@public(data=["args"], start=["nll", "x"])
def of_profile(
    nll: UserCallable | Fit, x: PyTree, args: PyTree, level: float, bounds: Bounds, which: Which
) -> tuple[str, ProfilePicture]:
    """The parameter's name, and its profile."""
    if isinstance(nll, Fit):
        _check_single(nll)
        asking.read_request(level, which, nll._saved)
        if nll._saved.options.shared:
            raise ValueError(fit_profiles.NEEDS_ALL_ROWS)
        if x is not None or bounds is not None or jax.tree.leaves(args):
            raise TypeError("A fit brings its own x, args and bounds. Choose a parameter by which.")
        request = _one_of(labels := nll._parameters.labels, level, which)
        picture = nll._on_profiles(_picture, request)
    else:
        objective, data = uncertainty.read(nll, x, args, bounds)
        request = _one_of(labels := intervals.labels_of(data.layout), level, which)
        picture = intervals.on_profiles(_picture, request, objective, data)
    return labels[request.chosen[0]], jax.tree.map(np.asarray, picture)
