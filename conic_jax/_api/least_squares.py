"""The public functions for sums of squares."""

import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, Unpack, cast, overload

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._data import narrowing
from .._data.tables import with_text
from .._data.trees import with_plain_arrays
from .._iteration.methods import GaussNewton
from .._iteration.state import Callback, State
from .._numerics.aliases import ArrayStart, Bounds, EitherArray, InAxes, PyTree, UserCallable, X
from .._numerics.trees import extract, is_concrete, is_data
from .._numpy.adapting import Example, UserFunction, adapted
from .._problem import losses
from .._problem.parameters import layout_of
from .._problem.squares import Terms
from .._problem.tracing import pair
from .._solve.postprocessing import Postprocessor
from .._solve.settings import Settings
from .._solve.squares import KeepResiduals, LeastSquaresResult
from . import call
from . import constraints as limits
from .batch import solve_many
from .constraints import ConstraintsInput
from .entry import public
from .keywords import Jacobian, LeastSquaresBatchKeywords, LeastSquaresKeywords, Loss, ScheduleName
from .members import first_member, read_members, with_rows
from .minimize import solve_one
from .residuals import adapted_loss, as_sides, flat_residuals, read_jacobian, read_loss, read_matrix
from .scipy_options import read_callback, read_maxiter


class _Recipe(NamedTuple):
    """It travels as the last of `args`, and so is cached and traced as they are."""

    residuals: UserFunction
    jac: UserFunction | None
    kwargs: dict[str, PyTree]
    has_aux: bool
    loss: str | UserFunction
    f_scale: ArrayLike


def _calling(function: UserCallable, x: PyTree, rest: PyTree) -> PyTree:
    args, kwargs = with_text(rest)
    return function(x, *args, **kwargs)


def _parted(output: PyTree, has_aux: bool) -> tuple[Array, PyTree]:
    aux = None
    if has_aux:
        output, aux = pair(output, "With has_aux=True, residuals must return (residuals, aux)")
    return flat_residuals(output), aux


def _terms(x: PyTree, *arguments: PyTree) -> tuple[Terms, PyTree]:
    recipe = arguments[-1]
    rest = arguments[:-1], recipe.kwargs
    residuals, aux = _parted(recipe.residuals(x, rest), recipe.has_aux)
    terms = losses.squares(residuals, recipe.loss, recipe.f_scale)
    if recipe.jac is not None:
        shape = terms.residuals.size, layout_of(x).size
        terms = replace(terms, jacobian=read_matrix(recipe.jac(x, rest), *shape))
    return terms, aux


def _flat_box(x0: PyTree, bounds: Bounds, members: int | None) -> np.ndarray | None:
    """The widest bounds of any member, if they are known."""
    layout = layout_of(x0)
    sides = call.read_sides(bounds, layout, GaussNewton(), members)
    if sides is None or not is_concrete(sides):
        return None

    def flat(side: list[EitherArray], widest: Callable[..., np.ndarray]) -> np.ndarray:
        pairs = zip(side, layout.slots, strict=True)
        each = ((widest(v, 0) if v.ndim > len(s.shape) else v, s.shape) for v, s in pairs)
        return np.concatenate([np.broadcast_to(v, shape).ravel() for v, shape in each])

    return np.stack([flat(sides.lower, np.min), flat(sides.upper, np.max)]).astype(float)


def _read_recipe(
    residuals: UserCallable,
    x0: PyTree,
    args: tuple,
    kwargs: Mapping[str, PyTree] | None,
    box: Callable[[], np.ndarray | None],
    jac: Jacobian,
    has_aux: bool,
    loss: Loss,
    f_scale: ArrayLike,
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

    rho = adapted_loss(loss, size, layout_of(x0).dtype)
    return _Recipe(
        function, jac and adapted(jac, _calling, example, "jac"), kwargs, has_aux, rho, f_scale
    )


def _read_x0(x0: PyTree) -> PyTree:
    """A tuple of numbers is an array, as in SciPy."""
    if isinstance(x0, State):
        raise TypeError("x0 is a state of minimize. Start from state.params.")
    numeric = type(x0) is tuple and all(isinstance(v, numbers.Real) for v in x0)
    return call.read_x0(list(x0) if numeric else x0)


def squares_settings(
    gtol: ArrayLike | None,
    maxiter: ArrayLike | None,
    history: bool | str,
    postprocessor: Postprocessor | None,
) -> Settings:
    return replace(
        call.read_settings(None, GaussNewton(), gtol, maxiter, True, history),
        postprocessor=postprocessor,
    )


@overload
def least_squares(
    residuals: UserCallable,
    x0: ArrayStart,
    args: PyTree = (),
    **keywords: Unpack[LeastSquaresKeywords],
) -> LeastSquaresResult[Array]: ...
@overload
def least_squares(
    residuals: UserCallable, x0: X, args: PyTree = (), **keywords: Unpack[LeastSquaresKeywords]
) -> LeastSquaresResult[X]: ...
@public(fun="residuals")
def least_squares(
    residuals: UserCallable,
    x0: PyTree,
    args: PyTree = (),
    *,
    bounds: Bounds = None,
    constraints: ConstraintsInput = None,
    loss: Loss = "linear",
    f_scale: ArrayLike = 1.0,
    jac: Jacobian = None,
    has_aux: bool = False,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callback | None = None,
    progress: bool = False,
    kwargs: Mapping[str, PyTree] | None = None,
    **scipy_options: object,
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
    settings, stated = limits.posed(constraints, settings, x0, args, hidden=1)
    inputs = _terms, x0, (*args, recipe, *stated), None, bounds
    return cast(LeastSquaresResult, solve_one(settings, *inputs, read_callback(callback), progress))


@overload
def least_squares_batch(
    residuals: UserCallable,
    x0: ArrayStart,
    args: PyTree = (),
    **keywords: Unpack[LeastSquaresBatchKeywords],
) -> LeastSquaresResult[Array]: ...
@overload
def least_squares_batch(
    residuals: UserCallable, x0: X, args: PyTree = (), **keywords: Unpack[LeastSquaresBatchKeywords]
) -> LeastSquaresResult[X]: ...
@public()
def least_squares_batch(
    residuals: UserCallable,
    x0: PyTree,
    args: PyTree = (),
    *,
    in_axes: InAxes = 0,
    bounds: Bounds = None,
    constraints: ConstraintsInput = None,
    loss: Loss = "linear",
    f_scale: ArrayLike = 1.0,
    jac: Jacobian = None,
    has_aux: bool = False,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callback | None = None,
    progress: bool = False,
    schedule: ScheduleName = "auto",
    lanes: int | None = None,
    kwargs: Mapping[str, PyTree] | None = None,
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
    settings, stated = limits.posed(constraints, settings, first, tuple(own), hidden=1)
    axes = *axes, None, *(None for _ in stated)
    inputs = _terms, x0, (*args, recipe, *stated), axes, None, bounds
    return cast(
        LeastSquaresResult,
        solve_many(settings, *inputs, read_callback(callback), progress, schedule, lanes),
    )
