"""A fit, or a batch of them, as a data frame."""

from typing import Any

import numpy as np
from jax import Array

from conic_jax._core.messages import require
from conic_jax._core.status import Status
from conic_jax._fit.estimate import Estimate


def to_frame(fit: Estimate, found: tuple[Array, Array], chisqr: Array, labels: list[str]) -> Any:
    pandas, shape = require("pandas", "pandas"), fit.status.shape
    values, errors = (np.reshape(np.asarray(v), (-1, len(labels))) for v in found)
    names, columns = [], []
    for label, value, error in zip(labels, values.T, errors.T, strict=True):
        names += [label, f"{label}_stderr"]
        columns += [value, error]
    status = np.ravel(fit.status)
    words = pandas.Categorical.from_codes(status - min(Status), [v.name for v in sorted(Status)])
    others = {"chisqr": np.ravel(chisqr), "dof": np.ravel(fit.dof)}
    others |= {"success": status == Status.SUCCESS, "status": words}
    if clash := set(names) & set(others):
        raise ValueError(
            f"The frame has a column {clash.pop()!r} of its own. Rename that parameter."
        )
    index = pandas.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
    return pandas.DataFrame(dict(zip(names, columns, strict=True)) | others, index=index)
