"""A function of the flat parameters that the host calls, with its Jacobian, in float64."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np
from jax import Array

from conic_jax._core.aliases import PyTree
from conic_jax._core.trees import extract, is_data
from conic_jax._numpy.differences import Differences
from conic_jax._numpy.direct import as_numpy_expects, widened
from conic_jax._trace.cache import compiled, is_tiny

from . import padding
from .traced import Residuals, Traced

# From so many entries of J, a pass over the points is worth compiling for one fit.
LARGE = 2**19
# A row of J takes about this fraction of the operations of the values, as it shares their work.
_PER_ROW = 0.2


@dataclasses.dataclass(frozen=True)
class Called:
    """A function that is called as it is. J is the user's, or comes from differences."""

    function: Residuals
    inputs: list[PyTree]
    with_inputs: Callable[[Iterable[PyTree]], PyTree]
    differences: Differences
    eps: float
    doubts_slopes: bool

    @classmethod
    def of(cls, function: Residuals, rest: PyTree, box: np.ndarray, supplied: bool) -> "Called":
        assert function.direct is not None
        inputs, with_inputs = extract(rest, is_data)
        eps, inputs = function.direct.eps, list(map(widened, inputs))
        return cls(function, inputs, with_inputs, Differences(box, eps), eps, supplied)

    def _rest(self) -> PyTree:
        """A copy of the further arguments, since the function may write to them."""
        return self.with_inputs(map(widened, self.inputs))

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.function.values(x, self._rest())[0], float)

    def values(self, x: np.ndarray) -> np.ndarray:
        with as_numpy_expects():
            return self._values(x)

    def aux(self, x: np.ndarray) -> PyTree:
        with as_numpy_expects():
            return self.function.values(x, self._rest())[1]

    def linearised(self, x: np.ndarray, tidy: bool = False) -> tuple[np.ndarray, ...]:
        """The values, Jᵀ, and the relative error of each of its rows."""
        with as_numpy_expects():
            values = self._values(x)
            if not self.doubts_slopes:
                rows, precision = self.differences(self._values, x, values)
            else:
                rows = np.asarray(self.function.jacobian(x, self._rest(), values.size), float).T
                precision = np.zeros_like(x)
        return values, np.where(np.isinf(rows), 0, rows), precision


def _evaluated(function: Traced, x: Array) -> tuple[Array, Array, PyTree]:
    return *function.linearised(x)[:2], function.aux(x)


def _without_rows(function: Traced, x: Array) -> tuple[Array, None, PyTree]:
    return function.values(x), None, function.aux(x)


@dataclasses.dataclass(frozen=True)
class Compiled:
    """A traced function whose values and Jacobian are compiled, as one program for all uses."""

    traced: Traced
    inputs: list[PyTree]
    size: int

    @classmethod
    def of(cls, traced: Traced, inputs: list[PyTree], padded: bool = True) -> "Compiled":
        size = padding.padded_size(traced.size, padding.block_size(1), padding.LEAST_FOR_ONE)
        if not padded or (way := padding.padding(traced, size, size)) is None:
            return cls(traced, inputs, traced.size)
        return cls(way.function(traced), way.inputs(inputs), traced.size)

    @property
    def eps(self) -> float:
        return self.traced.eps

    @property
    def doubts_slopes(self) -> bool:
        return self.traced.doubts_slopes

    def _run(self, x: np.ndarray, with_rows: bool = False) -> tuple[Array, Array | None, PyTree]:
        """Evaluate at x. A small J comes with the values, so that they are compiled only once."""
        program = self.traced.program
        x, *inputs = (
            v.astype(kind.aval.dtype) if isinstance(v, np.ndarray) else v
            for v, kind in zip((x, *self.inputs), program.operands[program.x_at :], strict=True)
        )
        tiny = is_tiny(_PER_ROW * x.size * program.work)
        run = _evaluated if with_rows or self.size * x.size < LARGE else _without_rows
        return compiled(run, program, tiny)(dataclasses.replace(self.traced, inputs=inputs), x)

    def values(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._run(x)[0], float)[: self.size]

    def aux(self, x: np.ndarray) -> PyTree:
        return self._run(x)[2]

    def linearised(self, x: np.ndarray, tidy: bool = False) -> tuple[np.ndarray, np.ndarray, None]:
        values, rows = (np.asarray(v, float)[..., : self.size] for v in self._run(x, True)[:2])
        return values, rows, None
