"""The public functions for fitting a model to data."""

from collections.abc import Mapping, Sequence
from typing import Literal, Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from conic_jax._calls import constraints as limits
from conic_jax._calls.constraints import ConstraintsInput
from conic_jax._calls.entry import public
from conic_jax._calls.keywords import CurveFitBatchKeywords, CurveFitKeywords, Jacobian, Loss, Which
from conic_jax._calls.residuals import read_options
from conic_jax._calls.scipy_options import read_fall, read_maxiter
from conic_jax._core.aliases import ArrayInput, Bounds, Key, PyTree, UserCallable, XData
from conic_jax._core.trees import is_concrete
from conic_jax._fit.reading.call import Call, GivenData, GivenLoss, GivenParameters
from conic_jax._fit.reading.parameters import P0
from conic_jax._results.fit import Fit
from conic_jax._results.making import fit_of
from conic_jax._solver.state import Callback


@overload
def curve_fit(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: P0 = None,
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    *,
    full_output: Literal[True],
    **keywords: Unpack[CurveFitKeywords],
) -> tuple: ...
@overload
def curve_fit(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: Mapping[str, ArrayInput],
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    **keywords: Unpack[CurveFitKeywords],
) -> Fit[dict[str, Array]]: ...
@overload
def curve_fit(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: ArrayInput | None = None,
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    **keywords: Unpack[CurveFitKeywords],
) -> Fit[Array]: ...
@public(data=["xdata", "ydata"], start=["p0", "sigma"], renamed={"f": "model"})
def curve_fit(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: P0 = None,
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    *,
    sigma_x: PyTree = None,
    bounds: Bounds = None,
    ties: Mapping[str, UserCallable] | None = None,
    priors: Mapping[str, PyTree] | None = None,
    constraints: ConstraintsInput = None,
    loss: Loss | Literal["poisson"] = "linear",
    f_scale: ArrayLike = 1.0,
    errors: Literal["expected", "observed"] = "expected",
    nan_policy: Literal["raise", "omit"] = "raise",
    starts: ArrayInput | None = None,
    key: Key = None,
    jac: Jacobian = None,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callback | None = None,
    progress: bool = False,
    **scipy_options: object,
) -> Fit | tuple:
    """Fit `ydata ≈ model(xdata, *p)`, with errors, eagerly or under `jit`, `vmap` and `grad`.

    The arguments that `least_squares` has mean the same here. A callback sees the flat parameters.

    Args:
        model: `model(x, a, b, ...)`, written with `jax.numpy`, NumPy or plain Python, or one from
            `conic_jax.models`.
        xdata: An array, several stacked or in a tuple, a dict or a data frame.
        ydata: The values to fit, in the shape that `model` returns. They may be complex.
        p0: The start, one number a parameter. A dict passes them by keyword, and may hold arrays.
            What is left out starts from one, or inside its bounds, or as a ready model guesses.
        sigma: The error of each point, or their covariance matrix.
        absolute_sigma: Whether `sigma` has its true size. Otherwise the errors are scaled to make
            χ² equal to the degrees of freedom.
        sigma_x: The errors of `xdata`, as a number or in its shape. The fit then minimises each
            point's distance from the curve.
        bounds: `(lower, upper)`, each a number, one a parameter, or a dict by name. Equal bounds
            fix a parameter.
        ties: For some names, a function of other parameters by name that gives their value. A tied
            parameter is not fitted. It has a propagated error, and no part in `dof`.
        priors: For some names, `(mean, standard error)`. Each counts as one more point.
        constraints: Their functions take some parameters by name, or all in order. Errors lie in
            the tangent space of the equalities, and each gives back a degree of freedom.
        loss: Also `"poisson"`, which fits counts by their likelihood.
        errors: For counts, whether they come from Fisher's information or the observed Hessian.
        nan_policy: `"omit"` leaves out each point with a NaN in `xdata` or `ydata`.
        starts, key: Keep the best fit from several starts: `p0` and others that fill the bounds,
            so many in all, or `p0` and the rows of an array.
        jac: `jac(x, a, b, ...)`, returning the model's Jacobian, in place of autodiff.
        scipy_options: `maxfev` and `max_nfev` set `maxiter`, `ftol` is the least relative fall in
            χ² that is worth a step, and `full_output` gives SciPy's five values. The options that
            steer SciPy's algorithms, such as `method`, change nothing.
        gtol: As in MINPACK, the fit ends once the cosine between the residuals and any change that
            the parameters can make is below this. None goes on as far as the dtype allows.

    Returns:
        A `Fit`, which unpacks as SciPy's `popt, pcov`.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> fit = cj.curve_fit(decay, [0, 1, 2, 3, 4], [10.2, 5.9, 3.8, 2.1, 1.4])
    >>> [f"{p:.2f} ± {e:.2f}" for p, e in zip(fit.params, fit.stderr)]
    ['10.14 ± 0.15', '0.51 ± 0.01']
    """
    full_output = scipy_options.pop("full_output", False)
    maxiter, fall = read_maxiter(maxiter, scipy_options), read_fall(scipy_options, gtol)
    run = read_options(None, maxiter, history, callback, progress, fall=fall)
    given = Call(
        model=model,
        jac=jac,
        data=GivenData(xdata, ydata, sigma, sigma_x, nan_policy),
        parameters=GivenParameters(p0, bounds, limits.read(constraints), ties, priors),
        measure=GivenLoss(loss, f_scale, absolute_sigma, errors),
        eager=is_concrete((run.limits, starts, key)),
    )
    fit = fit_of(given, False, starts, key, run)
    return fit._in_full() if full_output else fit


