"""Seeing a solve: history, callback and progress bar. Unused, none adds to the program."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._iteration.loop import describe
from .._iteration.state import State, StepInfo
from .._iteration.status import Status
from .._numerics.optional import require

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


def close_history(history: History | None) -> History | None:
    """Turn the ring so that its oldest row comes first."""
    if history is None:
        return None
    oldest = jnp.min(jnp.where(history.nit >= 0, history.nit, jnp.iinfo(jnp.int32).max))
    order = (oldest + jnp.arange(HISTORY_ROWS, dtype=jnp.int32)) % HISTORY_ROWS
    return jax.tree.map(lambda column: column[order], history)


def progress_bar(**options: Any) -> Any:
    return require("tqdm.auto", "progress").tqdm(**options)


class _StepBar:
    """The bar of the solve that is running. It opens at the first step and closes at the last."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._lock = threading.Lock()

    def show(self, info: StepInfo, done: bool) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = progress_bar(desc="minimize", unit="step")
            self._bar.set_postfix_str(f"f={info.f:.6g}, |g|={info.grad_norm:.2g}", refresh=False)
            self._bar.update()
        if done:
            self.close()

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None


step_bar = _StepBar()


def notify(
    callback: Callable[..., Any] | None, progress: bool, live: Array, state: State, info: StepInfo
) -> State:
    """Show a trial to the host, and end the solve if the callback asks."""
    if callback is None and not progress:
        return state

    def on_host(live: Any, done: Any, info: StepInfo, leaves: list[Any], layout: Any) -> Any:
        stop = False
        # Under vmap the members that have ended are stepped along too.
        if live:
            info = jax.tree.map(lambda v: np.asarray(v)[()], info)
            if callback is not None:
                try:
                    answer = callback(layout.assemble([np.asarray(v) for v in leaves]), info)
                    stop = answer is not None and bool(answer)
                except StopIteration:
                    stop = True
            if progress:
                step_bar.show(info, bool(done) or stop)
        return np.bool_(stop)

    leaves = [] if callback is None else state._layout.split(state.x)
    operands = (live, state.done, info, leaves, state._layout)
    flag = jax.ShapeDtypeStruct((), bool)
    # Unlike io_callback this may sit in a vmapped loop, and using its answer keeps it there.
    stop = jax.pure_callback(on_host, flag, *operands, vmap_method="sequential")
    status = jnp.where(stop & ~state.done, Status.STOPPED_BY_CALLBACK.value, state.status)
    return state._replace(status=status)
