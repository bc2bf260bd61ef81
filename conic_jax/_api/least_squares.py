"""The public functions for sums of squares."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import NamedTuple, Unpack, overload

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from conic_jax._numerics.trees import without_data
from conic_jax._problem.bounds import as_sides

from .._batch.members import Members
from .._data import narrowing
from .._data.tables import with_text
from .._data.trees import with_plain_arrays
from .._iteration.methods import Conic
from .._iteration.state import Callback, State
from .._numerics.aliases import ArrayStart, Bounds, InAxes, Numbers, PyTree, UserCallable, X
from .._numerics.context import is_eager
from .._numerics.host import library, unless_placed
from .._numerics.trees import extract, is_concrete, is_data, record, static
from .._numpy.adapting import Lead, adapted
from .._numpy.direct import Direct
from .._numpy.function import Adapted, Example
from .._problem.box import Box, widest
from .._problem.parameters import Layout, layout_of
from .._problem.tracing import pair
from .._solve.staging import traced
from .._squares import many, solving
from .._squares.called import LARGE
from .._squares.confirming import confirm
from .._squares.posing import Functions
from .._squares.problem import Data, Observed
from .._squares.result import LeastSquaresResult
from . import call, constrained_squares, memory
from . import constraints as limits
from .constraints import ConstraintsInput
from .entry import public
from .keywords import Jacobian, LeastSquaresBatchKeywords, LeastSquaresKeywords, Loss
from .members import first_member, read_members, with_rows
from .residuals import (
    adapted_like,
    adapted_loss,
    flat_residuals,
    read_jacobian,
    read_loss,
    read_matrix,
    read_options,
)
from .scipy_options import as_scipy_unpacks, read_callback, read_fall, read_maxiter


def _calling(function: UserCallable, x: PyTree, rest: PyTree) -> PyTree:
    args, kwargs = with_text(rest) if any(map(len, rest)) else rest
    return function(x, *args, **kwargs)


@record
class _Residuals:
    """The user's functions of the flat x. Their `rest` is the layout, `args` and `kwargs`."""

    function: Adapted
    jac: Adapted | None
    has_aux: bool = static()

    @property
    def direct(self) -> Direct | None:
        return self.function if isinstance(self.function, Direct) else None

    def _called(self, function: Adapted, x: Numbers, rest: tuple[Layout, tuple, dict]) -> PyTree:
        layout = rest[0]
        if self.direct is None:
            return function(layout.unflatten(x), rest[1:])
        leaves = (
            [x.copy()] if layout.is_flat else [v.copy()[()] for v in layout.split(x, cast=False)]
        )
        return function(layout.assemble(leaves), rest[1:])

    def values(self, x: Numbers, rest: tuple[Layout, tuple, dict]) -> tuple[Numbers, PyTree]:
        output, aux = self._called(self.function, x, rest), None
        if self.has_aux:
            output, aux = pair(output, "With has_aux=True, residuals must return (residuals, aux)")
        return flat_residuals(output), aux

    def jacobian(self, x: Numbers, rest: tuple[Layout, tuple, dict], size: int) -> Numbers:
        return self.jac and read_matrix(self._called(self.jac, x, rest), size, x.size)


class _Call(NamedTuple):
    """The user's arguments that state the sum, but for x0, `args` and the bounds."""

    residuals: UserCallable
    kwargs: Mapping[str, PyTree] | None
    jac: Jacobian
    has_aux: bool
    loss: Loss
    f_scale: ArrayLike


def _count(residuals: _Residuals, x: Array, rest: PyTree) -> int:
    return residuals.values(x, rest)[0].size


def _size(residuals: _Residuals, example: Example) -> int:
    """The number of residuals."""
    if (function := residuals.direct) is not None:
        output = function.form.split(np.zeros(function.form.size), cast=False)
        if residuals.has_aux:
            output = pair(output, "With has_aux=True, residuals must return (residuals, aux)")[0]
        return flat_residuals(output).size
    layout = layout_of(example.params)
    x = np.zeros(layout.size, layout.dtype)
    return traced(_count, residuals, x, (layout, *example.rest))


