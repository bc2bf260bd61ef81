"""Constraints that only Python can call, with their `jac` or else with differences."""

from typing import Any

import numpy as np

from .._api.constraints import Read
from .._numpy.differences import Differences
from .._problem.box import Box
from .._problem.constraints import Linearised, Rows
from .._problem.statements import check_limits


def _linearised(index: int, item: Read, args: tuple, box: np.ndarray, x: np.ndarray) -> list[Any]:
    own = args if item.own is None else item.own

    def function(x: np.ndarray) -> np.ndarray:
        return np.ravel(np.asarray(item.fun(x.copy(), *own), float))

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


def linearised(items: list[Read], args: tuple, box: Box | None, x: np.ndarray) -> Linearised:
    sides = np.stack([np.broadcast_to(v, x.shape) for v in box or (-np.inf, np.inf)])
    each = (_linearised(i, item, args, sides, x) for i, item in enumerate(items))
    *rows, jacobian = map(np.concatenate, zip(*each, strict=True))
    return Linearised._make([Rows._make(rows), jacobian, np.zeros(len(jacobian))])
