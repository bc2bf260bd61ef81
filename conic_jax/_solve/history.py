"""The record of a solve. Unused, it adds nothing to the program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._iteration.loop import describe
from .._iteration.state import State, StepInfo
from .._numerics.context import without_checks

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


def open_history(state: State, wanted: bool | str) -> History | None:
    if not wanted:
        return None

    def blank(v: Array) -> Array:
        fill = jnp.nan if jnp.issubdtype(v.dtype, jnp.floating) else 0
        return jnp.broadcast_to(jnp.full_like(v, fill), (HISTORY_ROWS, *v.shape))

    info = describe(state)
    empty = jax.tree.map(blank, History(*info, state.x if wanted == "x" else None))
    return record(empty._replace(nit=empty.nit - 1), state, info)


def record(history: History | None, state: State, info: StepInfo) -> History | None:
    if history is None:
        return None
    row = History(*info, None if history.x is None else state.x)
    return jax.tree.map(lambda column, v: column.at[info.nit % HISTORY_ROWS].set(v), history, row)


def amend(history: History | None, state: State) -> History | None:
    """Give the last row the radius that an audit has set since."""
    if history is None:
        return None
    return history._replace(delta=history.delta.at[state.nit % HISTORY_ROWS].set(state.delta))


def close_history(history: History | None) -> History | None:
    """Turn the ring so that its oldest row comes first."""
    if history is None:
        return None
    oldest = jnp.min(jnp.where(history.nit >= 0, history.nit, jnp.iinfo(jnp.int32).max))
    order = (oldest + jnp.arange(HISTORY_ROWS, dtype=jnp.int32)) % HISTORY_ROWS
    return jax.tree.map(lambda column: column[order], history)
