"""From the arguments of `least_squares` to the functions and data of a sum of squares."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from conic_jax._core.aliases import Numbers, PyTree, UserCallable
from conic_jax._core.libraries import library, unless_placed
from conic_jax._core.trees import is_concrete, record, static
from conic_jax._inputs import narrowing
from conic_jax._inputs.containers import with_plain_arrays
from conic_jax._inputs.layout import Layout, layout_of
from conic_jax._inputs.tables import with_text
from conic_jax._numpy.adapting import Lead, adapted
from conic_jax._numpy.direct import Direct, as_numpy_expects, widened
from conic_jax._numpy.function import Adapted, Example
from conic_jax._problem.box import Box, widest
from conic_jax._problem.tracing import pair
from conic_jax._run.squares import sparse
from conic_jax._run.squares.called import LARGE
from conic_jax._run.squares.posing import FitFunctions
from conic_jax._run.squares.problem import Observed
from conic_jax._solver.state import State
from conic_jax._trace.cache import traced

from . import arguments
from .keywords import Jacobian, Loss
from .residuals import (
    adapted_like,
    adapted_loss,
    flat_residuals,
    read_jacobian,
    read_loss,
    read_matrix,
)


def with_arguments(function: UserCallable, x: PyTree, rest: PyTree) -> PyTree:
    args, kwargs = with_text(rest) if any(map(len, rest)) else rest
    return function(x, *args, **kwargs)


@record
class _FlatResiduals:
    """The user's functions of the flat x. Their `rest` is the layout, `args` and `kwargs`."""

    function: Adapted
    jac: Adapted | None
    has_aux: bool = static()

    @property
    def direct(self) -> Direct | None:
        return self.function if isinstance(self.function, Direct) else None

    def _called(self, function: Adapted, x: Numbers, rest: tuple[Layout, tuple, dict]) -> PyTree:
        layout = rest[0]
        if self.direct is None:
            return function(layout.unflatten(x), rest[1:])
        leaves = (
            [x.copy()] if layout.is_flat else [v.copy()[()] for v in layout.split(x, cast=False)]
        )
        return function(layout.assemble(leaves), rest[1:])

    def values(self, x: Numbers, rest: tuple[Layout, tuple, dict]) -> tuple[Numbers, PyTree]:
        output, aux = self._called(self.function, x, rest), None
        if self.has_aux:
            output, aux = pair(output, "With has_aux=True, residuals must return (residuals, aux)")
        return flat_residuals(output), aux

    def jacobian(self, x: Numbers, rest: tuple[Layout, tuple, dict], size: int) -> Numbers:
        return self.jac and read_matrix(self._called(self.jac, x, rest), size, x.size)


class GivenResiduals(NamedTuple):
    """The user's arguments that state the sum, but for x0, `args` and the bounds."""

    residuals: UserCallable
    kwargs: Mapping[str, PyTree] | None
    jac: Jacobian
    has_aux: bool
    loss: Loss
    f_scale: ArrayLike


def _count(residuals: _FlatResiduals, x: Array, rest: PyTree) -> int:
    return residuals.values(x, rest)[0].size


def _size(residuals: _FlatResiduals, example: Example) -> int:
    """The number of residuals."""
    if (function := residuals.direct) is not None:
        output = function.form.split(np.zeros(function.form.size), cast=False)
        if residuals.has_aux:
            output = pair(output, "With has_aux=True, residuals must return (residuals, aux)")[0]
        return flat_residuals(output).size
    layout = layout_of(example.params)
    x = np.zeros(layout.size, layout.dtype)
    return traced(_count, residuals, x, (layout, *example.rest))


