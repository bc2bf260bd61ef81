"""What one trial is made of."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._curvature.metric import Move
from conic_jax._problem.box import Box
from conic_jax._problem.objective import Objective, Point


class Context(NamedTuple):
    """What a model may know of the problem. An objective that only Python can call is None."""

    objective: Objective | None
    box: Box | None
    eps: float

    def free(self, point: Point) -> Array:
        """The variables that no bound holds."""
        box = self.box
        return jnp.ones_like(point.x, bool) if box is None else ~box.binding(point.x, point.g)


class Proposal(NamedTuple):
    """A step to try, with the model's slope gᵀs, and its size in the measure of the radius."""

    move: Move
    pred: Array
    slope: Array
    size: Array
    kind: Array
    products: Array


class Trial(NamedTuple):
    """An evaluated step, as scalars. A NaN or an infinity in x or g shows in `end_slope`."""

    f: Array
    fall: Array
    slope: Array
    end_slope: Array
    pred: Array
    size: Array
    finite: Array

    @classmethod
    def of(cls, f: Array, new_f: Array, step: Proposal, end_slope: Array) -> "Trial":
        finite = (new_f * 0 + end_slope * 0) == 0
        return cls(f, f - new_f, step.slope, end_slope, step.pred, step.size, finite)


class Outcome(NamedTuple):
    """What only the pass itself knows of its `StepInfo`."""

    ratio: Array
    accepted: Array
    kind: Array


class Verdict(NamedTuple):
    ratio: Array
    accepted: Array
    radius: Array
