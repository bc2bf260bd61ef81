"""Fits to the groups of a long pandas or polars frame."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from conic_jax._api.curve_fit import curve_fit_batch
from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.messages import require
from conic_jax._core.status import Status
from conic_jax._fit.reading.task import TooFewPoints
from conic_jax._inputs.arrays import as_numbers
from conic_jax._results import frame as tables
from conic_jax._results.fit import Fit

__all__ = ["curve_fit"]

Names = Hashable | Sequence[Hashable]


def _listed(names: Names) -> list[Hashable]:
    return list(names) if isinstance(names, list | tuple) else [names]


def _is_polars(frame: Any) -> bool:
    return type(frame).__module__.startswith("polars")


def _read_frame(frame: Any) -> Any:
    if _is_polars(frame) and hasattr(frame, "columns" if hasattr(frame, "shape") else "collect"):
        return frame.lazy().collect()
    if not hasattr(frame, "groupby") or getattr(frame, "ndim", 0) != 2:
        raise TypeError(
            f"frame must be a pandas or polars DataFrame, not a {type(frame).__name__}."
        )
    return frame.reset_index([v for v in frame.index.names if v is not None and v not in frame])


def _check_column(frame: Any, name: Hashable, argument: str) -> None:
    if list(frame.columns).count(name) != 1:
        raise ValueError(f"{argument} is {name!r}. Give one of the columns {list(frame.columns)}.")


def _numbers(frame: Any, name: Hashable, argument: str) -> np.ndarray:
    _check_column(frame, name, argument)
    values = np.asarray(as_numbers(frame[name], f"The column {name!r}"))
    if np.isinf(values).any() and argument != "bounds":
        row = int(np.isinf(values).argmax())
        raise ValueError(f"The column {name!r} is infinite in row {row}. Make that value missing.")
    return values


def _groups(frame: Any, by: list[Hashable]) -> np.ndarray:
    """The number of each row's group, in the order of the keys. A missing key is a key too."""
    if not _is_polars(frame):
        return frame.groupby(by, dropna=False, observed=True).ngroup().to_numpy()
    keys = require("polars", "polars").struct(by)
    ordered = frame.select(by).with_row_index(row := max(map(str, by), key=len) + "_")
    ordered = ordered.sort(by, nulls_last=True).select(row, keys.rle_id().alias(row + "_"))
    rows, numbers = ordered.to_numpy().T
    return numbers[np.argsort(rows)].astype(int)


def _fitted(model: UserCallable, data: dict[str, Any], options: dict[str, Any]) -> Fit:
    """A batch refuses arrays that are too short, and gives rows with gaps a status instead."""
    try:
        return curve_fit_batch(model, **options, **data)
    except TooFewPoints:
        longer = {name: np.concatenate([v, v], axis=-1) for name, v in data.items()}
        longer["ydata"][:, data["ydata"].shape[1] :] = np.nan
        return _fitted(model, longer, options | {"nan_policy": "omit"})


def _statistics(fits: Fit, points: np.ndarray) -> dict[str, np.ndarray]:
    found = fits._columns()
    verdict = {name: found.pop(name) for name in ("success", "status")}
    sides, box = fits._result.active, fits._result.box
    held = np.zeros((len(points), fits._parameters.size), bool)
    if box is not None:
        held = (np.asarray(sides) != 0) & np.less(*box) & np.isfinite(found["chisqr"])[:, None]
    flags = {f"{k}_on_bound": held[:, i] for i, k in enumerate(fits._parameters.labels)}
    others = {name: np.asarray(getattr(fits, name)) for name in ("r_squared", "aic", "bic")}
    return tables.joined(
        found, {"points": points}, others, flags, {"on_bound": held.any(axis=1)}, verdict
    )


def _table(frame: Any, by: list[Hashable], firsts: np.ndarray, found: dict[str, np.ndarray]) -> Any:
    tables.joined(dict.fromkeys(map(str, by)), found)
    if not _is_polars(frame):
        keys = frame[by].iloc[firsts].reset_index(drop=True)
        return keys.join(tables.to_frame(found, firsts.shape))
    polars = require("polars", "polars")
    words = np.array(tables.STATUS_NAMES)[found["status"] - min(Status)]
    status = polars.Series(words, dtype=polars.Enum(tables.STATUS_NAMES))
    return frame.select(by)[firsts].hstack(polars.DataFrame(found | {"status": status}))


