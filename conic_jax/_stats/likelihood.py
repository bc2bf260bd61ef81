"""Standard errors of a maximum-likelihood estimate, from the exact Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from conic_jax._calls import arguments, memory
from conic_jax._calls.minimising import read_problem
from conic_jax._core.aliases import Bounds, Numbers, PyTree, UserCallable, X
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.libraries import (
    at_hand,
    committed_device,
    in_float64,
    in_precision,
    on_device,
    through_numpy,
)
from conic_jax._fit import covariance, hessian
from conic_jax._inputs.layout import Layout
from conic_jax._problem.box import Box
from conic_jax._problem.objective import Objective, Point
from conic_jax._run.minimiser import posing
from conic_jax._run.minimiser.result import Result
from conic_jax._run.minimiser.settings import Data, Start
from conic_jax._trace.cache import compiled, is_tiny

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Generic[X]):
    """The errors of an estimate, as a pytree.

    Attributes:
        stderr: Like x. It is infinite for a parameter that the likelihood does not determine or
            along which it falls, and zero for one that equal bounds fix.
        covariance, correlation: Over the flat x, in the order of `jax.tree.leaves`. An
            undetermined parameter has zeros off the diagonal.
        is_minimum: Whether x is a minimiser. If not, the errors mean little.

    >>> import conic_jax as cj
    >>> u = cj.uncertainty(lambda x: (x[0] + x[1]) ** 2 + 2 * x[2] ** 2, [0.0, 0.0, 0.0])
    >>> u.stderr.tolist(), bool(u.is_minimum)
    ([inf, inf, 0.5], True)
    """

    stderr: X
    covariance: Array
    correlation: Array
    is_minimum: Array

    def __repr__(self) -> str:
        return f"Uncertainty(stderr={self.stderr}, is_minimum={self.is_minimum})"


def read(nll: UserCallable, x: PyTree, args: PyTree, bounds: Bounds) -> tuple[Objective, Data]:
    if not callable(nll):
        raise TypeError(f"nll must be callable, not {type(nll).__name__}. The order is (nll, x).")
    if isinstance(x, Result):
        raise TypeError("x must be the minimiser itself. Pass result.x.")
    layout = arguments.layout_for(arguments.read_x0(x))
    memory.check_covariance("x", layout.size, layout.dtype.itemsize)
    settings = arguments.read_settings(x, "conic", None, None, False)
    objective, data, _ = read_problem(settings, nll, x, args, None, bounds, order=2)
    if any(slot.is_complex for slot in data.layout.slots):
        raise TypeError("x is complex, and errors are real. Pass its real and imaginary parts.")
    return objective, data


def _point(objective: Objective, x: Array) -> tuple[Array, Array]:
    return objective.in_any_mode(x)(x)[1:3]


def _hessian(objective: Objective, x: Array) -> Array:
    return objective.in_any_mode(x).hessian(x)


@dataclasses.dataclass(frozen=True)
class _Led:
    """An objective for the host's arrays in float64. Only its derivatives are compiled."""

    objective: Objective
    dtype: np.dtype

    @property
    def eps(self) -> float:
        return self.objective.eps

    def _run(self, function: Callable, x: np.ndarray) -> PyTree:
        run = compiled(function, self.objective.program, is_tiny(self.objective.work))
        found = run(self.objective, x.astype(self.dtype))
        return jax.tree.map(lambda v: np.asarray(v, float)[()], found)

    def __call__(self, x: Numbers) -> Point:
        f, g = self._run(_point, x)
        return Point(x, f, g, None)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._run(_point, x)[1]

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return self._run(_hessian, x)


@leniently
def _in_program(job: Callable[..., T], objective: Objective, data: Data, *rest: PyTree) -> T:
    objective, x, *_ = posing.pose(objective, data._replace(sides=None), whole_x=True)
    box = data.sides and data.sides.box(data.layout)
    return job(objective.in_any_mode(x), x, box, *rest)


@leniently
def run(job: Partial, objective: Objective, data: Data, *rest: PyTree) -> PyTree:
    """`job(objective, x, box, *rest)`, which the host leads if the call is eager."""
    if not is_eager(inputs := (objective, data)):
        return compiled(_in_program, objective.program)(job, objective, data, *rest)
    assert isinstance(data.x0, Start)
    layout, (leaves, sides) = data.layout, at_hand((data.x0.leaves, data.sides))
    x, box = in_float64((layout.join_rows(leaves), sides and sides.box(layout, by_row=True)))
    given = objective.given(*jax.device_put((data.args, layout), committed_device(inputs)))
    return on_device(
        in_precision(job(_Led(given, layout.dtype), x, box, *rest), layout.dtype), inputs
    )


def like_x(layout: Layout, flat: Array) -> PyTree:
    return layout.assemble(through_numpy(layout.split, flat), others=False)


def uncertainty_at(objective: Objective, x: Numbers, box: Box | None) -> Uncertainty:
    inside = x if box is None else box.project(x)
    _, found, is_minimum = hessian.inspect(objective, inside, box)
    matrices = covariance.covariance(found), covariance.correlation(found)
    return Uncertainty(covariance.stderr(found), *matrices, is_minimum & (inside == x).all())
