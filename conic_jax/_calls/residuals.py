"""Reading what only a sum of squares has: its residuals, its loss and its Jacobian."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from conic_jax._core.aliases import Numbers, PyTree, UserCallable
from conic_jax._core.flat import flatten
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_array, is_inexact
from conic_jax._inputs.units import in_units
from conic_jax._lm import losses
from conic_jax._numpy.adapting import adapted, direct
from conic_jax._numpy.direct import Calling, Direct
from conic_jax._numpy.function import Adapted, Example
from conic_jax._run.squares.posing import FitLimits
from conic_jax._run.squares.single import Options
from conic_jax._solver.state import Callback

from . import arguments
from .scipy_options import read_callback


def read_loss(loss: object, f_scale: Any, *others: str) -> Array | float:
    """Check the loss and `f_scale`, and give the latter as data."""
    names = ("linear", *losses.ROBUST, *others)
    if not callable(loss) and (not isinstance(loss, str) or loss not in names):
        raise ValueError(
            f"loss must be a function or one of {', '.join(map(repr, names))}, not {loss!r}."
        )
    f_scale = in_units(f_scale, "f_scale")
    if isinstance(f_scale, jax.core.Tracer) and f_scale.shape == ():
        return f_scale
    is_number = isinstance(f_scale, numbers.Real) or (is_array(f_scale) and f_scale.ndim == 0)
    if not is_number or not 0 < float(f_scale) < np.inf:
        raise ValueError(f"f_scale must be a positive number, not {f_scale!r}.")
    if loss in others and float(f_scale) != 1:
        raise ValueError(f"f_scale has no effect with loss={loss!r}. Choose a robust loss.")
    return float(f_scale)


def read_jacobian(jac: object) -> UserCallable | None:
    if callable(jac):
        return jac
    # Autodiff gives what SciPy's differences estimate.
    if jac is None or (isinstance(jac, str) and jac in ("2-point", "3-point", "cs")):
        return None
    raise ValueError(f"jac must be None or a callable that returns the Jacobian, not {jac!r}.")


def _rho(function: UserCallable, z: Array, _: None) -> ArrayLike:
    return function(z)


def adapted_like(
    model: Adapted, function: UserCallable, calling: Calling, example: Example, name: str | None
) -> Adapted:
    """Adapt a function that goes with a model. It is called as it is if the model is."""
    if isinstance(model, Direct):
        return direct(function, calling, example)
    return adapted(function, calling, example, name)


def adapted_loss(
    loss: str | UserCallable, model: Adapted, size: int, dtype: DTypeLike, name: str | None = "loss"
) -> Adapted | None:
    """Adapt a loss that is a function, which gives ρ, ρ′ and ρ″ for so many values of z."""
    if not callable(loss):
        return None
    return adapted_like(
        model, loss, _rho, Example(np.linspace(0.5, 2, size, dtype=dtype), None), name
    )


def flat_residuals(output: PyTree) -> Numbers:
    """Any pytree of arrays as one real vector."""
    if type(output) is np.ndarray and output.dtype.kind == "f" and output.size:
        return output.ravel()
    leaves = jax.tree.leaves(output)
    xp = library(*leaves)
    arrays = list(map(xp.asarray, leaves))
    kinds = [jnp.finfo(v.dtype).dtype for v in arrays if v.size and is_inexact(v)]
    if not kinds:
        raise TypeError(f"residuals must return floating-point arrays, but it returned {output!r}.")
    return flatten(arrays, max(kinds, key=lambda kind: kind.itemsize))


def read_matrix(jacobian: ArrayLike, m: int, n: int) -> Numbers:
    """What the user's `jac` returned, as a matrix."""
    matrix = library(*jax.tree.leaves(jacobian)).asarray(jacobian)
    if matrix.size != m * n or (matrix.ndim == 2 and matrix.shape != (m, n)):
        raise ValueError(f"jac must return shape {(m, n)}, but it returned {matrix.shape}.")
    return matrix.reshape(m, n)


def read_options(
    gtol: ArrayLike | None,
    maxiter: ArrayLike | None,
    history: bool | str,
    callback: Callback | None,
    progress: bool,
    fall: ArrayLike | None = None,
) -> Options:
    settings = arguments.read_settings(None, "conic", gtol, maxiter, False, history)
    callback = read_callback(callback)
    arguments.check_observers(callback, progress)
    return Options(FitLimits(*settings.limits, fall), history, callback, progress)
