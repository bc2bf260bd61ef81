"""`axis=`: from an array with the points along any axes to one row for each fit, and back."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from conic_jax._core.aliases import EitherArray, PyTree, XData
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_array
from conic_jax._inputs.arrays import as_numbers, is_foreign


class Cube(NamedTuple):
    """The `shape` of ydata, and its `axes` over the points."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], axis: Any) -> "Cube":
        axes, n = tuple(axis) if isinstance(axis, tuple | list) else (axis,), len(shape)
        whole = all(isinstance(v, numbers.Integral) and not isinstance(v, bool) for v in axes)
        if not (axes and whole and all(-n <= v < n for v in axes)):
            raise ValueError(
                f"axis is {axis!r}, but ydata has shape {shape}. Give the axis of the points as a "
                f"number below {n}, or a tuple of such."
            )
        if len({v % n for v in axes}) < len(axes):
            raise ValueError(f"axis is {axis!r}, which names an axis twice. Give each once.")
        return cls(shape, tuple(int(v) % n for v in axes))

    @property
    def order(self) -> tuple[int, ...]:
        """The axes of ydata, with those over the points last."""
        return *(i for i in range(len(self.shape)) if i not in self.axes), *self.axes

    @property
    def others(self) -> tuple[int, ...]:
        """The shape that the results take."""
        return tuple(self.shape[i] for i in self.order[: -len(self.axes)])

    @property
    def curve(self) -> tuple[int, ...]:
        return tuple(self.shape[i] for i in self.axes)

    def rows(self, array: EitherArray) -> EitherArray:
        """Turn an array that broadcasts to ydata into rows, or into one row that all share."""
        moved, xp, lead = array.transpose(self.order), library(array), len(self.others)
        if array.shape != self.shape and math.prod(moved.shape[:lead]) == 1:
            return xp.broadcast_to(moved.reshape(moved.shape[lead:]), self.curve)
        whole = xp.broadcast_to(moved, self.others + self.curve)
        return whole.reshape(math.prod(self.others), *self.curve)

    def _is_like_ydata(self, array: EitherArray) -> bool:
        pairs = zip(array.shape, self.shape, strict=False)
        return array.ndim == len(self.shape) and all(have in (1, want) for have, want in pairs)

    def _flattened(self, array: EitherArray) -> EitherArray:
        """Join the first axes into one over the rows, if they are the other axes of ydata."""
        lead, rest = array.shape[: len(self.others)], array.shape[len(self.others) :]
        pairs = zip(lead, self.others, strict=False)
        if len(lead) < 2 or len(lead) < len(self.others) or any(u not in (1, v) for u, v in pairs):
            return array
        whole = library(array).broadcast_to(array, self.others + rest)
        return whole.reshape(math.prod(self.others), *rest)

    def xdata(self, x: XData) -> XData:
        def arranged(leaf: object) -> object:
            if not is_array(leaf):
                return leaf
            if self._is_like_ydata(leaf):
                return self.rows(leaf)
            if leaf.shape[: len(self.others)] != self.others or leaf.shape == self.curve:
                return leaf
            return self._flattened(leaf)

        return jax.tree.map(arranged, x)

    def errors(self, sigma: PyTree, name: str) -> PyTree:
        """Turn `sigma` or `sigma_x`, laid out as ydata, a curve or the result, into rows."""
        if isinstance(sigma, Mapping):
            return {key: self.errors(v, name) for key, v in sigma.items()}
        if name == "sigma_x" and type(sigma) is tuple:
            return tuple(self.errors(v, name) for v in sigma)
        if (
            sigma is None
            or (array := as_numbers(sigma, name, complex_too=True)).shape == self.curve
        ):
            return sigma
        if self._is_like_ydata(array):
            return self.rows(array)
        if array.shape == self.others:
            return array.reshape(-1, *(1,) * len(self.axes))
        return self._flattened(array) if array.shape[: len(self.others)] == self.others else array

    def by_parameter(self, value: Any, name: str) -> PyTree:
        """Turn `p0`, or a side of the bounds, into rows."""
        if isinstance(value, Mapping):
            return {key: self.by_parameter(v, name) for key, v in value.items()}
        if type(value) in (list, tuple) and not any(type(v) in (list, tuple) for v in value):
            return [self.by_parameter(v, name) for v in value]
        arrayed = is_array(value) or is_foreign(value) or type(value) in (list, tuple)
        if not arrayed or getattr(value, "ndim", 2) < 2:
            return value
        return self._flattened(as_numbers(value, name))

    def place(self, place: list[int]) -> list[int]:
        """From an index into the rows to one into ydata."""
        if len(place) != 1 + len(self.axes):
            return place
        moved = np.array([*np.unravel_index(place[0], self.others), *place[1:]])
        return [int(moved[i]) for i in np.argsort(self.order)]