def read_residuals(
    given: GivenResiduals,
    first: PyTree,
    args: tuple,
    box: Box | None,
    lead: Lead,
    is_sparse: bool = False,
) -> tuple[_FlatResiduals, dict, Observed, Adapted | None]:
    """The functions, their `kwargs`, the data and the loss. `first` and `args` are one member's."""
    if given.kwargs is not None and not isinstance(given.kwargs, Mapping):
        raise TypeError(f"kwargs must be a dict, not {type(given.kwargs).__name__}.")
    has_aux, jac = arguments.read_flag(given.has_aux, "has_aux"), read_jacobian(given.jac)
    f_scale, layout = read_loss(given.loss, given.f_scale), layout_of(first)
    kwargs = with_plain_arrays(dict(given.kwargs or {}), "kwargs", foreign=False)
    narrowing.check_tree(kwargs, "kwargs", batch=False)
    example = Example(first, (args, kwargs), functools.partial(widest, box))
    lead = lead if is_concrete((kwargs, f_scale)) else Lead.JAX
    function = adapted(
        given.residuals, with_arguments, example, "residuals", lead, compared=lead is Lead.JAX
    )
    residuals = _FlatResiduals(function, None, has_aux)
    size = _size(residuals, example)
    is_large = size * layout.size >= LARGE and not is_sparse
    if lead is Lead.HOST and residuals.direct is not None and is_large:
        return read_residuals(given, first, args, box, Lead.EITHER)
    residuals = dataclasses.replace(
        residuals, jac=jac and adapted_like(function, jac, with_arguments, example, "jac")
    )
    one = np.ones((), layout.dtype)
    observed = Observed(
        np.zeros(size, layout.dtype),
        None,
        None,
        library(f_scale).asarray(f_scale, layout.dtype),
        one,
    )
    return residuals, kwargs, observed, adapted_loss(given.loss, function, size, layout.dtype)


def sparse_jacobian(
    jac: UserCallable, layout: Layout, rest: PyTree, shape: tuple[int, int]
) -> Callable[[np.ndarray], Any]:
    """The user's sparse `jac`, as a function of the flat x."""

    def at(x: Numbers) -> Any:
        with as_numpy_expects():
            params = jax.tree.map(widened, layout.assemble(layout.split(x, cast=False)))
            return sparse.read_matrix(with_arguments(jac, params, rest), shape, "jac")

    return at


def functions_of(
    given: GivenResiduals, residuals: _FlatResiduals, rest: PyTree, rho: Adapted | None
) -> FitFunctions:
    loss = given.loss if isinstance(given.loss, str) else "robust"
    return FitFunctions(
        residuals,
        rest,
        rho,
        loss=loss,
        curve=(),
        gaps=False,
        scaled=True,
        supplied=residuals.jac is not None,
        is_fit=False,
    )


def read_start(residuals: UserCallable, x0: PyTree) -> PyTree:
    """Check the function and the start. A tuple of numbers is an array, as in SciPy."""
    if not callable(residuals):
        raise TypeError(
            f"residuals must be callable, not {type(residuals).__name__}. The order is "
            "(residuals, x0)."
        )
    if isinstance(x0, State):
        raise TypeError("x0 is a state of minimize. Start from state.params.")
    numeric = type(x0) is tuple and all(isinstance(v, numbers.Real) for v in x0)
    return arguments.read_x0(list(x0) if numeric else x0)


def flat_start_and_box(
    layout: Layout, leaves: list[Numbers], sides: PyTree
) -> tuple[Numbers, Box | None]:
    """The start and bounds. They stay NumPy's if they can, so that nothing is compiled for them."""
    leaves, sides = jax.tree.map(unless_placed, (leaves, sides))
    typed = (
        jax.sharding.get_abstract_mesh().explicit_axes and leaves[0].shape == layout.slots[0].shape
    )
    x = layout.join(leaves) if typed else layout.join_rows(leaves)
    return x, sides and sides.box(layout, by_row=True)


def by_member(layout: Layout, axes: Layout, size: int) -> Layout:
    """The layout, with an axis over the members on each array that it carries along."""
    pairs = zip(layout.fixed, axes.fixed, strict=True)
    fixed = (v if axis == 0 else library(v).broadcast_to(v, (size, *v.shape)) for v, axis in pairs)
    return dataclasses.replace(layout, fixed=tuple(fixed))
