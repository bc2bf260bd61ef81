"""A fit, or a batch of them, as the columns of a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.messages import require
from conic_jax._core.status import Status
from conic_jax._inputs.tables import as_pandas

STATUS_NAMES = [status.name for status in sorted(Status)]


def joined(*parts: Mapping[str, Any]) -> dict[str, Any]:
    """The columns of all the parts, none of which may replace another."""
    names = [name for part in parts for name in part]
    if clash := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The frame has a column {clash[0]!r} of its own. Rename yours.")
    return {name: column for part in parts for name, column in part.items()}


def columns(
    labels: list[str], values: Numbers, errors: Numbers, others: Mapping[str, Numbers]
) -> dict[str, np.ndarray]:
    values, errors = (np.reshape(np.asarray(v), (-1, len(labels))).T for v in (values, errors))
    each = ({k: values[i], f"{k}_stderr": errors[i]} for i, k in enumerate(labels))
    return joined(*each, {name: np.ravel(np.asarray(v)) for name, v in others.items()})


def to_frame(found: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> Any:
    """A pandas frame of these columns, with the status in words."""
    words = require("pandas", "pandas").Categorical.from_codes(
        found["status"] - min(Status), STATUS_NAMES
    )
    return as_pandas({**found, "status": words}, shape)
