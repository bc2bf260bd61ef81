"""A NumPy function is the authority: its trace is used only while it gives the same values.

A trace can differ from the function. JAX's special functions are not SciPy's, and an update in
place can be lost. So the two are compared near the start, and again at some of the answers.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
# Values agree to within this power of eps of their range, and so many roundings of the largest.
_OF_RANGE, _ROUNDINGS = 0.4, 1000
# A point beside another differs from it by this fraction, and a zero by the second amount.
_ASIDE, _FROM_ZERO = 2**-7, 0.01
# So many members of a batch are compared at their answers.
_MOST_COMPARED = 8

_notes: contextvars.ContextVar[dict] = contextvars.ContextVar("notes")


class Disagreement(Exception):
    """A trace gave other values than its function at an answer."""


def notes() -> dict[Any, Any]:
    """What the present call has found out about its functions. No later call may rely on it."""
    return _notes.get({})


def distrust() -> None:
    """Trace no NumPy function in the rest of this call."""
    notes()[Disagreement] = True


def has_disagreed() -> bool:
    return Disagreement in notes()


def on_the_host_if_need_be(call: Callable[[], T]) -> T:
    """Make the call, and after a disagreement make it again with no NumPy function traced."""
    token = _notes.set({})
    try:
        try:
            return call()
        except Disagreement:
            distrust()
        return call()
    finally:
        _notes.reset(token)


def beside(x: np.ndarray, box: Sequence[np.ndarray] | np.ndarray | None = None) -> np.ndarray:
    """A point near x, at which no zero hides a term."""
    moved = np.where(x == 0, _FROM_ZERO, x * (1 + _ASIDE))
    return (moved if box is None else np.clip(moved, *box)).astype(x.dtype)


def agree(ours: np.ndarray, theirs: np.ndarray, eps: float, nearby: Sequence[Any] = ()) -> bool:
    """Whether the traced values are NumPy's wherever those are finite.

    More of NumPy's values, from `nearby` points, show how large a difference matters.
    """
    if ours.shape != theirs.shape:
        return False
    seen = np.concatenate([np.ravel(v) for v in (theirs, *nearby)])
    seen, finite = seen[np.isfinite(seen)], np.isfinite(theirs)
    if not seen.size:
        return True
    allowed = eps**_OF_RANGE * abs(seen - seen[0]).max() + _ROUNDINGS * eps * abs(seen).max()
    return bool(np.all(abs(ours[finite] - theirs[finite]) <= allowed))


def members_to_compare(x: np.ndarray, failed: np.ndarray) -> list[int]:
    """The members with the most extreme answers, where a trace is likeliest to go wrong."""
    extremes = np.unique(np.concatenate([x.argmin(axis=0), x.argmax(axis=0)]))
    chosen = extremes[:: -(-len(extremes) // _MOST_COMPARED)]
    return list(dict.fromkeys([*chosen.tolist(), int(failed.argmax())]))
