"""The front doors for sums of squares."""

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from jax.typing import ArrayLike

from .._iteration.methods import GaussNewton
from .._iteration.state import State, StepInfo
from .._problem import losses
from .._problem.parameters import layout_of
from .._problem.squares import Terms
from .._problem.tracing import pair
from .._solve.settings import Settings
from .._solve.squares import LeastSquaresResult, Linearise
from . import call, narrowing
from .batch import solve_many
from .members import read_members
from .minimize import solve_one
from .residuals import as_sides, flat_residuals, needing_jax, read_jacobian, read_loss, read_matrix

Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"]
Jacobian = None | str | Callable[..., Any]


class _Recipe(NamedTuple):
    """It travels as the last of `args`, and so is cached and traced as they are."""

    residuals: Callable[..., Any]
    jac: Callable[..., Any] | None
    has_aux: bool
    loss: str
    f_scale: Any


def _terms(x: Any, *arguments: Any) -> tuple[Terms, Any]:
    args, recipe = arguments[:-1], arguments[-1]
    with needing_jax("residuals"):
        output, aux = recipe.residuals(x, *args), None
    if recipe.has_aux:
        output, aux = pair(output, "With has_aux=True, residuals must return (residuals, aux)")
    terms = losses.squares(flat_residuals(output), recipe.loss, recipe.f_scale)
    if recipe.jac is not None:
        shape = terms.residuals.size, layout_of(x).size
        terms = replace(terms, jacobian=read_matrix(recipe.jac(x, *args), *shape))
    return terms, aux


def _read_recipe(residuals: Any, jac: Any, has_aux: Any, loss: Any, f_scale: Any) -> _Recipe:
    if not callable(residuals):
        raise TypeError(
            f"residuals must be callable, not {type(residuals).__name__}. The order is "
            "(residuals, x0)."
        )
    has_aux = call.read_flag(has_aux, "has_aux")
    return _Recipe(residuals, read_jacobian(jac), has_aux, loss, read_loss(loss, f_scale))


def _read_x0(x0: Any) -> Any:
    """A tuple of numbers is an array, as in SciPy."""
    if isinstance(x0, State):
        raise TypeError("x0 is a state of minimize. Start from state.params.")
    return list(x0) if type(x0) is tuple and all(isinstance(v, numbers.Real) for v in x0) else x0


def squares_settings(gtol: Any, maxiter: Any, history: Any, review: Any) -> Settings:
    return replace(
        call.read_settings(None, GaussNewton(), gtol, maxiter, True, history), review=review
    )


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    loss: Loss = "linear",
    f_scale: ArrayLike = 1.0,
    jac: Jacobian = None,
    has_aux: bool = False,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callable[[Any, StepInfo], Any] | None = None,
    progress: bool = False,
) -> LeastSquaresResult:
    """Minimise ½ Σ f_scale² ρ(r² / f_scale²) over the residuals r, by Gauss-Newton curvature.

    The arguments that `minimize` has mean the same here.

    Args:
        residuals: `residuals(x, *args)`, returning an array of any shape or a pytree of them. A
            complex residual counts as its real and imaginary parts.
        loss: ρ, as in SciPy. `"linear"` is plain least squares, and the others resist outliers.
        f_scale: The size of residual at which a robust loss sets in.
        jac: None for autodiff, or `jac(x, *args)`, returning the matrix over the flat residuals
            and the flat x.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> t = jnp.arange(5.0)
    >>> result = cj.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - 3 * 0.5**t, [1.0, 1.0])
    >>> bool(result.success), [round(v, 3) for v in result.x.tolist()], result.jac.shape
    (True, [3.0, 0.693], (5, 2))
    """
    args, recipe = call.read_args(args), _read_recipe(residuals, jac, has_aux, loss, f_scale)
    narrowing.check_args(args, batch=False)
    settings = squares_settings(gtol, maxiter, history, Linearise())
    inputs = _terms, _read_x0(x0), (*args, recipe)
    return solve_one(
        settings, *inputs, bounds=as_sides(bounds), callback=callback, progress=progress
    )


def least_squares_batch(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    bounds: Any = None,
    loss: Loss = "linear",
    f_scale: ArrayLike = 1.0,
    jac: Jacobian = None,
    has_aux: bool = False,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callable[[Any, StepInfo], Any] | None = None,
    progress: bool = False,
    schedule: Literal["auto", "sequential", "pool", "rounds"] = "auto",
    lanes: int | None = None,
) -> LeastSquaresResult:
    """Many sums of squares. It is to `least_squares` as `minimize_batch` is to `minimize`.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> squares = jnp.array([4.0, 9.0])
    >>> results = cj.least_squares_batch(lambda x, p: x**2 - p, 1.0, squares, in_axes=(None, 0))
    >>> [round(v, 3) for v in results.x.tolist()]
    [2.0, 3.0]
    """
    args, recipe = call.read_args(args), _read_recipe(residuals, jac, has_aux, loss, f_scale)
    narrowing.check_args(args, batch=True)
    x0 = _read_x0(x0)
    # Read before the recipe joins args, so that an error in in_axes counts only the user's.
    read_members(x0, args, in_axes, None, GaussNewton())
    axes = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * (1 + len(args))
    settings = squares_settings(gtol, maxiter, history, Linearise())
    inputs = _terms, x0, (*args, recipe), (*axes, None), None, as_sides(bounds)
    return solve_many(settings, *inputs, callback, progress, schedule, lanes)