def _read(
    given: _Call, first: PyTree, args: tuple, box: Box | None, lead: Lead
) -> tuple[_Residuals, dict, Observed, Adapted | None]:
    """The functions, their `kwargs`, the data and the loss. `first` and `args` are one member's."""
    if given.kwargs is not None and not isinstance(given.kwargs, Mapping):
        raise TypeError(f"kwargs must be a dict, not {type(given.kwargs).__name__}.")
    has_aux, jac = call.read_flag(given.has_aux, "has_aux"), read_jacobian(given.jac)
    f_scale, layout = read_loss(given.loss, given.f_scale), layout_of(first)
    kwargs = with_plain_arrays(dict(given.kwargs or {}), "kwargs", foreign=False)
    narrowing.check_tree(kwargs, "kwargs", batch=False)
    example = Example(first, (args, kwargs), functools.partial(widest, box))
    lead = lead if is_concrete((kwargs, f_scale)) else Lead.JAX
    function = adapted(
        given.residuals, _calling, example, "residuals", lead, compared=lead is Lead.JAX
    )
    residuals = _Residuals(function, None, has_aux)
    size = _size(residuals, example)
    if lead is Lead.HOST and residuals.direct is not None and size * layout.size >= LARGE:
        return _read(given, first, args, box, Lead.EITHER)
    residuals = dataclasses.replace(
        residuals, jac=jac and adapted_like(function, jac, _calling, example, "jac")
    )
    one = np.ones((), layout.dtype)
    observed = Observed(
        np.zeros(size, layout.dtype),
        None,
        None,
        library(f_scale).asarray(f_scale, layout.dtype),
        one,
    )
    return residuals, kwargs, observed, adapted_loss(given.loss, function, size, layout.dtype)


def _functions(given: _Call, residuals: _Residuals, rest: PyTree, rho: Adapted | None) -> Functions:
    loss = given.loss if isinstance(given.loss, str) else "robust"
    return Functions(
        residuals,
        rest,
        rho,
        loss=loss,
        curve=(),
        gaps=False,
        scaled=True,
        supplied=residuals.jac is not None,
        is_fit=False,
    )


def _read_x0(residuals: UserCallable, x0: PyTree) -> PyTree:
    """A tuple of numbers is an array, as in SciPy."""
    if not callable(residuals):
        raise TypeError(
            f"residuals must be callable, not {type(residuals).__name__}. The order is "
            "(residuals, x0)."
        )
    if isinstance(x0, State):
        raise TypeError("x0 is a state of minimize. Start from state.params.")
    numeric = type(x0) is tuple and all(isinstance(v, numbers.Real) for v in x0)
    return call.read_x0(list(x0) if numeric else x0)


def _flat(layout: Layout, leaves: list[Numbers], sides: PyTree) -> tuple[Numbers, Box | None]:
    """The start and bounds. They stay NumPy's if they can, so that nothing is compiled for them."""
    leaves, sides = jax.tree.map(unless_placed, (leaves, sides))
    typed = (
        jax.sharding.get_abstract_mesh().explicit_axes and leaves[0].shape == layout.slots[0].shape
    )
    x = layout.join(leaves) if typed else layout.join_rows(leaves)
    return x, sides and sides.box(layout, by_row=True)


