"""What the fitter asks of a model that knows its own parameters, as those of `models` do."""

import abc
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from conic_jax._core.aliases import EitherArray, UserCallable, XData
from conic_jax._core.libraries import library

from .parameters import P0, Sides, default_start


class Sample(NamedTuple):
    """Curves to guess from, as rows. `y` and `weights` are both zero at a gap.

    The independent variables have one row if all curves share them.
    """

    variables: list[Array]
    y: Array
    weights: Array


class Factor(NamedTuple):
    """The parameter that scales one side of a product, and those that scale the other."""

    place: int
    others: tuple[int, ...]


class Peak(NamedTuple):
    """A peak among the terms of a sum: its shape's name, and the names of its parameters."""

    shape: str
    names: tuple[str, ...]


class ReadyModel(abc.ABC):
    """A model that knows its parameters. It must be hashable, for its guess is compiled once."""

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The parameters, in order."""

    @property
    @abc.abstractmethod
    def _function(self) -> UserCallable:
        """The same plain function each time, so that its fits have one structure."""

    @property
    @abc.abstractmethod
    def _terms(self) -> tuple[str, ...]:
        """The names of the terms whose sum it is."""

    @property
    @abc.abstractmethod
    def _components(self) -> UserCallable:
        """As `_function`, with the terms along a new first axis."""

    @property
    @abc.abstractmethod
    def _peaks(self) -> tuple[Peak, ...]:
        """The terms that have a width and an area."""

    @property
    @abc.abstractmethod
    def _defaults(self) -> dict[int, float]:
        """The places of the user's own parameters, which are not guessed, with a default or NaN."""

    @property
    @abc.abstractmethod
    def _widths(self) -> tuple[int, ...]:
        """The parameters that must be positive."""

    @property
    @abc.abstractmethod
    def _factors(self) -> tuple[Factor, ...]:
        """The factors that the data cannot tell from the other side of their product."""

    @abc.abstractmethod
    def _variables(self, x: XData, xp: ModuleType) -> list[Array]:
        """One curve's independent variables, each flat."""

    @abc.abstractmethod
    def _guess(self, sample: Sample, given: Array, box: Array, positive: bool) -> Array:
        """One or more starts for each curve, with each entry of `given` that is not NaN.

        `box` has the lower bounds and the upper. The last axis of all three is over the curves. If
        asked, the curve is to be `positive`.
        """


def completed(p0: P0, model: ReadyModel) -> P0:
    """`p0`, with NaN for what is to be guessed."""
    if p0 is None:
        return np.full(len(model.names), np.nan)
    if isinstance(p0, Mapping):
        if unknown := set(p0) - set(model.names):
            raise ValueError(f"p0 names {unknown}, but the parameters are {model.names}.")
        return {name: np.nan if p0.get(name) is None else p0[name] for name in model.names}
    return p0


def restricted(
    model: ReadyModel, start: EitherArray, bounds: Sides | None, shared: tuple[int, ...]
) -> tuple[EitherArray, Sides | None]:
    """The start and bounds, with widths kept positive and each redundant factor held."""
    if defaults := model._defaults:
        own = np.array([defaults.get(i, np.nan) for i in range(len(model.names))])
        start, usual = _alike(start, default_start(len(own), bounds))
        xp, is_own = library(start, usual), np.isin(np.arange(len(own)), list(defaults))
        own, is_own = (np.broadcast_to(v, start.shape) for v in (own.astype(start.dtype), is_own))
        start = xp.where(is_own & xp.isnan(start), xp.where(own == own, own, usual), start)
    if not model._widths and not model._factors:
        return start, bounds
    places = np.arange(len(model.names))
    lower, upper = bounds or (np.full(places.size, -np.inf), np.full(places.size, np.inf))
    xp = library(start, lower, upper)

    def marked(chosen: tuple[int, ...], like: EitherArray) -> np.ndarray:
        return np.broadcast_to(np.isin(places, chosen), like.shape)

    start, lower, upper = _alike(start, lower, upper)
    least = float(np.finfo(start.dtype).tiny) ** 0.5  # Its square does not underflow.
    widths = marked(model._widths, upper) & (upper > least)
    start = xp.where(widths, abs(start), start)
    lower = xp.where(widths & (lower < least), least, lower)
    for place, others in model._factors:
        if not {place, *others} & set(shared):
            bounded = marked((place, *others), lower) & (xp.isfinite(lower) | xp.isfinite(upper))
            held = marked((place,), lower) & ~bounded.any(axis=-1, keepdims=True)
            start = xp.where(held & xp.isnan(start), 1, start)
            lower, upper = xp.where(held, start, lower), xp.where(held, start, upper)
    return start, (lower, upper)


def _alike(*arrays: EitherArray) -> list[EitherArray]:
    """Give all the arrays an axis over the rows, if one of them has it."""
    shape = max((v.shape for v in arrays), key=len)
    return [library(v).broadcast_to(v, shape).astype(arrays[0].dtype) for v in arrays]
