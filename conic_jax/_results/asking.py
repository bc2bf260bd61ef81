"""Reading the arguments of what is asked of a finished fit."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from conic_jax._core.aliases import EitherArray, UserCallable, XData
from conic_jax._core.trees import is_concrete
from conic_jax._fit.reading import ties
from conic_jax._fit.reading.model import FitModel, FitOptions, Points
from conic_jax._fit.reading.parameters import WithoutX
from conic_jax._fit.reading.snapshot import Snapshot
from conic_jax._inputs.arrays import as_numbers, in_dtype, known
from conic_jax._inputs.containers import as_inputs
from conic_jax._inputs.narrowing import check_tree
from conic_jax._inputs.units import in_units
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.function import Example
from conic_jax._stats import fit_profiles
from conic_jax._stats.intervals import Request
from conic_jax._stats.propagation import Noise, point_errors


def read_x(x: XData, saved: Snapshot, dtype: np.dtype) -> XData:
    if x is None:
        if saved.options.of_events:
            raise TypeError("A fit to events gives its density only at some x. Pass that.")
        return None
    at = as_inputs(x, "x", dict(saved.units), stacked=saved.stacked)
    check_tree(at, "x", batch=False)
    return in_dtype(at, dtype)


def read_index(index: tuple, shape: tuple[int, ...]) -> tuple:
    """The place of a member. JAX would quietly clamp one that is out of range."""
    index = index[0] if len(index) == 1 and type(index[0]) is tuple else index
    whole = all(
        np.ndim(v) == 0 and np.result_type(getattr(v, "dtype", type(v))).kind in "iu" for v in index
    )
    if not shape or len(index) != len(shape) or not whole:
        raise IndexError(
            f"These fits have shape {shape}, and member got {index}. Give an integer for each axis."
        )
    if is_concrete(index) and not all(-n <= v < n for v, n in zip(index, shape, strict=True)):
        raise IndexError(f"The index {index} lies outside the fits, which have shape {shape}.")
    return tuple(int(v) if is_concrete(v) else v for v in index)


def read_request(level: float, which: Any, saved: Snapshot) -> Request:
    """What profiles are asked for. A tied parameter has none, since it cannot be held."""
    fit_profiles.check_has_profiles(saved)
    labels, tied = saved.options.parameters.labels, saved.options.is_tied
    request = Request.read(level, np.flatnonzero(~tied) if which is None else which, labels)
    if followers := [labels[i] for i in request.chosen if tied[i]]:
        raise ValueError(f"{followers[0]} is tied, so it has no profile. Choose what it follows.")
    return request


def read_contour(level: float, pair: tuple, points: Any, saved: Snapshot) -> Request:
    if saved.options.shared:
        raise ValueError("A fit with shared parameters has no contours. Use profile_intervals.")
    chosen = tuple(i for v in pair for i in read_request(level, v, saved).chosen)
    if len(chosen) != 2 or len(set(chosen)) != 2:
        raise ValueError(f"A contour needs two different single parameters, not {pair}.")
    if not isinstance(points, numbers.Integral) or int(points) < 3:
        raise ValueError(f"points must be a whole number, 3 or more, not {points!r}.")
    return Request(float(level), chosen, int(points))


def read_new_sigma(sigma: Any, saved: Snapshot, prediction: bool) -> EitherArray | None:
    if prediction and saved.options.of_events:
        raise ValueError("A fit to events has no prediction band. Drop prediction.")
    if sigma is None:
        return None
    if not prediction or saved.options.loss == "poisson":
        raise ValueError("sigma is for prediction=True, and not for a fit of counts. Drop it.")
    values = as_numbers(in_units(sigma, "sigma", [saved.y_unit]), "sigma", saved.options.is_complex)
    if known(~(values.real >= 0)):
        raise ValueError("sigma must be zero or more. Give the error of a new measurement.")
    return values


def _is_own_x(at: XData, points: Points, lead: int) -> bool:
    """Whether `at` is the xdata of every fit. Those of a batch have `lead` axes in front."""
    if len(set(map(jax.tree.structure, (at, points.x)))) > 1 or not is_concrete((at, points.x)):
        return False
    pairs = zip(*map(jax.tree.leaves, (at, points.x)), strict=True)
    return all(
        np.shape(u) == np.shape(v)[lead:] and np.all(np.asarray(u) == np.asarray(v))
        for u, v in pairs
    )


def _check_one_sigma(points: Points, correlated: bool, lead: int) -> None:
    """Refuse to guess a new point's sigma, unless all the fit's points have the same."""
    sigma = points.sigma
    if sigma is None or np.prod(sigma.shape[lead:]) == 1:
        return
    if not correlated and is_concrete(sigma):
        flat = np.asarray(sigma).reshape(*sigma.shape[:lead], -1)
        if np.all(flat == flat[..., :1]):
            return
    raise ValueError(
        "The points of this fit differ in their errors, so a prediction band at other x needs "
        "those of the new measurements. Pass them as sigma."
    )


def new_noise(
    at: XData, sigma: EitherArray | None, batch: Points, options: FitOptions, lead: int
) -> Callable[[Points], Noise]:
    """From one fit's points to the noise of a new measurement at `at`, or at its own x."""
    elsewhere = at is not None and not _is_own_x(at, batch, lead)
    if elsewhere and sigma is None:
        _check_one_sigma(batch, options.correlated, lead)

    def noise(points: Points) -> Noise:
        if sigma is not None or (own := point_errors(points, options)) is None:
            return Noise(sigma, points.unit)
        return Noise(own.ravel()[0] if elsewhere else own, points.unit)

    return noise


def read_quantity(function: UserCallable, saved: Snapshot, p: EitherArray, lead: Lead) -> FitModel:
    """A function of the parameters, as a model that takes no x."""
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}.")
    calling = WithoutX.of(function, saved.options.parameters, "function")
    traceable = adapted(function, calling, Example(p, None), "function", lead)
    return FitModel(traceable, None, None, dataclasses.replace(saved.options, is_complex=False))


def read_ties(saved: Snapshot, p: EitherArray, lead: Lead) -> FitModel:
    """The model that takes no x, and whose values are the parameters with their ties."""
    parameters = saved.options.parameters
    function = ties.with_ties(ties.as_flat, parameters, saved.read_ties())
    traceable = adapted(function, parameters, Example(p, None), None, lead)
    return FitModel(traceable, None, None, dataclasses.replace(saved.options, is_complex=False))
