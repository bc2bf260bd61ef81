"""A sparse J on the host, from the user's `jac` or from a pattern.

Columns that share no row have one colour, and one derivative along their sum gives them all.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from conic_jax._core.aliases import Numbers
from conic_jax._core.libraries import in_float64
from conic_jax._linalg.sparse import colours
from conic_jax._lm.losses import Terms
from conic_jax._lm.step import uneven
from conic_jax._problem.box import as_rows
from conic_jax._trace.cache import compiled, is_tiny

from . import sums
from .problem import FitData, FitProblem
from .traced import Traced

# Differences are one-sided until a step has changed the cost by less than this fraction. From then
# on their errors would drive x along any direction that the residuals do not see.
_NEAR = 0.01
# A row must agree with J to within this fraction.
_AGREES = 0.1


def columns_of(J: Any) -> np.ndarray:
    """The column of each entry of a CSC array."""
    return np.repeat(np.arange(J.shape[1]), np.diff(J.indptr))


def with_entries(J: Any, entries: np.ndarray) -> Any:
    return scipy.sparse.csc_array((entries, J.indices, J.indptr), J.shape)


def squared_columns(J: Any) -> np.ndarray:
    return np.ones(J.shape[0]) @ with_entries(J, J.data**2)


class SparseLinearised(NamedTuple):
    x: np.ndarray
    residuals: np.ndarray
    terms: Terms
    J: Any


def _by_colour(problem: FitProblem, x: Numbers, seeds: Numbers) -> tuple:
    values = problem.function.values(x)
    slopes = jax.vmap(lambda v: sums.pushed(problem, x, v.astype(x.dtype), values))(seeds)
    return *problem.weighed(values), slopes


class SparseJacobian:
    """The residuals and J at one point after another. `given` is a CSC pattern, or gives J."""

    def __init__(self, problem: FitProblem, given: Any, data: FitData) -> None:
        self._problem, self._given, self._dtype = problem, given, data.x0.dtype
        self._box, self._is_traced = (
            as_rows(data.box, data.x0.size),
            isinstance(problem.function, Traced),
        )
        self._last: SparseLinearised | None = None
        self._seeds = np.zeros((0, data.x0.size), bool)
        if not callable(given):
            own, self._columns = colours(given), columns_of(given)
            self._seeds = own == np.arange(own.max() + 1)[:, None]
            self._places = own[self._columns].astype(int) * given.shape[0] + given.indices

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """For each variable, a move whose effect is as large as the terms in its rows."""
        if self._last is None:
            return np.where(x == 0, 1, abs(x))
        J = abs(self._last.J)
        sizes = (J @ abs(x) + abs(self._last.residuals)) @ J / squared_columns(J)
        sizes = np.fmax(np.fmin(sizes, 1), abs(x))
        return np.where(sizes > 0, sizes, 1)

    def _by_autodiff(self, x: np.ndarray) -> tuple[np.ndarray, Terms, np.ndarray]:
        program = self._problem.function.program
        run = compiled(_by_colour, program, is_tiny(program.work))
        return in_float64(run(self._problem, x.astype(self._dtype), self._seeds))

    def _weighed(self, x: np.ndarray) -> tuple[np.ndarray, Terms]:
        if self._is_traced:
            return self._by_autodiff(x)[:2]
        return self._problem.weighed(self._problem.function.values(x))

    def _differences(self, x: np.ndarray, residuals: np.ndarray, near: bool) -> np.ndarray:
        function, sizes, (lower, upper) = self._problem.function, self._sizes(x), self._box
        short, long = function.eps ** (1 / 2) * sizes, function.eps ** (1 / 3) * sizes
        short = np.where((x + short > upper) & (x - lower > upper - x), -short, short)
        central = near & (long < np.minimum(x - lower, upper - x))
        ahead, behind = (
            np.clip(x + np.where(central, long, short), lower, upper),
            x - central * long,
        )

        def at(moved: np.ndarray) -> np.ndarray:
            return np.stack([function.values(np.where(seed, moved, x)) for seed in self._seeds])

        changes = (at(ahead) - (at(behind) if near else residuals)).ravel()[self._places]
        return changes / np.where(ahead == behind, 1, ahead - behind)[self._columns]

    def __call__(self, x: np.ndarray, for_step: bool = True) -> SparseLinearised:
        if self._last is not None and np.array_equal(self._last.x, x):
            return self._last
        if callable(self._given):
            (residuals, terms), J = self._weighed(x), self._given(x)
        elif self._is_traced:
            residuals, terms, slopes = self._by_autodiff(x)
            J = with_entries(self._given, slopes.ravel()[self._places])
        else:
            residuals, terms = self._weighed(x)
            cost = terms.values.sum()
            last = np.inf if self._last is None else self._last.terms.values.sum()
            near = for_step and abs(last - cost) < _NEAR * cost
            J = with_entries(self._given, self._differences(x, residuals, near))
        J = with_entries(J, np.where(np.isinf(J.data), 0.0, J.data))
        self._last = SparseLinearised(x, residuals, terms, J)
        return self._last

    def is_wrong(self, x: np.ndarray) -> bool:
        """Whether some residual does not change as J says, as when the pattern lacks an entry."""
        (_, residuals, _, J), (lower, upper), eps = (
            self(x, False),
            self._box,
            self._problem.function.eps,
        )
        move = eps ** (1 / 3) * self._sizes(x) * uneven(x) * x.size**0.5
        move = np.where(abs(move) < np.minimum(x - lower, upper - x), move, 0)
        change = (self._weighed(x + move)[0] - self._weighed(x - move)[0]) / 2
        reach, rounding = abs(J) @ abs(move), 100 * eps * (abs(J) @ abs(x) + abs(residuals))
        allowed = _AGREES * (reach + reach.mean() / 100) + rounding
        return bool((abs(change - J @ move) > allowed).any())
