"""From the arguments of a fit, in one form, to its `Fit`."""

import dataclasses

import jax
import numpy as np

from conic_jax._core.aliases import ArrayInput, Key, Numbers
from conic_jax._core.either import in_either
from conic_jax._core.libraries import beside, concatenated, library, unless_placed
from conic_jax._core.status import Cause, Status
from conic_jax._core.trees import constant
from conic_jax._fit import covariance
from conic_jax._fit.estimate import Estimate
from conic_jax._fit.fitting import estimated
from conic_jax._fit.reading import ragged
from conic_jax._fit.reading.call import Call
from conic_jax._fit.reading.model import FitOptions, Points
from conic_jax._fit.reading.task import Task, read
from conic_jax._fit.residual_units import with_units
from conic_jax._problem.box import Box
from conic_jax._run.squares.single import Options

from .fit import Fit
from .rows import RaggedPoints, points_by_row

# A tied value may pass its bound by so many roundings.
_ROUNDINGS = 8


def _given_box(task: Task) -> Box:
    shape = (*([] if task.rows is None else [task.rows]), task.start.shape[-1])
    sides = task.bounds or (-np.inf, np.inf)
    return Box(*(library(v).broadcast_to(v, shape) for v in sides))


@in_either
def _tied_estimate(
    fit: Estimate, x: Numbers, errors: covariance.Errors, given: Box, options: FitOptions
) -> Estimate:
    """The estimate with its tied values. One that breaks its `given` bounds is no success."""
    xp, result, tied = library(x, fit.status, *given), fit.result, options.is_tied
    assert result.box is not None
    slack = _ROUNDINGS * np.finfo(x.dtype).eps * abs(x)
    outside = (tied & ((x + slack < given.lower) | (x - slack > given.upper))).any(axis=-1)
    fails = outside & (result.status == Status.SUCCESS.value)
    result = dataclasses.replace(
        result,
        x=x,
        box=Box(*(xp.where(tied & (x == x), constant(x), side) for side in result.box)),
        status=xp.where(fails, np.int32(Status.STALLED), result.status),
        cause=xp.where(fails, np.int32(Cause.TIE), result.cause),
    )
    return fit._replace(result=result, errors=errors, stderr=covariance.stderr(errors))


def fit_of(given: Call, batch: bool, starts: ArrayInput | None, key: Key, run: Options) -> Fit:
    if starts is None and key is not None:
        raise ValueError("key only draws the starts. Give starts too, or drop key.")
    data: Points | RaggedPoints
    if batch and ragged.is_ragged(given.data.y):
        (tasks, grouping), cube = ragged.read(given), None
        tasks, order = with_units(tasks), grouping.order
        data = RaggedPoints.of(tasks, grouping)
    else:
        task, cube = read(given, batch)
        tasks, order = with_units([task]), None
        data = points_by_row(tasks[0])

    inputs, saved = (
        (given.data.x, given.data.y, given.parameters.p0, given.data.sigma),
        tasks[0].saved,
    )
    fit: Fit = Fit(beside(estimated(tasks, starts, key, run, order), inputs), data, saved)
    if saved.options.tied:
        boxes = list(map(_given_box, tasks))
        box = boxes[0] if order is None else concatenated(boxes, order)
        x, errors = jax.tree.map(unless_placed, fit._with_ties(fit._result.x))
        fit = Fit(_tied_estimate(fit._estimate, x, errors, box, saved.options), data, saved)
    return fit if cube is None else fit._reshaped(cube.others)
