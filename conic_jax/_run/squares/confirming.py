"""Comparing a traced NumPy function with itself, at the answers of a fit."""

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.trees import is_concrete
from conic_jax._numpy.agreement import Disagreement, agree, beside, members_to_compare
from conic_jax._numpy.direct import as_numpy_expects, widened
from conic_jax._numpy.function import as_written, has_numpy_trace
from conic_jax._run.batches.members import Members

from . import posing
from .called import Compiled
from .posing import FitFunctions
from .problem import FitData
from .traced import Traced


def _agree_at(functions: FitFunctions, traced: Traced, data: FitData, x: np.ndarray) -> bool:
    residuals, ours = as_written(functions.residuals), Compiled.of(traced, data.inputs)

    def theirs(x: np.ndarray) -> np.ndarray:
        rest = functions.filled(list(map(widened, data.inputs)))
        with as_numpy_expects():
            return np.asarray(residuals.values(widened(x), rest)[0], float)

    points = x, beside(x, None if data.box is None else np.array(data.box))
    try:
        wanted = np.stack(list(map(theirs, points)))
    except Exception:  # On the host it will raise again, if it is at fault.
        return False
    return agree(np.stack(list(map(ours.values, points))), wanted, traced.eps)


@leniently
def confirm(functions: FitFunctions, data: FitData | Members, x: Numbers, status: Numbers) -> None:
    """Raises a `Disagreement` if the answers of an eager call are not those of its function."""
    if not has_numpy_trace(functions.residuals) or not x.size or not is_eager((data, x)):
        return
    traced = posing.traced_problem(functions, data).function
    if not is_concrete(traced):  # It reads traced values, so NumPy cannot run it.
        return
    x, cases = np.asarray(x), []
    if isinstance(data, FitData):
        cases.append((data, x))
    else:
        for k in members_to_compare(x, np.asarray(status) != 0):
            cases.append((data.with_columns([np.asarray(v)[k] for v in data.columns()]), x[k]))
    if not all(_agree_at(functions, traced, *case) for case in cases):
        raise Disagreement