def curve_fit(
    model: UserCallable,
    frame: Any,
    x: Names,
    y: Hashable,
    by: Names,
    p0: PyTree = None,
    sigma: str | float | None = None,
    absolute_sigma: bool = False,
    **options: Any,
) -> Any:
    """Fit `model` to each group of a pandas or polars frame, as one batch.

    The rows may come in any order, and one with a missing value is left out. Every group gets a
    row of the result. If it has too few points, that has NaN and the status `TOO_FEW_POINTS`.

    Args:
        x: The column of the independent variable, or a list of several, which come stacked.
        y: The column of the values to fit.
        by: The column or columns whose values tell the groups apart.
        options: Those of `curve_fit_batch`. The name of a column may stand for `sigma`, `sigma_x`,
            and any number in `p0`, `bounds` or `priors`, which must be the same within a group.

    Returns:
        A frame of the same library, sorted by the keys. It has those, each parameter with its
        `_stderr` and `_on_bound`, and `chisqr`, `dof`, `points`, `r_squared`, `aic`, `bic`,
        `on_bound`, `success` and `status`.

    >>> import pandas as pd
    >>> from conic_jax.adapters.frames import curve_fit
    >>> walks = pd.DataFrame({"who": list("abab"), "time": [1, 1, 2, 2], "way": [2, 3, 4, 6]})
    >>> curve_fit(lambda t, speed: speed * t, walks, "time", "way", "who").speed.round(3).tolist()
    [2.0, 3.0]
    """
    frame, keys = _read_frame(frame), _listed(by)
    if refused := {"axis", "history", "nan_policy"} & set(options):
        raise TypeError(f"This adapter takes no argument {refused.pop()!r}. Use curve_fit_batch.")
    for key in keys or [None]:
        _check_column(frame, key, "by")
    xs = [_numbers(frame, name, "x") for name in _listed(x)]
    columns = {"xdata": np.stack(xs) if isinstance(x, list | tuple) else xs[0]}
    columns["ydata"], options["sigma"] = _numbers(frame, y, "y"), sigma
    for name in "sigma", "sigma_x":
        if isinstance(options.get(name), str):
            columns[name] = _numbers(frame, options.pop(name), name)
        elif np.ndim(options.get(name, 0)):
            raise TypeError(
                f"{name} must be a number or the name of a column. Put it in the frame."
            )

    groups = _groups(frame, keys)
    firsts = np.unique(groups, return_index=True)[1]
    stacked = np.vstack(list(columns.values()))
    present = ~np.isnan(stacked).any(axis=0)
    if not present.any():
        raise ValueError(f"frame has no row with all of {[*_listed(x), y]}. Check those columns.")
    order = np.lexsort((*stacked[::-1], groups))
    order, points = order[present[order]], np.bincount(groups[present], minlength=len(firsts))

    def by_group(column: np.ndarray) -> PyTree:
        rows = np.split(column[..., order], np.cumsum(points)[:-1], axis=-1)
        return np.stack(rows) if np.ptp(points) == 0 else rows

    def of_groups(value: Any, argument: str) -> PyTree:
        if isinstance(value, Mapping):
            return {name: of_groups(v, argument) for name, v in value.items()}
        if type(value) in (list, tuple):
            return type(value)(of_groups(v, argument) for v in value)
        if not isinstance(value, str):
            return value
        column = _numbers(frame, value, argument)
        if not np.array_equal(column, column[firsts][groups], equal_nan=True):
            raise ValueError(f"The column {value!r} in {argument} varies within a group. Fix that.")
        return column[firsts]

    options |= {"p0": p0, "absolute_sigma": absolute_sigma}
    options |= {k: of_groups(options[k], k) for k in ("p0", "bounds", "priors") if k in options}
    fits = _fitted(model, {name: by_group(v) for name, v in columns.items()}, options)
    return _table(frame, keys, firsts, _statistics(fits, points))
