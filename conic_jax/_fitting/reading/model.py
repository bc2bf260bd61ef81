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
    """The settings of a fit. If `scaled`, the scatter of the data sets the size of the errors."""

    parameters: Parameters
    loss: str
    omit: bool
    correlated: bool
    scaled: bool


class Points(NamedTuple):
    """The data of one fit. For `correlated` ones, `sigma` is the matrix that whitens them.

    The solver sees the whitened residuals as multiples of `unit`, if there is one.
    """

    y: Any
    sigma: Any
    x: XData
    f_scale: Any
    unit: Any = None


class Model(NamedTuple):
    function: UserFunction
    jac: UserFunction | None
    loss: str | UserFunction
    options: FitOptions

    def __call__(self, x: XData, p: Array) -> Array:
        output = self.function(p, x)
        if output is None or jnp.iscomplexobj(values := jnp.asarray(output)):
            raise TypeError(f"model must return real numbers, but it returned {output!r}.")
        return values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(p.dtype)

    def jacobian(self, x: XData, p: Array, size: int) -> Array | None:
        return (
            None if self.jac is None else read_matrix(self.jac(p, x), size, p.size).astype(p.dtype)
        )
