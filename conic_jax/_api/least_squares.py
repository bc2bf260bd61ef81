"""The front doors for sums of squares."""

import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._data import narrowing
from .._data.tables import with_text
from .._data.trees import with_plain_arrays
from .._iteration.methods import GaussNewton
from .._iteration.state import State, StepInfo
from .._numerics.trees import extract, is_concrete, is_data
from .._numpy.adapting import Example, UserFunction, adapted
from .._problem import losses
from .._problem.parameters import layout_of
from .._problem.squares import Terms
from .._problem.tracing import pair
from .._solve.settings import Settings
from .._solve.squares import KeepResiduals, LeastSquaresResult
from . import call
from .batch import solve_many
from .entry import public
from .members import first_member, read_members, with_rows
from .minimize import solve_one
from .residuals import adapted_loss, as_sides, flat_residuals, read_jacobian, read_loss, read_matrix
from .scipy_options import read_callback, read_maxiter

Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[[Any], Any]
Jacobian = None | str | Callable[..., Any]


class _Recipe(NamedTuple):
    """It travels as the last of `args`, and so is cached and traced as they are."""

    residuals: UserFunction
    jac: UserFunction | None
    kwargs: dict[str, Any]
    has_aux: bool
    loss: str | UserFunction
    f_scale: Any


def _calling(function: Callable[..., Any], x: Any, rest: Any) -> Any:
    args, kwargs = with_text(rest)
    return function(x, *args, **kwargs)


def _parted(output: Any, has_aux: bool) -> tuple[Array, Any]:
    aux = None
    if has_aux:
        output, aux = pair(output, "With has_aux=True, residuals must return (residuals, aux)")
    return flat_residuals(output), aux


def _terms(x: Any, *arguments: Any) -> tuple[Terms, Any]:
    recipe = arguments[-1]
    rest = arguments[:-1], recipe.kwargs
    residuals, aux = _parted(recipe.residuals(x, rest), recipe.has_aux)
    terms = losses.squares(residuals, recipe.loss, recipe.f_scale)
    if recipe.jac is not None:
        shape = terms.residuals.size, layout_of(x).size
        terms = replace(terms, jacobian=read_matrix(recipe.jac(x, rest), *shape))
    return terms, aux


def _flat_box(x0: Any, bounds: Any, members: int | None) -> np.ndarray | None:
    """The widest bounds of any member, if they are known."""
    layout = layout_of(x0)
    sides = call.read_sides(bounds, layout, GaussNewton(), members)
    if sides is None or not is_concrete(sides):
        return None

    def flat(side: list[Any], widest: Callable[..., Any]) -> np.ndarray:
        pairs = zip(side, layout.slots, strict=True)
        each = ((widest(v, 0) if v.ndim > len(s.shape) else v, s.shape) for v, s in pairs)
        return np.concatenate([np.broadcast_to(v, shape).ravel() for v, shape in each])

    return np.stack([flat(sides.lower, np.min), flat(sides.upper, np.max)]).astype(float)


def _read_recipe(
    residuals: Any,
    x0: Any,
    args: tuple,
    kwargs: Any,
    box: Callable[[], np.ndarray | None],
    jac: Any,
    has_aux: Any,
    loss: Any,
    f_scale: Any,
) -> _Recipe:
    """`x0` and `args` are those of one member."""
    if not callable(residuals):
        raise TypeError(
            f"residuals must be callable, not {type(residuals).__name__}. The order is "
            "(residuals, x0)."
        )
    if kwargs is not None and not isinstance(kwargs, Mapping):
        raise TypeError(f"kwargs must be a dict, not {type(kwargs).__name__}.")
    has_aux, jac, f_scale = (
        call.read_flag(has_aux, "has_aux"),
        read_jacobian(jac),
        read_loss(loss, f_scale),
    )
    kwargs = with_plain_arrays(dict(kwargs or {}), "kwargs", foreign=False)
    narrowing.check_tree(kwargs, "kwargs", batch=False)
    example = Example(x0, (args, kwargs), box)
    function = adapted(residuals, _calling, example, "residuals")

    def size() -> int:
        arrays, rebuild = extract(example[:2], is_data)
        return jax.eval_shape(lambda v: _parted(function(*rebuild(v)), has_aux)[0], arrays).size

    loss = adapted_loss(loss, size, layout_of(x0).dtype)
    return _Recipe(
        function, jac and adapted(jac, _calling, example, "jac"), kwargs, has_aux, loss, f_scale
    )


