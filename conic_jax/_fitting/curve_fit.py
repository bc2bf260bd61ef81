"""The front doors for fitting a model to data."""

import numbers
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._api import call
from .._api.batch import solve_many
from .._api.least_squares import Jacobian, Loss, squares_settings
from .._api.minimize import solve_one
from .._api.residuals import read_jacobian, read_loss
from .._iteration.methods import GaussNewton
from .._iteration.state import StepInfo
from .._numerics.host import library
from .._numerics.trees import constant
from . import curve, parameters, points, restarts
from .arrays import in_dtype, known
from .assessment import Assess, Assessment
from .curve import Model, Points, Rules
from .fit import Fit


class _Task(NamedTuple):
    """A checked call. `rows` is None for one fit."""

    model: Model
    points: Points
    axes: Points | None
    start: Any
    bounds: tuple[Any, Any] | None
    rows: int | None

    def solve(self, options: dict[str, Any], progress: bool, start: Any) -> Assessment:
        options = dict(options, bounds=self.bounds, progress=progress)
        gtol, maxiter, history = map(options.pop, ("gtol", "maxiter", "history"))
        review = Assess(self.model.rules)
        inputs = squares_settings(gtol, maxiter, history, review), curve.terms, start
        args = self.points, self.model
        if self.rows is None:
            return solve_one(*inputs, args, **options)
        return solve_many(
            *inputs, args, (0 if start.ndim == 2 else None, self.axes, None), **options
        )


def _read_maxiter(maxiter: Any, scipy: dict[str, Any]) -> Any:
    """SciPy's further options. Its choice of method and its tolerances have nothing to add."""
    for name, value in scipy.items():
        if name in ("maxfev", "max_nfev"):
            if maxiter is not None:
                raise TypeError(f"Give only one of maxiter and {name}.")
            maxiter = value or None
        elif name == "method":
            if value not in (None, "lm", "trf", "dogbox"):
                raise ValueError(f"Drop method={value!r}: a fit always takes Gauss-Newton steps.")
        elif name in ("ftol", "xtol"):
            if value is not None and not (isinstance(value, numbers.Real) and float(value) >= 0):
                raise ValueError(f"{name} must be None or a number, zero or more, not {value!r}.")
        else:
            raise TypeError(
                f"A curve fit takes no argument {name!r}. Drop it: the fit scales its parameters, "
                "checks its data and returns all that it knows."
            )
    return maxiter


def _check_count(y: Any, size: int, bounds: Any, batch: bool) -> None:
    """A row of a batch that has too many gaps gets a status instead."""
    free = size if bounds is None else (bounds[0] < bounds[1]).sum(axis=-1)
    given = np.prod(y.shape[1:]) if batch else y.size - library(y).isnan(y).sum()
    few = library(given, free).asarray(given < free)
    if known(few) and not known(~few):
        raise ValueError(
            f"ydata has {int(given)} points, fewer than the {int(np.min(free))} parameters to fit. "
            "Add points, or fix parameters by equal bounds."
        )


def _read(
    function: Any,
    xdata: Any,
    ydata: Any,
    p0: Any,
    sigma: Any,
    absolute_sigma: Any,
    bounds: Any,
    loss: Any,
    f_scale: Any,
    nan_policy: Any,
    jac: Any,
    batch: bool,
) -> _Task:
    if not callable(function):
        raise TypeError(f"model must be callable, not {type(function).__name__}.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}.")
    f_scale = read_loss(loss, f_scale, "poisson")
    if loss == "poisson" and sigma is not None:
        raise ValueError("loss='poisson' takes its errors from the counts. Drop sigma.")
    scaled = not call.read_flag(absolute_sigma, "absolute_sigma") and loss != "poisson"

    x, y = points.read_x(xdata, batch=batch), points.read_y(ydata, batch)
    rows = len(y) if batch else None
    sigma = points.read_sigma(sigma, y, rows)
    names, start = parameters.read_p0(function, p0, rows)
    bounds = parameters.read_bounds(bounds, names, rows)
    start = parameters.default_start(names.size, bounds) if start is None else start
    dtype = np.dtype(np.float32 if y.dtype == start.dtype == np.float32 else jnp.result_type(float))

    rules = Rules(names, loss, nan_policy == "omit", sigma.correlated, scaled)
    model = Model(function, read_jacobian(jac), rules)
    data, axes = points.read_points(model, x, y, sigma, f_scale, dtype, batch)
    _check_count(data.y, names.size, bounds, batch)
    return _Task(model, data, axes if batch else None, in_dtype(start, dtype), bounds, rows)


