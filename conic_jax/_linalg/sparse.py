"""The colouring of a sparse Jacobian, and the factor of its normal equations by SciPy's SuperLU."""

from typing import Any

import numpy as np
import scipy

# A column with so many times the median's entries, such as a camera's, is eliminated last.
_DENSE = 10
_SYMMETRIC: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def colours(pattern: Any) -> np.ndarray:
    """A colour for each column of a CSC pattern, such that those of one colour share no row.

    It is the greedy colouring of Curtis, Powell and Reid. Each row keeps its colours as bits.
    """
    taken, found = [0] * pattern.shape[0], []
    rows, ends = pattern.indices.tolist(), pattern.indptr.tolist()
    for first, last in zip(ends, ends[1:], strict=False):
        own, used = rows[first:last], 0
        for row in own:
            used |= taken[row]
        lowest = ~used & (used + 1)
        for row in own:
            taken[row] |= lowest
        found.append(lowest.bit_length() - 1)
    return np.array(found, np.int32)


class Factoriser:
    """Solves positive definite systems of one pattern. It orders their unknowns only once."""

    def __init__(self) -> None:
        self._order: np.ndarray | None = None

    def _ordered(self, matrix: Any) -> np.ndarray:
        """Minimum degree takes quadratic time on dense columns, so it does not get those."""
        entries = np.diff(matrix.indptr)
        dense = entries > _DENSE * np.median(entries)
        light = np.flatnonzero(~dense)
        factor = scipy.sparse.linalg.splu(matrix[light][:, light], "MMD_AT_PLUS_A", **_SYMMETRIC)
        return np.concatenate([light[np.argsort(factor.perm_c)], np.flatnonzero(dense)])

    def solve(self, matrix: Any, right: np.ndarray) -> np.ndarray:
        """Solve with a CSC matrix. The answer is NaN if rounding has made that singular."""
        solution = np.full_like(right, np.nan)
        try:
            order = self._order = self._ordered(matrix) if self._order is None else self._order
            factor = scipy.sparse.linalg.splu(matrix[order][:, order], "NATURAL", **_SYMMETRIC)
        except RuntimeError:
            return solution
        solution[order] = factor.solve(right[order])
        return solution