def _read_x0(x0: Any) -> Any:
    """A tuple of numbers is an array, as in SciPy."""
    if isinstance(x0, State):
        raise TypeError("x0 is a state of minimize. Start from state.params.")
    numeric = type(x0) is tuple and all(isinstance(v, numbers.Real) for v in x0)
    return call.read_x0(list(x0) if numeric else x0)


def squares_settings(gtol: Any, maxiter: Any, history: Any, postprocessor: Any) -> Settings:
    return replace(
        call.read_settings(None, GaussNewton(), gtol, maxiter, True, history),
        postprocessor=postprocessor,
    )


@public(fun="residuals")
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
    kwargs: Mapping[str, Any] | None = None,
    **scipy_options: Any,
) -> LeastSquaresResult:
    """Minimise ½ Σ f_scale² ρ(r² / f_scale²) over the residuals r, by Gauss-Newton curvature.

    The arguments that `minimize` has mean the same here.

    Args:
        residuals: `residuals(x, *args)`, returning an array of any shape or a pytree of them. A
            complex residual counts as its real and imaginary parts. It may be written with NumPy.
        loss: ρ, as in SciPy. `"linear"` is plain least squares, and the others resist outliers. A
            function takes z = r² and returns ρ, ρ′ and ρ″ as three rows.
        f_scale: The size of residual at which a robust loss sets in.
        jac: None for autodiff, or `jac(x, *args)`, returning the matrix over the flat residuals
            and the flat x.
        kwargs: Keyword arguments of `residuals` and `jac`. The members of a batch share them.
        scipy_options: As in `curve_fit`.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> t = jnp.arange(5.0)
    >>> result = cj.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - 3 * 0.5**t, [1.0, 1.0])
    >>> bool(result.success), [round(v, 3) for v in result.x.tolist()], result.jac.shape
    (True, [3.0, 0.693], (5, 2))
    """
    x0, args, bounds = _read_x0(x0), call.read_args(args), as_sides(bounds)
    narrowing.check_tree(args, "args", batch=False)
    settings = squares_settings(
        gtol, read_maxiter(maxiter, scipy_options), history, KeepResiduals()
    )
    box = functools.partial(_flat_box, x0, bounds, None)
    recipe = _read_recipe(residuals, x0, args, kwargs, box, jac, has_aux, loss, f_scale)
    inputs = _terms, x0, (*args, recipe), None, bounds
    return solve_one(settings, *inputs, read_callback(callback), progress)


@public()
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
    kwargs: Mapping[str, Any] | None = None,
) -> LeastSquaresResult:
    """Many sums of squares. It is to `least_squares` as `minimize_batch` is to `minimize`.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> squares = jnp.array([4.0, 9.0])
    >>> results = cj.least_squares_batch(lambda x, p: x**2 - p, 1.0, squares, in_axes=(None, 0))
    >>> [round(v, 3) for v in results.x.tolist()]
    [2.0, 3.0]
    """
    x0, bounds = _read_x0(x0), as_sides(bounds)
    args = with_rows(x0, call.read_args(args), in_axes)
    narrowing.check_tree(args, "args", batch=True)
    # Read before the recipe joins args, so that an error in in_axes counts only the user's.
    size = read_members(x0, args, in_axes, None, GaussNewton()).size
    first, *own = first_member((x0, *args), in_axes)
    box = functools.partial(_flat_box, first, bounds, size)
    recipe = _read_recipe(residuals, first, tuple(own), kwargs, box, jac, has_aux, loss, f_scale)
    axes = in_axes if isinstance(in_axes, tuple | list) else (in_axes,) * (1 + len(args))
    settings = squares_settings(gtol, maxiter, history, KeepResiduals())
    inputs = _terms, x0, (*args, recipe), (*axes, None), None, bounds
    return solve_many(settings, *inputs, read_callback(callback), progress, schedule, lanes)
