"""SciPy's further options for its fitters. Most steer algorithms that are not used here."""

import inspect
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from .._iteration.state import Callback, StepInfo
from .._numerics.aliases import PyTree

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


class UnknownOption(TypeError, ValueError):
    """SciPy raises either, by the option."""


def read_callback(callback: Any) -> Callback | None:
    """SciPy's callbacks take one argument, whose name says what it is."""
    try:
        signature = inspect.signature(callback)
        signature.bind(None)
    except (TypeError, ValueError):
        return callback
    try:
        signature.bind(None, None)
    except TypeError:
        return _with_one_argument(callback, list(signature.parameters) == ["intermediate_result"])
    return callback


def _with_one_argument(
    callback: Callable[[PyTree], object], wants_result: bool
) -> Callable[..., None]:
    def heard(x: PyTree, info: StepInfo) -> None:
        result = types.SimpleNamespace(x=x, cost=info.f, nit=int(info.nit))
        callback(result if wants_result else x)

    return heard


def covariance_warning() -> type[Warning]:
    """SciPy's own, so that a script's filters still apply."""
    try:
        from scipy.optimize import OptimizeWarning
    except ImportError:
        return UserWarning
    return OptimizeWarning