def _by_member(layout: Layout, axes: Layout, size: int) -> Layout:
    """With an axis over the members on each array that it carries."""
    pairs = zip(layout.fixed, axes.fixed, strict=True)
    fixed = (v if axis == 0 else library(v).broadcast_to(v, (size, *v.shape)) for v, axis in pairs)
    return dataclasses.replace(layout, fixed=tuple(fixed))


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
@public(data=["args", "kwargs"], start=["x0"], renamed={"fun": "residuals"})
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
    x0, bounds = _read_x0(residuals, x0), as_sides(bounds)
    args = call.read_args(as_scipy_unpacks(args, residuals, kwargs))
    narrowing.check_tree(args, "args", batch=False)

    def residuals_at(x: PyTree) -> np.ndarray:
        output = _calling(residuals, x, (args, kwargs or {}))
        return np.asarray(flat_residuals(output[0] if has_aux else output))

    maxiter, callback = read_maxiter(maxiter, scipy_options), read_callback(callback, residuals_at)
    options = read_options(
        gtol, maxiter, history, callback, progress, fall=read_fall(scipy_options)
    )
    given, stated = _Call(residuals, kwargs, jac, has_aux, loss, f_scale), limits.read(constraints)
    layout, inputs = layout_of(x0), (x0, args, bounds, options.limits)
    x, box = _flat(
        layout, layout.moving(jax.tree.leaves(x0)), call.read_sides(bounds, layout, Conic())
    )
    lead = Lead.HOST if not stated and is_eager(inputs) else Lead.JAX
    function, keywords, observed, rho = _read(given, x0, args, box, lead)
    rest, arrays = without_data((layout, args, keywords))
    functions, data = _functions(given, function, rest, rho), Data(x, box, arrays, observed, layout)
    if stated:
        statements = limits.statements(stated, Example(x0, args, lambda: widest(box)), hidden=1)
        user = constrained_squares.Stated(statements, x0, args, None, bounds)
        found = constrained_squares.with_residuals(functions, data, user, options)
    else:
        found = solving.solve(functions, data, options)
    confirm(functions, data, found.outcome.x, found.outcome.status)
    return LeastSquaresResult.of(found, layout, inputs)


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
@public(data=["args", "kwargs"], start=["x0"])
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
    x0, bounds = _read_x0(residuals, x0), as_sides(bounds)
    args = with_rows(x0, call.read_args(args), in_axes)
    narrowing.check_tree(args, "args", batch=True)
    options = read_options(gtol, maxiter, history, callback, progress)
    given, stated = _Call(residuals, kwargs, jac, has_aux, loss, f_scale), limits.read(constraints)
    read = read_members(x0, args, in_axes, bounds, Conic())
    (leaves, layout), inputs = read.data.x0, (x0, args, bounds, options.limits)
    x, box = _flat(layout, leaves, read.data.sides)
    first, *own = first_member((x0, *args), in_axes)
    lead = Lead.EITHER if not stated and read.size and is_eager(inputs) else Lead.JAX
    function, keywords, observed, rho = _read(given, first, tuple(own), box, lead)

    rest, arrays = without_data((layout, extract(args, is_data)[1](read.data.args), keywords))
    # The members' arrays come in the order of x0's moving leaves, its others, and `args`.
    flags = read.mapped[len(leaves) : len(leaves) + len(layout.fixed) + len(read.data.args)]
    axes = [0 if flag else None for flag in flags] + [None] * (len(arrays) - len(flags))
    of_layout = dataclasses.replace(layout, fixed=tuple(axes[: len(layout.fixed)]))
    of_x, of_box = jax.tree.map(lambda v: 0 if v.ndim == 2 else None, (x, box))
    data = Data(x, box, arrays, observed, layout)
    members = Members.of(data, Data(of_x, of_box, axes, None, of_layout), read.size).varying_alike()
    functions = _functions(given, function, rest, rho)
    memory.check_results(members, observed.y.size + 6 * layout.size, history)
    if stated:
        statements = limits.statements(
            stated, Example(first, tuple(own), lambda: widest(box)), hidden=1
        )
        user = constrained_squares.Stated(statements, x0, args, in_axes, bounds)
        found = constrained_squares.with_residuals(functions, members, user, options)
    else:
        found = many.solve(functions, members, options)
    confirm(functions, members, found.outcome.x, found.outcome.status)
    return LeastSquaresResult.of(found, _by_member(layout, of_layout, read.size), inputs)
