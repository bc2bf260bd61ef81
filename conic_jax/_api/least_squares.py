"""The public functions for sums of squares."""

import dataclasses
from collections.abc import Mapping
from typing import Unpack, overload

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from conic_jax._calls import arguments, constrained_squares, memory
from conic_jax._calls import constraints as limits
from conic_jax._calls.constraints import ConstraintsInput
from conic_jax._calls.entry import public
from conic_jax._calls.in_axes import first_member, read_members, with_rows
from conic_jax._calls.keywords import (
    Jacobian,
    LeastSquaresBatchKeywords,
    LeastSquaresKeywords,
    Loss,
)
from conic_jax._calls.residual_functions import (
    GivenResiduals,
    by_member,
    flat_start_and_box,
    functions_of,
    read_residuals,
    read_start,
    sparse_jacobian,
    with_arguments,
)
from conic_jax._calls.residuals import (
    flat_residuals,
    read_options,
)
from conic_jax._calls.scipy_options import as_scipy_unpacks, read_callback, read_fall, read_maxiter
from conic_jax._core.aliases import ArrayStart, Bounds, InAxes, PyTree, UserCallable, X
from conic_jax._core.context import is_eager
from conic_jax._core.trees import extract, is_data, without_data
from conic_jax._inputs import narrowing
from conic_jax._inputs.layout import layout_of
from conic_jax._numpy.adapting import Lead, SparseOutput
from conic_jax._numpy.function import Example
from conic_jax._problem.bounds import as_sides
from conic_jax._problem.box import widest
from conic_jax._run.batches.members import Members
from conic_jax._run.squares import batch, single, sparse
from conic_jax._run.squares.confirming import confirm
from conic_jax._run.squares.problem import FitData
from conic_jax._run.squares.result import LeastSquaresResult
from conic_jax._solver.methods import Conic
from conic_jax._solver.state import Callback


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
    jac_sparsity: object = None,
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
            and the flat x. In an eager call that may be one of SciPy's sparse ones.
        kwargs: Keyword arguments of `residuals` and `jac`. The members of a batch share them.
        jac_sparsity: A matrix, sparse or dense, that is not zero wherever J may not be. An eager
            call then takes its steps by a sparse factor, and its result has a sparse `jac`. Under
            a transformation, or with `constraints`, the answer is found without it.
        scipy_options: As in `curve_fit`.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> t = jnp.arange(5.0)
    >>> result = cj.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - 3 * 0.5**t, [1.0, 1.0])
    >>> bool(result.success), [round(v, 3) for v in result.x.tolist()], result.jac.shape
    (True, [3.0, 0.693], (5, 2))
    """
    x0, bounds = read_start(residuals, x0), as_sides(bounds)
    args = arguments.read_args(as_scipy_unpacks(args, residuals, kwargs))
    narrowing.check_tree(args, "args", batch=False)

    def residuals_at(x: PyTree) -> np.ndarray:
        output = with_arguments(residuals, x, (args, kwargs or {}))
        return np.asarray(flat_residuals(output[0] if has_aux else output))

    maxiter = read_maxiter(maxiter, scipy_options)
    callback = read_callback(callback, residuals_at)
    options = read_options(
        gtol, maxiter, history, callback, progress, fall=read_fall(scipy_options)
    )
    given = GivenResiduals(residuals, kwargs, jac, has_aux, loss, f_scale)
    stated = limits.read(constraints)
    layout, inputs = layout_of(x0), (x0, args, bounds, options.limits)
    x, box = flat_start_and_box(
        layout, layout.moving(jax.tree.leaves(x0)), arguments.read_sides(bounds, layout, Conic())
    )
    lead = Lead.HOST if not stated and is_eager(inputs) else Lead.JAX
    is_sparse = jac_sparsity is not None and lead is Lead.HOST and not callable(jac)
    try:
        function, keywords, observed, rho = read_residuals(given, x0, args, box, lead, is_sparse)
    except SparseOutput:
        if lead is not Lead.HOST or not callable(jac):
            raise
        given, is_sparse = given._replace(jac=None), True
        function, keywords, observed, rho = read_residuals(given, x0, args, box, lead, is_sparse)
    shape, pattern = (observed.y.size, layout.size), None
    if jac_sparsity is not None:
        pattern = sparse.read_matrix(jac_sparsity, shape, "jac_sparsity")
    if is_sparse and callable(jac):
        pattern = sparse_jacobian(jac, layout, (args, keywords), shape)
    rest, arrays = without_data((layout, args, keywords))
    functions = functions_of(given, function, rest, rho)
    data = FitData(x, box, arrays, observed, layout)
    if stated:
        statements = limits.statements(stated, Example(x0, args, lambda: widest(box)), hidden=1)
        user = constrained_squares.Stated(statements, x0, args, None, bounds)
        found = constrained_squares.with_residuals(functions, data, user, options)
    elif is_sparse:
        found = sparse.solve(functions, data, options, pattern)
    else:
        found = single.solve(functions, data, options)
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
    labelled, x0, bounds = x0, read_start(residuals, x0), as_sides(bounds)
    args = with_rows(labelled, arguments.read_args(args), in_axes)
    narrowing.check_tree(args, "args", batch=True)
    options = read_options(gtol, maxiter, history, callback, progress)
    given = GivenResiduals(residuals, kwargs, jac, has_aux, loss, f_scale)
    stated = limits.read(constraints)
    read = read_members(x0, args, in_axes, bounds, Conic())
    (leaves, layout), inputs = read.data.x0, (x0, args, bounds, options.limits)
    x, box = flat_start_and_box(layout, leaves, read.data.sides)
    first, *own = first_member((x0, *args), in_axes)
    lead = Lead.EITHER if not stated and read.size and is_eager(inputs) else Lead.JAX
    function, keywords, observed, rho = read_residuals(given, first, tuple(own), box, lead)

    rest, arrays = without_data((layout, extract(args, is_data)[1](read.data.args), keywords))
    # The members' arrays come in the order of x0's moving leaves, its others, and `args`.
    flags = read.mapped[len(leaves) : len(leaves) + len(layout.fixed) + len(read.data.args)]
    axes = [0 if flag else None for flag in flags] + [None] * (len(arrays) - len(flags))
    of_layout = dataclasses.replace(layout, fixed=tuple(axes[: len(layout.fixed)]))
    of_x, of_box = jax.tree.map(lambda v: 0 if v.ndim == 2 else None, (x, box))
    data = FitData(x, box, arrays, observed, layout)
    members = Members.of(
        data, FitData(of_x, of_box, axes, None, of_layout), read.size
    ).varying_alike()
    functions = functions_of(given, function, rest, rho)
    memory.check_results(members, observed.y.size + 6 * layout.size, history)
    if stated:
        statements = limits.statements(
            stated, Example(first, tuple(own), lambda: widest(box)), hidden=1
        )
        user = constrained_squares.Stated(statements, x0, args, in_axes, bounds)
        found = constrained_squares.with_residuals(functions, members, user, options)
    else:
        found = batch.solve(functions, members, options)
    confirm(functions, members, found.outcome.x, found.outcome.status)
    return LeastSquaresResult.of(found, by_member(layout, of_layout, read.size), inputs)
