"""Reading the arguments of what is asked of a finished fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from conic_jax._core.aliases import EitherArray, UserCallable, XData
from conic_jax._core.trees import is_concrete
from conic_jax._fit.reading.model import FitModel, FitOptions, Points
from conic_jax._fit.reading.parameters import WithoutX
from conic_jax._fit.reading.snapshot import Snapshot
from conic_jax._inputs.arrays import as_numbers, in_dtype, known
from conic_jax._inputs.containers import as_inputs
from conic_jax._inputs.narrowing import check_tree
from conic_jax._inputs.units import in_units
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.function import Example
from conic_jax._stats.propagation import Noise, point_errors


def read_x(x: XData, saved: Snapshot, dtype: np.dtype) -> XData:
    if x is None:
        return None
    at = as_inputs(x, "x", dict(saved.units), stacked=saved.stacked)
    check_tree(at, "x", batch=False)
    return in_dtype(at, dtype)


def read_new_sigma(sigma: Any, saved: Snapshot, prediction: bool) -> EitherArray | None:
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
