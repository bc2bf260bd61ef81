"""SciPy's further options for its fitters. Most steer algorithms that are not used here."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.libraries import library
from conic_jax._solver.state import Callback, StepInfo

# These choose how SciPy scales, differences and solves its steps. None of them moves the answer.
_HINTS = frozenset(
    "x_scale diag factor diff_step epsfcn tr_solver tr_options jac_sparsity workers".split()  # noqa: SIM905
)


def check_tolerance(value: object, name: str) -> None:
    if isinstance(value, jax.core.Tracer) or value is None:
        return
    number = np.asarray(value)
    if number.shape != () or number.dtype.kind not in "fiu" or not number >= 0:
        raise ValueError(f"{name} must be None or a number, zero or more, not {value!r}.")


def read_maxiter(maxiter: ArrayLike | None, options: dict[str, Any]) -> ArrayLike | None:
    """Check the options, and give the limit that they or `maxiter` set."""
    for name, value in options.items():
        if name in ("maxfev", "max_nfev"):
            if maxiter is not None and value:
                raise TypeError(f"Give only one of maxiter and {name}.")
            maxiter = value or maxiter
        elif name == "method":
            if value not in (None, "lm", "trf", "dogbox"):
                raise ValueError(f"Drop method={value!r}: a fit always takes Gauss-Newton steps.")
        elif name in ("ftol", "xtol"):
            check_tolerance(value, name)
        elif name == "verbose":
            if value:
                raise ValueError("Drop verbose. Pass progress=True, or print the result.")
        elif name in ("xerr", "x_err", "sx", "yerr", "y_err", "sy"):
            raise UnknownOption(
                f"A fit takes no argument {name!r}. In curve_fit, pass the errors of x as sigma_x, "
                "and those of y as sigma."
            )
        elif name in ("shared", "axis"):
            raise UnknownOption(f"Only curve_fit_batch takes the argument {name!r}. Drop it.")
        elif name != "check_finite" and name not in _HINTS:
            raise UnknownOption(
                f"A fit takes no argument {name!r}. Drop it. To give a model further arguments, "
                "use functools.partial."
            )
    return maxiter


def read_fall(options: dict[str, Any], cosine: Any = None) -> Any:
    """The fraction of the cost below which a step is not worth taking, if SciPy's options set one.

    That is `ftol`, or the square of the `cosine` between the residuals and the columns of J, which
    is MINPACK's `gtol`. A step that is too short for `xtol` promises nothing at all.
    """
    check_tolerance(cosine, "gtol")
    ftol = options.get("ftol")
    if ftol is None and cosine is None and options.get("xtol") is None:
        return None
    falls = 0.0 if ftol is None else ftol, 0.0 if cosine is None else cosine**2
    return library(*falls).maximum(*falls)


def _is_sized(args: Any) -> bool:
    return np.iterable(args) and hasattr(args, "__len__")


def as_scipy_unpacks(args: Any, function: UserCallable, kwargs: Any = None) -> PyTree:
    """Unpack a list or an array as SciPy does, if the function cannot take it as one argument."""
    if type(args) is tuple or isinstance(args, Mapping) or not _is_sized(args):
        return args
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return args

    def takes(count: int) -> bool:
        try:
            signature.bind(*[None] * (1 + count), **(kwargs or {}))
        except TypeError:
            return False
        return True

    return tuple(args) if not takes(1) and takes(len(args)) else args


class UnknownOption(TypeError, ValueError):
    """An option that we do not take. SciPy raises either error, depending on the option."""


def read_callback(
    callback: Any, residuals: Callable[[PyTree], np.ndarray] | None = None
) -> Callback | None:
    """Wrap a callback of SciPy's, whose one argument says by its name what it wants."""
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):
        return callback
    if list(signature.parameters) == ["intermediate_result"]:
        return functools.partial(_with_result, callback, residuals)
    try:
        signature.bind(None, None)
    except TypeError:
        return functools.partial(_with_x, callback)
    return callback


def _with_x(callback: Callable[[PyTree], object], x: PyTree, info: StepInfo) -> None:
    callback(x)


def _with_result(
    callback: Callable[..., object],
    residuals: Callable[[PyTree], np.ndarray] | None,
    x: PyTree,
    info: StepInfo,
) -> None:
    from scipy.optimize import OptimizeResult  # It takes long to import.

    result = OptimizeResult(x=x, cost=info.f, nit=int(info.nit), nfev=int(info.nit) + 1)
    if residuals is not None:
        result.fun = residuals(x)
    callback(intermediate_result=result)


def covariance_warning() -> type[Warning]:
    """The class of SciPy's own warning, so that a script's filters still apply."""
    from scipy.optimize import OptimizeWarning

    return OptimizeWarning
