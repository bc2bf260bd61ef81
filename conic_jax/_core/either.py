"""Control flow for code that is written once for NumPy's arrays and for JAX's.

On NumPy's it is Python's own, so nothing is compiled and a branch that is not taken costs nothing.
A condition may have *lanes*: one entry for each of the problems along the arrays' last axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from . import control
from .aliases import Numbers, PyTree
from .context import leniently, on_mesh
from .libraries import NUMPY, library

T = TypeVar("T")
_FLAGS, _PLAIN = {np.bool_, bool}, {int, float}


def choose(condition: Numbers, yes: T, no: T) -> T:
    """`where` on every leaf."""
    if type(condition) in _FLAGS:
        chosen: Any = yes if condition else no
        chosen = np.float64(chosen) if type(chosen) in _PLAIN else chosen
        return chosen
    where = library(condition).where
    return jax.tree.map(lambda u, v: u if u is v else where(condition, u, v), yes, no)


def first_of(default: Any, *cases: tuple[Numbers, Any]) -> Numbers:
    """The value of the first case whose condition holds."""
    for condition, value in reversed(cases):
        if condition is not np.False_:
            default = choose(condition, value, default)
    return np.float64(default) if type(default) in _PLAIN else default


def stored(value: T) -> T:
    """`value`, which XLA is to compute once. It would otherwise do so in each of its users."""
    leaf = value[0] if isinstance(value, tuple) else value
    return value if isinstance(leaf, NUMPY) or library(leaf) is np else control.materialised(value)


def in_lanes(tree: T, chosen: Numbers) -> T:
    """These lanes of each leaf. A leaf with no axes is the same in all."""
    return jax.tree.map(lambda v: v[..., chosen] if np.ndim(v) else v, tree)


def only_where(
    needed: Numbers, function: Callable[..., T], operands: Sequence[PyTree], otherwise: T
) -> T:
    """`function(*operands)` where it is needed. NumPy runs it on those lanes alone."""
    if isinstance(needed, jax.Array):
        # `vmap` cannot spread the constants of a branch over a mesh.
        if on_mesh(needed) or control.is_fusing():
            return choose(needed, function(*operands), otherwise)
        return control.cond(
            needed.any(), lambda: choose(needed, function(*operands), otherwise), lambda: otherwise
        )
    if not needed.any():
        return otherwise
    if needed.all():
        return function(*operands)
    lanes = np.flatnonzero(needed)

    given = in_lanes(operands, lanes)
    sources = dict(zip(map(id, jax.tree.leaves(given)), jax.tree.leaves(operands), strict=True))

    def merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        if sources.get(id(new)) is old:
            return old
        whole = old.copy()
        whole[..., lanes] = new
        return whole

    return jax.tree.map(merged, otherwise, function(*given))


def loop(going: Callable[[T], Numbers], body: Callable[[T], T], start: T) -> T:
    """A `while_loop`, in Python if no array of the carry is JAX's."""
    if library(*jax.tree.leaves(start)) is not np:
        return control.while_loop(going, body, start)
    while going(start):
        start = body(start)
    return start


def until_all_end(
    going: Callable[[T], Numbers], body: Callable[[T, PyTree], T], start: T, data: PyTree = None
) -> T:
    """Each lane repeats `body(state, data)` while it is going. NumPy drops those that end."""
    flags = going(start)
    if flags.ndim == 0:
        return loop(going, lambda state: body(state, data), start)
    if isinstance(flags, jax.Array):
        return control.while_loop(
            lambda v: going(v).any(), lambda v: choose(going(v), body(v, data), v), start
        )
    state, lanes, parts = start, np.arange(flags.size), []
    while True:
        while flags.all() and flags.size:
            flags = going(state := body(state, data))
        parts.append((lanes, state))
        if not flags.any():
            break
        state, data, lanes, flags = in_lanes((state, data, lanes, flags), np.flatnonzero(flags))

    def merged(whole: np.ndarray, *later: np.ndarray) -> np.ndarray:
        owned = False
        for (lanes, _), new in zip(parts[1:], later, strict=True):
            # Most fields of most lanes stay as they were, and a large copy is dear.
            if np.ndim(whole) and whole[..., lanes].tobytes() != new.tobytes():
                whole, owned = whole if owned else np.array(whole), True
                whole[..., lanes] = new
        return whole

    return jax.tree.map(merged, *(state for _, state in parts))


def each(function: Callable[..., T], *rows: Numbers) -> T:
    """`vmap`, which for NumPy's arrays is a loop."""
    if library(*rows) is not np:
        return jax.vmap(function)(*rows)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, *rows))


def scan(
    function: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, rows: Numbers
) -> tuple[T, PyTree]:
    """`lax.scan`, in Python if no array is JAX's."""
    if library(*jax.tree.leaves(carry), rows) is not np:
        return jax.lax.scan(function, carry, rows)

    def advance(row: Numbers) -> PyTree:
        nonlocal carry
        carry, output = function(carry, row)
        return output

    outputs = each(advance, rows)
    return carry, outputs


def in_either(function: Callable[..., T]) -> Callable[..., T]:
    """A decorator. Given an array of JAX's, the function is compiled as one program."""
    function = leniently(function)
    compiled = jax.jit(function)

    @functools.wraps(function)
    def called(*trees: PyTree) -> T:
        return (function if library(*jax.tree.leaves(trees)) is np else compiled)(*trees)

    return called
