"""A model and its data as a sum of squares."""

import math

import jax
import numpy as np

from conic_jax._core.aliases import Numbers, XData
from conic_jax._core.context import leniently
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_concrete, is_data, record, static, without_data
from conic_jax._fit.reading.model import FitModel, Points
from conic_jax._fit.reading.parameters import Sides
from conic_jax._fit.reading.task import Task
from conic_jax._inputs.layout import layout_of
from conic_jax._numpy.direct import Direct
from conic_jax._problem.bounds import rounded_box
from conic_jax._problem.box import Box
from conic_jax._run.batches.members import Members
from conic_jax._run.squares.posing import FitFunctions
from conic_jax._run.squares.problem import FitData, Observed, Priors


@record
class _CurveResiduals:
    """The model's values for data of this `shape`, as one real vector."""

    model: FitModel
    shape: tuple[int, ...] = static()

    @property
    def direct(self) -> Direct | None:
        return self.model.direct

    def values(self, x: Numbers, rest: XData) -> tuple[Numbers, None]:
        values = self.model(rest, x)
        if values.shape != self.shape:
            if values.size != 1:
                raise ValueError(
                    f"model returns shape {values.shape} for this xdata, but a curve of ydata has "
                    f"shape {self.shape}. Make them agree. For one fit a row, use curve_fit_batch."
                )
            values = library(values).broadcast_to(values.reshape(()), self.shape)
        return self.model.as_real(values).ravel(), None

    def jacobian(self, x: Numbers, rest: XData, size: int) -> Numbers:
        return self.model.jacobian(rest, x, math.prod(self.shape))


def functions_of(
    model: FitModel, x: XData, curve: tuple[int, ...], gaps: bool
) -> tuple[FitFunctions, list]:
    """The functions for one curve of this shape, and the arrays of x that they take."""
    (rest, inputs), options = without_data(x), model.options
    residuals = _CurveResiduals(model._replace(rho=None), curve)
    functions = FitFunctions(
        residuals,
        rest,
        model.rho,
        loss=options.loss,
        curve=curve,
        gaps=gaps,
        scaled=options.scaled,
        supplied=model.jac is not None,
        is_fit=True,
    )
    return functions, inputs


def _flat(values: Numbers, lead: int, curve: tuple[int, ...], is_complex: bool) -> Numbers:
    """Give values one axis over the points. Imaginary parts follow the real ones."""
    xp, rows = library(values), values.shape[:lead]
    flat = values.reshape(*rows, math.prod(values.shape[lead:]))
    if not is_complex or (flat.shape[-1] < math.prod(curve) and flat.dtype.kind != "c"):
        return flat
    flat = xp.broadcast_to(flat, (*rows, math.prod(curve)))
    return xp.concatenate([flat.real, flat.imag if flat.dtype.kind == "c" else flat], axis=-1)


def _observed(
    points: Points, axes: Points, model: FitModel, lead: int
) -> tuple[Observed, Observed]:
    """The data, and their batch axes."""
    (y, sigma, x, f_scale, unit, sigma_x, priors), options = points, model.options
    xp, curve, by_row = library(y), y.shape[lead:], axes.sigma == 0
    if options.is_complex:
        y = xp.where(xp.isnan(y), complex(np.nan, np.nan), y)
    y = _flat(y, lead, curve, options.is_complex)
    if not options.omit and not is_concrete(y):
        y = xp.where(xp.isnan(y), np.inf, y)  # It was not to be left out, so it must spoil the fit.
    weights = whitener = None
    if options.correlated:
        whitener = sigma
    elif sigma is not None:
        sigma = _flat(sigma, by_row, curve, options.is_complex)
        # Of a point that is left out it may be anything, and must give no derivative.
        usable = sigma > 0
        weights = library(sigma).where(usable, 1 / library(sigma).where(usable, sigma, 1), np.nan)
    scale = f_scale.astype(y.dtype) if hasattr(f_scale, "astype") else np.array(f_scale, y.dtype)
    if options.of_events:
        scale = xp.maximum((y == y).sum(-1), 1).astype(y.dtype)
    if unit is None or options.of_events:
        unit = np.ones((), y.dtype)
    else:
        # Far above the data a loss is linear, and r² / f_scale² underflows.
        scale = library(scale, unit).where(
            unit < 1, library(scale, unit).minimum(scale / unit, 1), scale / unit
        )
        weights = (1 if weights is None else weights) / unit[..., None]
        if priors is not None:
            scaled = priors.weights / unit[..., None]
            priors = Priors(library(priors.means).broadcast_to(priors.means, scaled.shape), scaled)
    # The function's inputs are the arrays among the leaves of x.
    places = np.cumsum(list(map(is_data, jax.tree.leaves(x)))) - 1
    of_x, x_axes = (v and {int(places[i]): v[i] for i in v} for v in (sigma_x, axes.sigma_x))

    def axis(v: Numbers, rank: int) -> int | None:
        return 0 if np.ndim(v) == rank else None

    of_whitener = axes.sigma if options.correlated else None
    own = Observed(
        y=axes.y,
        weights=axis(weights, 2),
        whitener=of_whitener,
        f_scale=axis(scale, 1),
        unit=axis(unit, 1),
        sigma_x=x_axes,
        priors=jax.tree.map(lambda v: axis(v, 2), priors),
    )
    return Observed(y, weights, whitener, scale, unit, of_x, priors), own


def _posed(
    model: FitModel, points: Points, axes: Points | None, start: Numbers, bounds: Sides | Box | None
) -> tuple[FitFunctions, FitData, Observed]:
    """The functions and data of a fit or a batch, and the batch axes of what was observed."""
    batch, dtype = axes is not None, start.dtype
    observed, own = _observed(points, axes or Points(None, None, None, None), model, batch)
    functions, inputs = functions_of(model, points.x, points.y.shape[batch:], model.options.omit)
    box = None if bounds is None else rounded_box(bounds[0], bounds[1], dtype)
    layout = layout_of(np.zeros(start.shape[-1], dtype))
    return functions, FitData(start, box, inputs, observed, layout), own


@leniently
def posed(
    model: FitModel, points: Points, start: Numbers, bounds: Sides | Box | None
) -> tuple[FitFunctions, FitData]:
    """The sum of squares of one fit."""
    return _posed(model, points, None, start, bounds)[:2]


@leniently
def posed_rows(
    model: FitModel, points: Points, axes: Points, start: Numbers, bounds: Sides | Box | None
) -> tuple[FitFunctions, Members]:
    """The sums of squares of a batch. Its start and bounds may have a row for each fit."""
    functions, data, own = _posed(model, points, axes, start, bounds)
    pairs = zip(Members.of(points.x, axes.x, 0).mapped, jax.tree.leaves(points.x), strict=True)
    of_x = [0 if flag else None for flag, v in pairs if is_data(v)]
    of_start, of_box = jax.tree.map(lambda v: 0 if v.ndim == 2 else None, (start, data.box))
    members = Members.of(data, FitData(of_start, of_box, of_x, own, None), len(points.y))
    return functions, members.varying_alike()


def of_rows(task: Task) -> tuple[FitFunctions, Members]:
    """The sums of squares of a task that is a batch."""
    assert task.axes is not None
    return posed_rows(task.model, task.points, task.axes, task.start, task.bounds)


def of_task(task: Task) -> tuple[FitFunctions, FitData | Members]:
    """The sum of squares of a task, or of each of its rows."""
    if task.axes is None:
        return posed(task.model, task.points, task.start, task.bounds)
    return of_rows(task)
