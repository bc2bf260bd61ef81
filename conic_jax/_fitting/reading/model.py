"""A fit's model, data and options, in the one form that the later parts take."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._api.residuals import read_matrix
from ..._numerics.aliases import XData
from ..._numpy.adapting import UserFunction
from .parameters import Parameters


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FitOptions:
    """The settings of a fit. If `scaled`, the scatter of the data sets the size of the errors.

    `shared` has the places of the parameters that the rows have in common.
    """

    parameters: Parameters
    loss: str
    omit: bool
    correlated: bool
    scaled: bool
    is_complex: bool = False
    shared: tuple[int, ...] = ()
    constrained: bool = False


class Points(NamedTuple):
    """The data of one fit. For `correlated` ones, `sigma` is the matrix that whitens them.

    The solver sees the whitened residuals as multiples of `unit`, if there is one. `sigma_x` has
    the errors of some arrays of x, by their place among its leaves.
    """

    y: Any
    sigma: Any
    x: XData
    f_scale: Any
    unit: Any = None
    sigma_x: Any = None


def variable_axis(shape: tuple[int, ...], curve: tuple[int, ...]) -> int | None:
    """Of an array of x with several variables for each point, the axis over those."""
    return 0 if shape[1:] == curve else -1 if shape[:-1] == curve else None


class Model(NamedTuple):
    function: UserFunction
    jac: UserFunction | None
    loss: str | UserFunction
    options: FitOptions

    def __call__(self, x: XData, p: Array) -> Array:
        output = self.function(p, x)
        if (
            output is None
            or jnp.iscomplexobj(values := jnp.asarray(output)) > self.options.is_complex
        ):
            raise TypeError(
                "model must return real numbers, unless ydata is complex, but it returned "
                f"{output!r}."
            )
        return values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(p.dtype)

    def as_real(self, values: Array) -> Array:
        """In a complex fit, the real parts and then the imaginary ones, along a new first axis."""
        return jnp.stack([values.real, values.imag]) if self.options.is_complex else values

    def jacobian(self, x: XData, p: Array, size: int) -> Array | None:
        """The user's, at so many points, with a row for each real value."""
        if self.jac is None:
            return None
        matrix = self.as_real(read_matrix(self.jac(p, x), size, p.size))
        return matrix.reshape(-1, p.size).astype(p.dtype)
