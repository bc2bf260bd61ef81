"""A function, the data that it is to match, and a loss: from x to weighted residuals and J."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import Numbers
from conic_jax._core.libraries import library
from conic_jax._core.trees import record, static
from conic_jax._linalg.lanes import identity
from conic_jax._linalg.vectors import matmul
from conic_jax._lm import losses
from conic_jax._lm.losses import Terms
from conic_jax._problem.box import Box

from . import padding
from .distances import Misfit, distances

T = TypeVar("T")


class Priors(NamedTuple):
    """A Gaussian prior for each parameter. Its weight is 1 over its error, or else 0."""

    means: Numbers
    weights: Numbers

    @property
    def count(self) -> Numbers:
        return (self.weights != 0).sum(-1, dtype=np.int32)


class Observed(NamedTuple):
    """The data of one fit, flat. A point that is left out has NaN in `y`.

    Attributes:
        weights: One for each point, or one for all, or None. They include the `unit`.
        whitener: For points with a covariance, the inverse of its Cholesky factor.
        f_scale, unit: The solver sees the residuals as multiples of the unit, and so their scale.
            In a fit to events, `f_scale` is their number.
        sigma_x: The errors of some of the function's inputs, by their place.
    """

    y: Any
    weights: Any
    whitener: Any
    f_scale: Any
    unit: Any
    sigma_x: Any = None
    priors: Priors | None = None


class FitData(NamedTuple):
    """The arrays that may differ between the members of a batch. A callback sees the `layout`."""

    x0: Numbers
    box: Box | None
    inputs: list[Any]
    observed: Any
    layout: Any


class Linearised(NamedTuple):
    """`rows` is Jᵀ for the `residuals`, and `precision` its relative error if that is known."""

    residuals: Numbers
    terms: Terms
    rows: Numbers
    precision: Numbers = None


def variable_axis(shape: tuple[int, ...], curve: tuple[int, ...]) -> int | None:
    """The axis over the variables, if this array of x has several for each point."""
    return 0 if shape[1:] == curve else -1 if shape[:-1] == curve else None


def cut(array: Numbers, axis: int | None, first: Array, size: int) -> Numbers:
    """The array at `size` points, from the `first` on."""
    if axis is None:
        return array
    return lax.dynamic_slice_in_dim(array, first, size, axis, allow_negative_indices=False)


@record
class FitProblem:
    """A function, the data that it is to match, and a loss.

    The function is `Traced`, or on the host `Called` or `Compiled`, and so is a loss `rho`.

    What the members of a batch share is a problem that has yet to be `given` their data.

    Attributes:
        count: The number of points that are no padding, if the program does not know it.
        curve: The shape of the data as the user gave them.
        gaps: Whether y may hold a NaN.
        order: The places of the parameters in the order in which the engine takes them, or None.
        differentiable: Whether its derivatives will be taken, which takes more care.
    """

    function: Any
    rho: Any
    observed: Any
    count: Numbers
    loss: str = static()
    curve: tuple[int, ...] = static()
    gaps: bool = static()
    order: tuple[int, ...] | None = static()
    differentiable: bool = static()

    def given(self, data: FitData) -> "FitProblem":
        function = dataclasses.replace(self.function, inputs=data.inputs)
        return dataclasses.replace(self, function=function, observed=data.observed)

    @property
    def is_robust(self) -> bool:
        return self.loss not in ("linear", "poisson", *losses.OF_EVENTS)

    def whitened(self, values: Numbers) -> Numbers:
        """Divide values by their errors, and make them zero where a point is missing."""
        xp, (y, weights, whitener, *_) = library(values), self.observed
        if self.gaps:
            values = xp.where(y == y, values, 0)
            weights = (
                weights if weights is None or len(weights) == 1 else xp.where(y == y, weights, 0)
            )
        if whitener is not None:
            values = matmul(values, whitener.T)
        return values if weights is None else values * weights

    def _rho(self, z: Numbers) -> Numbers:
        return self.rho.values(z).reshape(3, -1)

    def _squares(self, residuals: Numbers) -> Terms:
        loss = self.loss if self.rho is None else self._rho
        return losses.squares(residuals, loss, self.observed.f_scale)

    def weighed(self, values: Numbers) -> tuple[Numbers, Terms]:
        """The residuals and their terms. For counts the residuals are the means."""
        y = self.observed.y
        if self.loss == "poisson":
            means, counts = (library(values).where(y == y, v, 1) for v in (values, y))
            return means, losses.poisson(means, counts, float(np.finfo(values.dtype).eps))
        if self.loss in losses.OF_EVENTS:
            return values, losses.events(values, y, self.loss == "extended")
        residuals = self.whitened(values - y)
        return residuals, self._squares(residuals)

    def _shifted(self, shifts: Numbers) -> Any:
        """The function, with its inputs moved by so many times their errors."""
        xp, inputs, first = library(shifts), list(self.function.inputs), 0
        present = (self.observed.y == self.observed.y).reshape(self.curve)
        for place, errors in self.observed.sigma_x.items():
            axis = variable_axis(errors.shape, self.curve)
            errors = errors[None] if axis is None else xp.moveaxis(errors, axis, 0)
            part = shifts[first : (first := first + len(errors))].reshape(errors.shape)
            moves = part * xp.where(present, xp.where(errors >= 0, errors, np.nan), 0)
            inputs[place] = inputs[place] + (
                moves[0] if axis is None else xp.moveaxis(moves, 0, axis)
            )
        return dataclasses.replace(self.function, inputs=inputs)

    def _at_nearest(self, x: Numbers) -> Linearised:
        y = self.observed.y

        def misfit(shifts: Numbers) -> Numbers:
            return self.whitened(self._shifted(shifts).values(x) - y) * self.observed.unit

        variables = sum(errors.size // y.size for errors in self.observed.sigma_x.values())
        zeros = library(x).zeros_like(x, shape=(variables, y.size))
        found = distances(Misfit(misfit, self.function.eps), zeros, self.differentiable)
        _, rows, precision = self._shifted(found.shifts).linearised(x)
        residuals = found.distances / self.observed.unit
        rows = self.whitened(rows) * found.factors
        return Linearised(residuals, self._squares(residuals), rows, precision)

    def linearised(self, x: Numbers, tidy: bool = False) -> Linearised:
        """The residuals, their terms and Jᵀ at x, for one block of the points."""
        if self.observed.sigma_x is not None:
            return self._at_nearest(x)
        values, rows, precision = self.function.linearised(x, tidy)
        return Linearised(*self.weighed(values), self.whitened(rows), precision)

    def terms(self, x: Numbers) -> Terms:
        """The terms of the cost at x, for one block of the points."""
        if self.observed.sigma_x is not None:
            return self._at_nearest(x).terms
        return self.weighed(self.function.values(x))[1]

    def of_priors(self, x: Numbers) -> Linearised | None:
        """The priors as further points, which no robust loss applies to. Lanes may follow in x."""
        if self.observed.priors is None:
            return None
        means, weights = self.observed.priors
        residuals, zeros = (x - means) * weights, library(x).zeros_like(x)
        return Linearised(
            residuals, Terms(residuals**2, residuals), identity(x) * (weights + zeros)[None]
        )

    def whole(self, x: Numbers) -> Linearised:
        """`linearised` for a problem of one block, with the priors after the points."""
        found, priors = self.linearised(x), self.of_priors(x)
        if priors is None:
            return found
        xp, ones = library(x), library(x).ones_like(x)
        further = priors.terms._replace(curvatures=ones, weights=ones, error_weights=ones)
        pairs = zip(found.terms, further, strict=True)
        terms = Terms._make(None if u is None else xp.concatenate([u, v]) for u, v in pairs)
        residuals = xp.concatenate([found.residuals, priors.residuals])
        return Linearised(residuals, terms, xp.concatenate([found.rows, priors.rows], axis=1))

    def true_cost(self, cost: Numbers) -> tuple[Numbers, Numbers]:
        """The cost that one of the engine's stands for, and the slope of the engine's in it."""
        if self.loss not in losses.OF_EVENTS:
            return cost, 1.0
        cost = losses.from_positive(cost, self.observed.f_scale)
        return cost, losses.as_positive(cost, self.observed.f_scale)[1]

    def part(self, first: Array, size: int) -> "FitProblem":
        """So many points of a padded problem, from the `first` on."""
        function, (y, weights, *_) = self.function, self.observed
        pairs = zip(function.arrays, function.axes, strict=True)
        function = function.with_arrays([cut(v, axis, first, size) for v, axis in pairs])
        if weights is not None and len(weights) > 1:
            weights = cut(weights, 0, first, size)
        observed = self.observed._replace(y=cut(y, 0, first, size), weights=weights)
        return dataclasses.replace(self, function=function, observed=observed)

    @property
    def blocks(self) -> int:
        padded = getattr(self.function, "axes", None) is not None
        return len(self.observed.y) // self.function.size if padded else 1

    def _of_block(self, function: Callable[["FitProblem"], T]) -> Callable[[Array], T]:
        # Reverse mode evaluates each block again, and so keeps none of them.
        size = self.function.size
        return jax.jit(
            jax.checkpoint(lambda k: function(self.part(k * size, size)), prevent_cse=False)
        )

    def total(self, function: Callable[["FitProblem"], T]) -> T:
        """The sum of `function` over the blocks, so that J is never held whole.

        The blocks hold only the points, and no priors.
        """
        if self.observed.priors is not None:
            bare = self.observed._replace(priors=None)
            return dataclasses.replace(self, observed=bare).total(function)
        if self.blocks == 1:
            return function(self)
        of_block, indices = self._of_block(function), lax.iota(jnp.int32, self.blocks)
        zeros = jax.tree.map(jnp.zeros_like, of_block.eval_shape(indices[0]))  # type: ignore[attr-defined]
        return lax.scan(lambda sums, k: (_added(sums, of_block(k)), None), (zeros, zeros), indices)[
            0
        ][0]

    def joined(self, function: Callable[["FitProblem"], T]) -> T:
        """Join what `function` gives for each block along the first axis, that of the points."""
        if self.blocks == 1:
            return function(self)
        parts = lax.map(self._of_block(function), lax.iota(jnp.int32, self.blocks))
        return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), parts)


def _added(sums: tuple[T, T], part: T) -> tuple[T, T]:
    """Kahan's summation, on sums and what they have lost. Hundreds of blocks would blur float32."""

    def lost(old: Array, new: Array, term: Array) -> Array:
        return lax.stop_gradient(jnp.where(jnp.isfinite(new), term - (new - old), 0))

    terms = jax.tree.map(jnp.add, part, sums[1])
    new = jax.tree.map(jnp.add, sums[0], terms)
    return new, jax.tree.map(lost, sums[0], new, terms)


def padded(problem: FitProblem, data: FitData, least: int | None) -> tuple[FitProblem, FitData]:
    """Pad the problem and its data, if it is pointwise. The data may have members in front."""
    function, observed = problem.function, data.observed
    block = padding.block_size(data.x0.shape[-1])
    if function.axes is not None:  # They are padded already.
        return problem, data
    size = padding.padded_size(function.size, block, least)
    apart = all(v is None for v in (problem.rho, observed.whitener, observed.sigma_x))
    way = padding.padding(function, size, block if size > 2 * block else size) if apart else None
    if way is None:
        return problem, data
    y = padding.lengthened(observed.y, observed.y.ndim - 1, size, np.nan)
    weights = observed.weights
    if weights is not None and weights.shape[-1] > 1:
        weights = padding.lengthened(weights, weights.ndim - 1, size)
    count = None if least is None else np.int32(function.size)
    gaps = problem.gaps or least is not None or size > function.size
    problem = dataclasses.replace(
        problem, function=way.function(function), count=count, gaps=gaps, curve=()
    )
    observed = observed._replace(y=y, weights=weights)
    return problem, data._replace(inputs=way.inputs(data.inputs), observed=observed)