@overload
def curve_fit_batch(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: Mapping[str, ArrayInput],
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    **keywords: Unpack[CurveFitBatchKeywords],
) -> Fit[dict[str, Array]]: ...
@overload
def curve_fit_batch(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: ArrayInput | None = None,
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    **keywords: Unpack[CurveFitBatchKeywords],
) -> Fit[Array]: ...
@public(data=["xdata", "ydata"], start=["p0", "sigma"], renamed={"f": "model"})
def curve_fit_batch(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: P0 = None,
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    *,
    sigma_x: PyTree = None,
    bounds: Bounds = None,
    ties: Mapping[str, UserCallable] | None = None,
    priors: Mapping[str, PyTree] | None = None,
    constraints: ConstraintsInput = None,
    loss: Loss | Literal["poisson"] = "linear",
    f_scale: ArrayLike = 1.0,
    errors: Literal["expected", "observed"] = "expected",
    nan_policy: Literal["raise", "omit"] = "raise",
    starts: ArrayInput | None = None,
    key: Key = None,
    jac: Jacobian = None,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callback | None = None,
    progress: bool = False,
    shared: Which = None,
    axis: int | Sequence[int] | None = None,
    **scipy_options: object,
) -> Fit:
    """`curve_fit` for each row of `ydata`, run as `minimize_batch` runs its members.

    The rows share `xdata`, `p0`, `sigma`, `bounds` and `priors`, unless one has an axis over the
    rows in front. Where the shapes allow both readings it is shared, `sigma` only if it is a
    covariance matrix, and an entry of `p0` never. A row with too few points gets a status. Rows of
    unequal length come as lists, in both `xdata` and `ydata`.

    Args:
        shared: The parameters that have one value for all rows, by name or by index. Every row of
            the result carries them, and its errors come from the joint covariance.
        axis: The axis or axes of `ydata` that run over the points. The results take the shape of
            the others, and `p0`, `sigma` and `bounds` may vary over those.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> rows = [[2.1, 3.9, 6.0], [3.0, jnp.nan, 9.0]]
    >>> fits = cj.curve_fit_batch(lambda x, a: a * x, [1, 2, 3], rows, {"a": 1}, nan_policy="omit")
    >>> [round(a, 2) for a in fits.params["a"].tolist()], fits.dof.tolist()
    ([1.99, 3.0], [2, 1])
    """
    maxiter, fall = read_maxiter(maxiter, scipy_options), read_fall(scipy_options, gtol)
    run = read_options(None, maxiter, history, callback, progress, fall)
    given = Call(
        model=model,
        jac=jac,
        data=GivenData(xdata, ydata, sigma, sigma_x, nan_policy, axis),
        parameters=GivenParameters(p0, bounds, limits.read(constraints), ties, priors, shared),
        measure=GivenLoss(loss, f_scale, absolute_sigma, errors),
        eager=is_concrete((run.limits, starts, key)),
    )
    return fit_of(given, True, starts, key, run)
