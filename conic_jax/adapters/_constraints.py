"""Constraints that only Python can call, with their `jac` or else with differences."""

from typing import Any

import numpy as np

from conic_jax._calls.constraints import Read
from conic_jax._numpy.differences import Differences
from conic_jax._problem.box import Box, as_rows
from conic_jax._problem.constraint_rows import LinearisedRows, Rows
from conic_jax._problem.statements import check_limits, not_real


def _values(index: int, item: Read, own: tuple, x: np.ndarray) -> np.ndarray:
    output = item.fun(x.copy(), *own)
    parts = [np.ravel(v) for v in (output if type(output) in (list, tuple) else [output])]
    if any(v.dtype.kind in "bc" for v in parts):
        raise not_real(index, output)
    return np.concatenate([np.zeros(0), *(v.astype(float) for v in parts)])


def _linearised(index: int, item: Read, args: tuple, box: np.ndarray, x: np.ndarray) -> list[Any]:
    own = args if item.own is None else item.own

    def function(x: np.ndarray) -> np.ndarray:
        return _values(index, item, own, x)

    values = function(x)
    check_limits(index, values.shape, np.ravel(item.lower), np.ravel(item.upper))
    limits = [np.broadcast_to(np.ravel(v).astype(float), values.shape) for v in item[2:4]]
    if item.jac is None:
        slopes = Differences(box, float(np.finfo(float).eps))(function, x, values)[0]
        return [values, *limits, slopes.T]
    given = item.jac(x.copy(), *own)
    matrix = np.asarray(given.toarray() if hasattr(given, "toarray") else given, float)
    if matrix.size != values.size * x.size:
        raise ValueError(
            f"The jac of constraints[{index}] must return shape {(values.size, x.size)}, not "
            f"{matrix.shape}."
        )
    return [values, *limits, matrix.reshape(values.size, x.size)]


def linearised(items: list[Read], args: tuple, box: Box | None, x: np.ndarray) -> LinearisedRows:
    sides = as_rows(box, x.size)
    each = (_linearised(i, item, args, sides, x) for i, item in enumerate(items))
    *rows, jacobian = map(np.concatenate, zip(*each, strict=True))
    return LinearisedRows._make([Rows._make(rows), jacobian, np.zeros(len(jacobian))])


def slsqp_multipliers(
    items: list[Read], args: tuple, x: np.ndarray, at: LinearisedRows
) -> np.ndarray:
    """In the order and with the signs of SciPy's SLSQP, which has a row for each finite limit.

    The equalities come first. The inequalities of a constraint that has both kinds come last.
    """
    sizes = [_values(i, v, args if v.own is None else v.own, x).size for i, v in enumerate(items)]
    columns = (
        np.split(np.asarray(v), np.cumsum(sizes)[:-1]) for v in (at.multipliers, *at.rows[1:])
    )
    equalities, inequalities, last = (list[np.ndarray]() for _ in range(3))
    for values, lower, upper in zip(*columns, strict=True):
        equal = lower == upper
        sides = values[~equal & (lower > -np.inf)], -values[~equal & (upper < np.inf)]
        equalities.append(values[equal])
        (last if equal.any() else inequalities).append(np.maximum(np.concatenate(sides), 0))
    return np.concatenate(equalities + inequalities + last)
