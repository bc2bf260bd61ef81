"""The colouring of a sparse Jacobian, and the factor of its normal equations by SciPy's SuperLU."""

from typing import Any

import numpy as np
import scipy

# A column with so many times the median's entries, such as a camera's, is eliminated last.
_DENSE = 10
# No pivoting is needed. Columns come in groups of a few, for which panels cost more than they save.
_SYMMETRIC: dict[str, Any] = {
    "diag_pivot_thresh": 0,
    "panel_size": 1,
    "relax": 1,
    "options": {"SymmetricMode": True},
}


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


def _normal_matrix(J: Any, damping: np.ndarray) -> Any:
    """JᵀJ + diag(damping²) as a CSC array. It is one product, as a sum would copy it."""
    (m, n), ends = J.shape, J.indptr[1:]
    parts = np.insert(J.data, ends, damping), np.insert(J.indices, ends, m + np.arange(n))
    stacked = scipy.sparse.csc_array(
        (*parts, J.indptr + np.arange(n + 1, dtype=ends.dtype)), (m + n, n)
    )
    return (stacked.T @ stacked.tocsr()).T


def _ordering(J: Any, damping: np.ndarray) -> np.ndarray:
    """Minimum degree takes quadratic time on dense columns, so it does not get those."""
    entries = np.diff(J.indptr)
    dense = entries > _DENSE * max(np.median(entries), 1)
    light = np.flatnonzero(~dense)
    matrix = _normal_matrix(J[:, light], damping[light])
    places = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", **_SYMMETRIC).perm_c
    return np.concatenate([light[np.argsort(places)], np.flatnonzero(dense)])


class Factoriser:
    """Solves damped normal equations of about one pattern. It orders their unknowns only once."""

    def __init__(self) -> None:
        self._order: np.ndarray | None = None

    def solve(self, J: Any, damping: np.ndarray, right: np.ndarray) -> np.ndarray:
        """J is a CSC array. The answer is NaN if rounding has made the matrix singular."""
        solution = np.full_like(right, np.nan)
        try:
            order = self._order = _ordering(J, damping) if self._order is None else self._order
            matrix = _normal_matrix(J[:, order], damping[order])
            factor = scipy.sparse.linalg.splu(matrix, "NATURAL", **_SYMMETRIC)
        except RuntimeError:
            return solution
        solution[order] = factor.solve(right[order])
        return solution