def _fit(task: _Task, starts: Any, key: Any, progress: bool, **options: Any) -> Fit:
    if starts is None:
        if key is not None:
            raise ValueError("key only draws the starts. Give starts too, or drop key.")
        return Fit._of(task.solve(options, progress, task.start), *task[:3])
    fixed = constant(task)

    def search(start: Any, most: int | None) -> Assessment:
        limit = call.read_limits(None, options["maxiter"], GaussNewton()).maxiter
        limit = limit if most is None else jnp.minimum(limit, most)
        return fixed.solve(options | {"maxiter": limit}, False, start)

    p0 = fixed.start
    p0 = p0 if task.rows is None else library(p0).broadcast_to(p0, (task.rows, p0.shape[-1]))
    start, spent = restarts.best_start(search, p0, task.bounds, starts, key, progress)
    best = task.solve(options, False, start)
    return Fit._of(best._replace(nfev=best.nfev + spent), *task[:3])


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    loss: Loss | Literal["poisson"] = "linear",
    f_scale: ArrayLike = 1.0,
    nan_policy: Literal["raise", "omit"] = "raise",
    starts: Any = None,
    key: Any = None,
    jac: Jacobian = None,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callable[[Any, StepInfo], Any] | None = None,
    progress: bool = False,
    **scipy_options: Any,
) -> Fit:
    """Fit `ydata ≈ model(xdata, *p)`, with errors. Works bare and under `jit`, `vmap` and `grad`.

    The arguments that `least_squares` has mean the same here. A callback sees the flat parameters.

    Args:
        model: `model(x, a, b, ...)`, written with `jax.numpy`.
        xdata: An array, several stacked or in a tuple, a dict or a data frame.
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
        scipy_options: `maxfev` and `max_nfev` set `maxiter`. Any `ftol` or `xtol` is met, and
            each of SciPy's values of `method` gets the same one.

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
    data = xdata, ydata, p0, sigma, absolute_sigma
    task = _read(model, *data, bounds, loss, f_scale, nan_policy, jac, batch=False)
    limits = {"gtol": gtol, "maxiter": _read_maxiter(maxiter, scipy_options)}
    return _fit(task, starts, key, progress, **limits, history=history, callback=callback)


def curve_fit_batch(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    loss: Loss | Literal["poisson"] = "linear",
    f_scale: ArrayLike = 1.0,
    nan_policy: Literal["raise", "omit"] = "raise",
    starts: Any = None,
    key: Any = None,
    jac: Jacobian = None,
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    history: bool | str = False,
    callback: Callable[[Any, StepInfo], Any] | None = None,
    progress: bool = False,
    schedule: Literal["auto", "sequential", "pool", "rounds"] = "auto",
    lanes: int | None = None,
    **scipy_options: Any,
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
    data = xdata, ydata, p0, sigma, absolute_sigma
    task = _read(model, *data, bounds, loss, f_scale, nan_policy, jac, batch=True)
    options = {"gtol": gtol, "maxiter": _read_maxiter(maxiter, scipy_options), "history": history}
    options |= {"callback": callback, "schedule": schedule, "lanes": lanes}
    return _fit(task, starts, key, progress, **options)
