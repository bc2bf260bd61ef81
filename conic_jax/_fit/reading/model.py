"""A fit's model, data and options, in the one form that the later parts take."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from conic_jax._calls.residuals import read_matrix
from conic_jax._core.aliases import Numbers, XData
from conic_jax._core.libraries import library
from conic_jax._lm.losses import OF_EVENTS
from conic_jax._numpy.direct import Direct
from conic_jax._numpy.function import Adapted
from conic_jax._trace.cache import traced

from .parameters import Parameters
from .ready import Peak


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FitOptions:
    """The settings of a fit. If `scaled`, the scatter of the data sets the size of the errors.

    `shared` has the places of the parameters that the rows have in common, and `tied` the names of
    those that follow others. If `observed`, the errors come from the Hessian and not from JᵀJ. A
    ready model has `terms`, and some of them are `peaks`.
    """

    parameters: Parameters
    loss: str = "linear"
    omit: bool = False
    correlated: bool = False
    scaled: bool = False
    is_complex: bool = False
    shared: tuple[int, ...] = ()
    constrained: bool = False
    tied: tuple[str, ...] = ()
    observed: bool = False
    terms: tuple[str, ...] = ()
    peaks: tuple[Peak, ...] = ()

    @property
    def is_tied(self) -> np.ndarray:
        return self.parameters.marks(self.tied)

    @property
    def of_events(self) -> bool:
        return self.loss in OF_EVENTS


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
    priors: Any = None

    def present(self, options: FitOptions) -> Numbers:
        """The number of one fit's points or events that are present."""
        present = (self.y == self.y).sum(dtype=np.int32)
        return present - 1 if options.loss == "extended" else present


class FitModel(NamedTuple):
    """The model, its `jac` and any loss `rho` of the user's, each in a form that can be called."""

    function: Adapted
    jac: Adapted | None
    rho: Adapted | None
    options: FitOptions

    @property
    def direct(self) -> Direct | None:
        """The function, if it is to be called as it is."""
        return self.function if isinstance(self.function, Direct) else None

    def __call__(self, x: XData, p: Numbers) -> Numbers:
        output = self.function(p, x)
        values = None if output is None else library(*jax.tree.leaves(output), p).asarray(output)
        if values is None or (values.dtype.kind == "c") > self.options.is_complex:
            raise TypeError(
                "model must return real numbers, unless ydata is complex, but it returned "
                f"{output!r}."
            )
        return values.astype(p.dtype) if values.dtype.kind in "biu" else values

    def shape_at(self, x: XData, p: Numbers) -> tuple[int, ...]:
        if self.direct is not None:
            return self.direct.form.leaves[0].shape
        return traced(_shape, self._replace(jac=None, rho=None), x, p)

    def as_real(self, values: Numbers) -> Numbers:
        """Stack the real and imaginary parts of a complex fit's values along a new first axis."""
        is_complex = self.options.is_complex
        return library(values).stack([values.real, values.imag]) if is_complex else values

    def jacobian(self, x: XData, p: Numbers, size: int) -> Numbers:
        """The user's Jacobian at so many points, with a row for each real value, or else None."""
        if self.jac is None:
            return None
        matrix = self.as_real(read_matrix(self.jac(p, x), size, p.size))
        return matrix.reshape(-1, p.size).astype(p.dtype)


def _shape(model: FitModel, x: XData, p: Array) -> tuple[int, ...]:
    return model(x, p).shape
