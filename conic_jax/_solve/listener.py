"""Showing each trial to the host: the callback and the progress bar.

The compiled solver knows its listener only by a handle. So it holds no reference to the callback,
and a new callback compiles nothing.
"""

import contextlib
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._iteration.state import Callback, State, StepInfo
from .._iteration.status import Status
from .._numerics.aliases import PyTree
from .._numerics.context import callers_settings, is_staging
from .._numerics.optional import require
from .._numerics.words import as_words, from_words
from .result import Output

Finished = TypeVar("Finished", bound=Output)
Shown = Callable[[StepInfo], StepInfo] | None
_listeners: "weakref.WeakValueDictionary[int, Listener]" = weakref.WeakValueDictionary()
_handles = itertools.count()


def progress_bar(**options: object) -> Any:
    return require("tqdm.auto", "progress").tqdm(**options)


class Listener:
    """`shown` puts a trial in the user's terms."""

    def __init__(self, callback: Callback | None, progress: bool, shown: Shown) -> None:
        self._callback, self._progress, self._shown, self._bar = callback, progress, shown, None
        self._settings, self._cancelled = callers_settings(), False
        self._number = next(_handles) % 2**31
        _listeners[self._number] = self

    def handle(self) -> np.int32:
        return np.int32(self._number)

    def cancel(self) -> None:
        """End the solve at its next trial, without showing it."""
        self._cancelled = True

    def show_trial(self, x: PyTree, info: StepInfo, done: bool) -> bool:
        """Whether to stop."""
        with np.errstate(all="ignore"):
            stop, info = self._cancelled, self._shown(info) if self._shown else info
        if self._callback is not None and not stop:
            try:
                with self._settings():
                    answer = self._callback(x, info)
                stop = answer is not None and bool(answer)
            except StopIteration:
                stop = True
        if self._progress:
            bar = self._bar = (
                progress_bar(desc="minimize", unit="step") if self._bar is None else self._bar
            )
            bar.set_postfix_str(f"f={info.f:.6g}, |g|={info.grad_norm:.2g}", refresh=False)
            bar.update()
            if done or stop:
                self.close()
        return stop

    def close(self) -> None:
        bar, self._bar = self._bar, None
        if bar is not None:
            bar.close()


@contextlib.contextmanager
def listening(
    callback: Callback | None, progress: bool, shown: Shown = None
) -> Iterator[tuple[Any, Listener | None]]:
    """The handle and its listener. Before it leaves, the caller must `wait` for its result."""
    if callback is None and not progress:
        yield None, None
        return
    listener = Listener(callback, progress, shown)
    if is_staging():
        # The program that is being recorded holds this function, and with it the listener.
        yield jax.pure_callback(listener.handle, jax.ShapeDtypeStruct((), jnp.int32)), listener
        return
    try:
        yield listener.handle(), listener
    finally:
        listener.cancel()
        listener.close()


def wait(listener: Listener | None, result: Finished) -> Finished:
    """JAX returns before the work is done, which would put the caller ahead of its callbacks."""
    if listener is None:
        return result
    # The tracers of an eager transformation pass this call on to their values.
    status = result.status
    try:
        getattr(status, "block_until_ready", lambda: None)()
    except KeyboardInterrupt:
        listener.cancel()
        jax.block_until_ready(status)
        raise
    jax.effects_barrier()
    return result


def notify(handle: Array | None, live: Array, state: State, info: StepInfo) -> State:
    """Show a trial to the host, and end the solve if the callback asks."""
    if handle is None:
        return state
    arrays, treedef = jax.tree.flatten((info, state._layout.split(state.x), state._layout))
    types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in arrays]

    def on_host(
        handle: np.ndarray, live: np.ndarray, done: np.ndarray, words: list[np.ndarray]
    ) -> np.bool_:
        listener = _listeners.get(int(handle))
        # Under vmap the members that have ended are stepped along too.
        if listener is None or not live:
            return np.bool_(listener is None)
        info, leaves, layout = jax.tree.unflatten(treedef, map(from_words, words, types))
        info = jax.tree.map(lambda v: v[()], info)
        return np.bool_(listener.show_trial(layout.assemble(leaves), info, bool(done)))

    operands = handle, live, state.done, list(map(as_words, arrays))
    flag = jax.ShapeDtypeStruct((), bool)
    # Unlike io_callback this may sit in a vmapped loop, and using its answer keeps it there.
    stop = jax.pure_callback(on_host, flag, *operands, vmap_method="sequential")
    status = jnp.where(stop & ~state.done, Status.STOPPED_BY_CALLBACK.value, state.status)
    return state._replace(status=status)
