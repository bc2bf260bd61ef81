"""Showing each trial to the host: the callback and the progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import PyTree
from conic_jax._core.callbacks import Receiver, call_back, from_words, receiver_of, wait_for
from conic_jax._core.context import callers_settings, is_staging
from conic_jax._core.messages import require
from conic_jax._core.status import Status
from conic_jax._inputs.layout import Layout
from conic_jax._solver.state import Callback, State, StepInfo

Finished = TypeVar("Finished")


def progress_bar(**options: object) -> Any:
    return require("tqdm.auto", "progress").tqdm(**options)


@contextlib.contextmanager
def counting(wanted: bool, total: int) -> Iterator[Callable[[int], object]]:
    """A function that adds so many solves to a progress bar, if one is `wanted`."""
    if not wanted:
        yield lambda count: None
        return
    with progress_bar(total=total, unit="solve") as bar:
        yield bar.update


class Listener(Receiver):
    """Holds the user's callback and the bar, so that a new callback compiles nothing."""

    def __init__(self, callback: Callback | None, progress: bool) -> None:
        super().__init__()
        self._callback, self._progress, self._bar = callback, progress, None
        self._settings, self._cancelled = callers_settings(), False

    def cancel(self) -> None:
        """End the solve at its next trial, without showing it."""
        self._cancelled = True

    def show_trial(self, x: PyTree, info: StepInfo, done: bool) -> bool:
        """Call the callback and move the bar, and say whether to stop."""
        stop = self._cancelled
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
def listening(callback: Callback | None, progress: bool) -> Iterator[tuple[Any, Listener | None]]:
    """The handle and its listener. Before it leaves, the caller must `wait` for its result."""
    if callback is None and not progress:
        yield None, None
        return
    listener = Listener(callback, progress)
    if is_staging():
        yield listener.handle(), listener
        return
    try:
        yield listener.handle(), listener
    finally:
        listener.cancel()
        listener.close()


def wait(listener: Listener | None, result: Finished) -> Finished:
    """Wait for a watched solve, since JAX would return before its callbacks have run."""
    if listener is None:
        return result
    try:
        wait_for(result)
    except KeyboardInterrupt:
        listener.cancel()
        wait_for(result)
        raise
    jax.effects_barrier()
    return result


def asks_to_stop(
    handle: Array, live: Array, done: Array, x: Array, layout: Layout, info: StepInfo
) -> Array:
    """Show a trial to the host, and give the callback's answer."""

    def shown(handle: np.ndarray, trial: PyTree) -> np.bool_:
        live, done, info, leaves, layout = trial
        listener = receiver_of(handle)
        # Under vmap the members that have ended are stepped along too.
        if listener is None or not live:
            return np.bool_(listener is None)
        info = jax.tree.map(lambda v: v[()], info)
        return np.bool_(listener.show_trial(layout.assemble(leaves), info, bool(done)))

    trial = live, done, info, layout.split(x), layout
    if isinstance(x, np.ndarray):
        return shown(handle, trial)
    arrays, treedef = jax.tree.flatten(trial)
    types = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in arrays]

    def on_host(handle: np.ndarray, words: list[np.ndarray]) -> np.bool_:
        return shown(handle, jax.tree.unflatten(treedef, map(from_words, words, types)))

    return call_back(on_host, jax.ShapeDtypeStruct((), bool), handle, arrays)


def notify(handle: Array | None, live: Array, state: State, info: StepInfo) -> State:
    """Show a trial of the minimiser, and end the solve if the callback asks."""
    if handle is None:
        return state
    stop = asks_to_stop(handle, live, state.done, state.x, state._layout, info)
    status = jnp.where(stop & ~state.done, Status.STOPPED_BY_CALLBACK.value, state.status)
    return state._replace(status=status)
