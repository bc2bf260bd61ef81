"""The record of a solve. Unused, it adds nothing to the program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import Numbers
from conic_jax._core.context import without_checks
from conic_jax._core.either import choose
from conic_jax._core.libraries import library
from conic_jax._linalg.lanes import upright
from conic_jax._solver.state import State, StepInfo

HISTORY_ROWS = 1024


class History(NamedTuple):
    """The start and each trial of a solve, oldest first, in 1024 rows.

    The fields are those of `StepInfo`, and with `history="x"` also `x`, the flat iterate. A
    longer solve keeps its last 1024 trials. Unused rows come last, with `nit` −1 and NaN values.

    >>> import conic_jax as cj
    >>> result = cj.minimize(lambda x: (x - 3) ** 2, 1.0, history=True)
    >>> history = result.history.trimmed()
    >>> len(history.f) == int(result.nit) + 1, float(history.f[0])
    (True, 4.0)
    """

    nit: Array
    f: Array
    grad_norm: Array
    delta: Array
    ratio: Array
    accepted: Array
    kind: Array
    x: Array | None

    def trimmed(self) -> "History":
        """The rows in use, for one solve and outside `jit`."""
        if self.nit.ndim != 1:
            raise ValueError(
                "This history is a batch. Pick a member: jax.tree.map(lambda v: v[i], result)."
            )
        rows = int(np.sum(np.asarray(self.nit) >= 0))
        with without_checks():
            return jax.tree.map(lambda column: column[:rows], self)


def blank_history(info: StepInfo, x: Numbers, wanted: bool | str) -> History | None:
    """With no row in use. `info` and x have only the form of a row."""
    if not wanted:
        return None
    xp = library(x)

    def blank(v: Numbers) -> Numbers:
        fill = np.nan if jnp.issubdtype(v.dtype, jnp.floating) else 0
        return xp.broadcast_to(xp.full_like(v, fill), (HISTORY_ROWS, *v.shape))

    empty = jax.tree.map(blank, History(*info, x if wanted == "x" else None))
    return empty._replace(nit=empty.nit - 1)


def record(
    history: History | None, x: Numbers, info: StepInfo, live: Numbers = np.True_
) -> History | None:
    row = info.nit % HISTORY_ROWS

    def written(column: Numbers, value: Numbers) -> Numbers:
        value = choose(live, value, column[row])
        if isinstance(column, Array):
            return column.at[row].set(value)
        column = np.array(column)
        column[row] = value
        return column

    if history is None:
        return None
    return jax.tree.map(written, history, History(*info, None if history.x is None else x))


def amend(history: History | None, state: State) -> History | None:
    """Give the last row the radius that an audit has set since."""
    if history is None:
        return None
    return history._replace(delta=history.delta.at[state.nit % HISTORY_ROWS].set(state.delta))


def close_history(history: History | None) -> History | None:
    """Turn the ring so that its oldest row comes first. It may have lanes."""
    if history is None:
        return None
    xp = library(history.nit)
    rows = upright(np.arange(HISTORY_ROWS, dtype=np.int32), history.nit)
    oldest = xp.where(history.nit >= 0, history.nit, np.iinfo(np.int32).max).min(0, keepdims=True)
    order = (oldest + rows) % HISTORY_ROWS
    return jax.tree.map(
        lambda v: xp.take_along_axis(v, order if v.ndim == order.ndim else order[:, None], 0),
        history,
    )
