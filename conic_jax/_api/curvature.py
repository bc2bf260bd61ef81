"""The choice that `curvature="auto"` makes between dense and limited memory."""

import dataclasses

from .._iteration.methods import LARGEST_DENSE, Chosen, Conic
from .._iteration.state import State
from .._problem.objective import Objective
from .._solve.settings import Data, Settings

# A dense step takes about 6n² multiplications, and f with its gradient three times those of f. With
# n² up to this multiple of f's, a step costs a few evaluations, as f's operations are the slower.
_MOST_ENTRIES_PER_OPERATION = 8
# Beyond this n, a solve seldom takes the steps that would fill a dense B.
_LARGEST_CHOSEN = 4096
# What the matrices of a batch may take. Below the size that follows, the pairs would save little.
_BATCH_BYTES, _SMALLEST_LIMITED = 2**31, 64


def chosen(settings: Settings, objective: Objective, data: Data, members: int = 1) -> Settings:
    """The settings, with the curvature that suits this objective and so many solves of it."""
    method, n, program = settings.method, data.layout.size, objective.program
    if type(method) is not Conic or method.curvature != "auto" or isinstance(data.x0, State):
        return settings
    dense = n <= LARGEST_DENSE or (
        n <= _LARGEST_CHOSEN
        and n * n <= _MOST_ENTRIES_PER_OPERATION * program.arithmetic
        and program.has_whole_x
    )
    dense &= n < _SMALLEST_LIMITED or members * n * n * data.layout.dtype.itemsize <= _BATCH_BYTES
    if dense == method._has_matrix(n):
        return settings
    curvature = Chosen("dense" if dense else "limited", method.memory, method.horizon)
    return dataclasses.replace(settings, method=curvature)
