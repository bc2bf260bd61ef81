"""Reading what only a sum of squares has: its residuals, its loss and its Jacobian."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._data.units import in_units
from .._iteration.state import Callback
from .._lm import losses
from .._numerics.aliases import Bounds, Numbers, PyTree, UserCallable
from .._numerics.host import library
from .._numerics.trees import is_array
from .._numpy.adapting import adapted, direct
from .._numpy.direct import Calling, Direct
from .._numpy.function import Adapted, Example
from .._squares.posing import Limits
from .._squares.solving import Options
from . import call
from .scipy_options import read_callback


def read_loss(loss: object, f_scale: Any, *others: str) -> Array | float:
    """Check both, and give `f_scale` as data."""
    names = ("linear", *losses.ROBUST, *others)
    if not callable(loss) and (not isinstance(loss, str) or loss not in names):
        raise ValueError(
            f"loss must be a function or one of {', '.join(map(repr, names))}, not {loss!r}."
        )
    f_scale = in_units(f_scale, "f_scale")
    if isinstance(f_scale, jax.core.Tracer) and f_scale.shape == ():
        return f_scale
    if f_scale is None or not _is_scalar(f_scale) or not 0 < float(f_scale) < np.inf:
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


def _is_scalar(item: object) -> bool:
    return item is None or isinstance(item, numbers.Real) or (is_array(item) and item.ndim == 0)


def as_sides(bounds: Any) -> Bounds:
    """SciPy's fitters take (lower, upper), so here a pair of pairs has one meaning."""
    if type(bounds) not in (tuple, list) or len(bounds) != 2:
        return bounds
    return tuple(
        list(side) if type(side) is tuple and all(map(_is_scalar, side)) else side
        for side in bounds
    )


def _rho(function: UserCallable, z: Array, _: None) -> ArrayLike:
    return function(z)


def adapted_like(
    model: Adapted, function: UserCallable, calling: Calling, example: Example, name: str | None
) -> Adapted:
    """A function that goes with a model, and so is called as it is if the model is."""
    if isinstance(model, Direct):
        return direct(function, calling, example)
    return adapted(function, calling, example, name)


def adapted_loss(
    loss: str | UserCallable, model: Adapted, size: int, dtype: DTypeLike, name: str | None = "loss"
) -> Adapted | None:
    """A loss that is a function gives ρ, ρ′ and ρ″ for so many values of z, as in SciPy."""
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
    leaves = [xp.ravel(xp.asarray(leaf)) for leaf in leaves]
    parts = [part for v in leaves for part in ((v.real, v.imag) if xp.iscomplexobj(v) else (v,))]
    kinds = [v.dtype for v in parts if v.size and jnp.issubdtype(v.dtype, jnp.floating)]
    if not kinds:
        raise TypeError(f"residuals must return floating-point arrays, but it returned {output!r}.")
    widest = max(kinds, key=lambda kind: kind.itemsize)
    return xp.concatenate([v.astype(widest) for v in parts])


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
    settings, callback = (
        call.read_settings(None, "conic", gtol, maxiter, False, history),
        read_callback(callback),
    )
    call.check_observers(callback, progress)
    return Options(Limits(*settings.limits, fall), history, callback, progress)
