"""Standard errors of a maximum-likelihood estimate, from the exact Hessian."""

import dataclasses
from typing import Generic, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._api import call, memory
from ..._api.entry import public
from ..._api.minimize import read_problem
from ..._numerics.aliases import ArrayStart, Bounds, PyTree, UserCallable, X
from ..._numerics.control import cond
from ..._numerics.linalg import all_finite, count, divide, dot
from ..._numerics.warning import warn
from ..._problem.box import movable
from ..._problem.objective import Objective
from ..._problem.parameters import Layout
from ..._solve import posing
from ..._solve.posing import Problem
from ..._solve.postprocessing import PROBED
from ..._solve.result import Result
from ..._solve.settings import Data
from ..._solve.staging import compiled
from . import covariance
from .covariance import Errors

# A point is no minimiser if the Hessian expects this fall: it is 0.045 errors from one.
_FALL = 1e-3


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
    layout = call.layout_for(call.read_x0(x))
    memory.check_covariance("x", layout.size, layout.dtype.itemsize)
    settings = call.read_settings(x, "conic", None, None, False)
    objective, data = read_problem(settings, nll, x, args, None, bounds)
    if any(slot.is_complex for slot in data.layout.slots):
        raise TypeError("x is complex, and errors are real. Pass its real and imaginary parts.")
    return objective, data


def problem_of(objective: Objective, data: Data) -> Problem:
    problem = posing.pose(objective, data, whole_x=True)
    return problem._replace(objective=problem.objective.in_any_mode(problem.x))


@jax.jit
def _split(layout: Layout, flat: Array) -> list[Array]:
    return layout.split(flat)


def like_x(layout: Layout, flat: Array) -> PyTree:
    return layout.assemble(_split(layout, flat), others=False)


def _undetectable(problem: Problem, g: Array, H: Array) -> Array:
    bends, x = jnp.diag(H), problem.x

    def is_linear(point: Array, move: Array) -> Array:
        change, expected = (
            jnp.sum(jnp.where(move != 0, v, 0))
            for v in (problem.objective.gradient(point) - g, bends * move)
        )
        return jnp.abs(change - expected) <= jnp.abs(expected) / 2

    shows = max(PROBED, 100 * problem.objective.eps)
    return covariance.on_plateaus(
        is_linear, x, divide(shows, jnp.sqrt(jnp.abs(bends))), problem.box
    )


def inspect(problem: Problem) -> tuple[Array, Errors, Array]:
    """f, the errors, and whether x is a minimiser."""
    objective, x, _, box = problem[:4]
    point, H = objective(x), objective.hessian(x)
    still, g, fixed = lax.stop_gradient((problem, point.g, H))
    if still.box is not None:  # On a bound the slope may be 0/0, as that of 0·log x is.
        g = jnp.where(
            jnp.isnan(g), still.objective.gradient(still.box.off_singular_bounds(still.x, g)), g
        )
    unfixed = movable(box, x)
    held = ~unfixed if box is None else box.binding(x, g)
    lost = _undetectable(still, g, fixed) | ~jnp.isfinite(jnp.diag(fixed))
    g = jnp.where(held, 0, g)

    def analysed(free: Array) -> covariance.HessianAnalysis:
        found = covariance.from_hessian(objective, x, g, H, free & ~lost)
        return found._replace(
            errors=Errors(found.errors.root, found.errors.undetermined | (unfixed & (lost | ~free)))
        )

    face = chosen = analysed(~held)
    if box is not None:
        # A parameter on a bound is taken as free, if the curvature allows.
        whole = cond(count(held & unfixed) > 0, lambda: analysed(unfixed), lambda: face)
        chosen = cond(whole.falls, lambda: face, lambda: whole)
    # Along a plateau, the slope must predict nothing over the parameter's own size.
    predicted_fall = face.predicted_fall + dot(jnp.where(lost, jnp.abs(g), 0), jnp.abs(x))
    rounding = objective.eps * dot(
        jnp.abs(x), jnp.sqrt(jnp.abs(jnp.where(lost, 0, jnp.diag(fixed))))
    )
    level = predicted_fall <= _FALL + 100 * objective.eps * jnp.abs(point.f) + rounding**2
    usable = all_finite(point.f) & all_finite(g)
    unknown = chosen.errors.undetermined | ~usable
    return point.f, Errors(chosen.errors.root, unknown), level & usable & ~face.falls


def _uncertainty(objective: Objective, data: Data) -> Uncertainty:
    problem = problem_of(objective, data)
    _, found, is_minimum = inspect(problem)
    # `pose` has moved an x that lay outside its bounds.
    is_minimum &= count(posing.pose(objective, data._replace(sides=None), True).x != problem.x) == 0
    sizes = data.layout.split(covariance.stderr(found))
    return Uncertainty(
        sizes, covariance.covariance(found), covariance.correlation(found), is_minimum
    )


@overload
def uncertainty(
    nll: UserCallable, x: ArrayStart, args: PyTree = (), *, bounds: Bounds = None
) -> Uncertainty[Array]: ...
@overload
def uncertainty(
    nll: UserCallable, x: X, args: PyTree = (), *, bounds: Bounds = None
) -> Uncertainty[X]: ...
@public()
def uncertainty(
    nll: UserCallable, x: PyTree, args: PyTree = (), *, bounds: Bounds = None
) -> Uncertainty:
    """The standard errors of an estimate: the inverse of the exact Hessian at it.

    It warns if x is not a minimiser. Under `jit` and `vmap`, read `is_minimum` instead.

    Args:
        nll: `nll(x, *args)`, a negative log likelihood. For a χ², pass half of it.
        x: Its minimiser, in any form that `minimize` takes.
        bounds: Those of the solve. A parameter on a bound gets the error that it would have
            without it, or if there is none an infinite one.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> nll = lambda p, count: p["rate"] - count * jnp.log(p["rate"])
    >>> best = cj.minimize(nll, {"rate": 1.0}, args=9.0)
    >>> round(float(cj.uncertainty(nll, best.x, args=9.0).stderr["rate"]), 3)
    3.0
    """
    objective, data = read(nll, x, args, bounds)
    found = compiled(_uncertainty, objective.program)(objective, data)
    if not isinstance(found.is_minimum, jax.core.Tracer) and not found.is_minimum:
        warn(
            "x is not a minimiser of nll, so these errors mean little. Pass the x of a successful "
            "minimize, with the same args and bounds.",
            RuntimeWarning,
        )
    return dataclasses.replace(found, stderr=data.layout.assemble(found.stderr, others=False))
