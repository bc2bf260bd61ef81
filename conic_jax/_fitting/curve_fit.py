"""The public functions for fitting a model to data."""

from collections.abc import Mapping
from typing import Literal, Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from .._api.entry import public
from .._api.keywords import CurveFitBatchKeywords, CurveFitKeywords, Jacobian, Loss, ScheduleName
from .._api.scipy_options import check_tolerance, read_callback, read_maxiter
from .._iteration.state import Callback
from .._numerics.aliases import ArrayInput, Bounds, Key, UserCallable, XData
from .posing.units import with_units
from .reading.call import Call, read
from .reading.parameters import P0
from .results.fit import Fit
from .solving.restarts import solve_from_starts
from .solving.run import RunOptions, solve


def _fit(given: Call, batch: bool, starts: ArrayInput | None, key: Key, run: RunOptions) -> Fit:
    if starts is None and key is not None:
        raise ValueError("key only draws the starts. Give starts too, or drop key.")
    observed = run.callback is not None or (run.progress is True and not batch)
    task = with_units(read(given, batch), observed)
    if starts is None:
        estimate = solve(task, task.start, run)
    else:
        estimate = solve_from_starts(task, starts, key, run)
    return Fit._of(estimate, task)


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
@public(f="model")
def curve_fit(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: P0 = None,
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    *,
    bounds: Bounds = None,
    loss: Loss | Literal["poisson"] = "linear",
    f_scale: ArrayLike = 1.0,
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
        model: `model(x, a, b, ...)`, written with `jax.numpy`, NumPy or plain Python.
        xdata: An array, several stacked or in a tuple, a dict or a data frame.
        ydata: The values to fit, in the shape that `model` returns.
        p0: The start, one number a parameter. A dict passes them by keyword, and may hold arrays.
            None starts from ones, or inside the bounds.
        sigma: The error of each point, or their covariance matrix.
        absolute_sigma: Whether `sigma` has its true size. Otherwise the errors are scaled to make
            χ² equal to the degrees of freedom.
        bounds: `(lower, upper)`, each a number, one a parameter, or a dict by name. Equal bounds
            fix a parameter.
        loss: Also `"poisson"`, which fits counts by their likelihood.
        nan_policy: `"omit"` leaves out each point with a NaN in `xdata` or `ydata`.
        starts, key: Keep the best fit from several starts: `p0` and others that fill the bounds,
            so many in all, or `p0` and the rows of an array.
        jac: `jac(x, a, b, ...)`, returning the model's Jacobian, in place of autodiff.
        scipy_options: `maxfev` and `max_nfev` set `maxiter`, and `full_output` gives SciPy's five
            values. The options that steer SciPy's algorithms, such as `method`, change nothing.
        gtol: Like `ftol` and `xtol` it is met whatever the units, for a fit always goes on as far
            as its dtype allows.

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
    check_tolerance(gtol, "gtol")
    full_output = scipy_options.pop("full_output", False)
    given = Call(
        model, xdata, ydata, p0, sigma, absolute_sigma, bounds, loss, f_scale, nan_policy, jac
    )
    run = RunOptions(
        read_maxiter(maxiter, scipy_options), history, read_callback(callback), progress
    )
    fit = _fit(given, False, starts, key, run)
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
@public(f="model")
def curve_fit_batch(
    model: UserCallable,
    xdata: XData,
    ydata: ArrayInput,
    p0: P0 = None,
    sigma: ArrayInput | None = None,
    absolute_sigma: bool = False,
    *,
    bounds: Bounds = None,
    loss: Loss | Literal["poisson"] = "linear",
    f_scale: ArrayLike = 1.0,
    nan_policy: Literal["raise", "omit"] = "raise",
    starts: ArrayInput | None = None,
    key: Key = None,
    jac: Jacobian = None,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callback | None = None,
    progress: bool = False,
    schedule: ScheduleName = "auto",
    lanes: int | None = None,
    **scipy_options: object,
) -> Fit:
    """`curve_fit` for each row of `ydata`, run as `minimize_batch` runs its members.

    The rows share `xdata`, `p0`, `sigma` and `bounds`, unless one has an axis over the rows in
    front. Where the shapes allow both readings it is shared, `sigma` only if it is a covariance
    matrix, and an entry of `p0` never. A row with too few points gets a status.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> rows = [[2.1, 3.9, 6.0], [3.0, jnp.nan, 9.0]]
    >>> fits = cj.curve_fit_batch(lambda x, a: a * x, [1, 2, 3], rows, {"a": 1}, nan_policy="omit")
    >>> [round(a, 2) for a in fits.params["a"].tolist()], fits.dof.tolist()
    ([1.99, 3.0], [2, 1])
    """
    check_tolerance(gtol, "gtol")
    given = Call(
        model, xdata, ydata, p0, sigma, absolute_sigma, bounds, loss, f_scale, nan_policy, jac
    )
    maxiter = read_maxiter(maxiter, scipy_options)
    run = RunOptions(maxiter, history, read_callback(callback), progress, schedule, lanes)
    return _fit(given, True, starts, key, run)
