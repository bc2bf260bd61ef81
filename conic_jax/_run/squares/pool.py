"""The descents of many members: in lanes on the host, or in one small program.

Each function here takes and gives its descents with the members on the last axis.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.context import leniently
from conic_jax._core.control import materialised, while_loop
from conic_jax._core.either import until_all_end
from conic_jax._core.libraries import library
from conic_jax._core.platforms import by_platform
from conic_jax._core.status import Status
from conic_jax._linalg.vectors import count
from conic_jax._lm import cholesky, step
from conic_jax._lm.records import Descent, End
from conic_jax._run.batches import refilling
from conic_jax._run.batches.blocks import Widths
from conic_jax._run.batches.members import Members, flagged_first, one_by_one
from conic_jax._run.history import History

from . import descents, sums
from .descents import Engine
from .problem import FitData, FitProblem


def packed(tree: PyTree, lanes: bool = True) -> Numbers:
    """All the numbers of a tree as one array of the first one's dtype, with a column a lane."""
    leaves = jax.tree.leaves(tree)
    tail = leaves[0].shape[-1:] if lanes else ()
    flat = [
        v.astype(leaves[0].dtype).reshape(math.prod(v.shape[: v.ndim - lanes]), *tail)
        for v in leaves
    ]
    return library(*leaves).concatenate(flat)


def unpacked(numbers: Numbers, like: PyTree, lanes: bool = True) -> PyTree:
    """The inverse of `packed`. `like` has its own `lanes` or none, whatever the numbers have."""
    leaves, first = [], 0
    for kind in jax.tree.leaves(like):
        shape = kind.shape[: kind.ndim - lanes]
        part = numbers[first : (first := first + math.prod(shape))].reshape(
            shape + numbers.shape[1:]
        )
        leaves.append(
            part if part.dtype == kind.dtype or kind.dtype.kind == "f" else part.astype(kind.dtype)
        )
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _form(engine: Engine, n: int, dtype: np.dtype) -> tuple[Descent, History | None]:
    """One member's descent and history, with zeros for their values."""
    x, zero = np.zeros(n, dtype), np.zeros((), dtype)
    descent = Descent(x, x, x, x, *[zero] * 6)
    return descent, descents.blank_history(descent, engine.history)


def unpacked_ends(engine: Engine, numbers: Numbers, n: int) -> tuple[End, History | None]:
    descent, log = _form(engine, n, numbers.dtype)
    return unpacked(numbers, (engine.blank(descent), log), lanes=False)


def passed(
    engine: Engine, data: FitData, mapped: PyTree, state: step.DescentState, descent: Descent
) -> step.DescentState:
    """Take one pass in lanes. The arrays of the data that are `mapped` have lanes too."""
    own = jax.tree.map(lambda _: False, engine.problem).given(mapped)
    end, problem = state.end, engine.problem.given(data)
    found = sums.of_lanes(problem, end.following, end.Z, descent.size, own)
    return step.step(state, materialised(found), descent, engine.rules, cholesky.solve)


def _gathered(column: Array, chosen: Array) -> Array:
    """These rows, as lanes."""
    rows = jnp.asarray(column).at[chosen].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return materialised(jnp.moveaxis(rows, 0, -1))


def _in_pool(
    engine: Engine, members: Members, rows: Array, order: Array | None, size: Array, width: int
) -> Array:
    form = _form(engine, members.data.x0.shape[-1], rows.dtype)[0]

    def turn(
        state: step.DescentState, lanes: refilling.Lanes
    ) -> tuple[step.DescentState, Array, Array]:
        descents, *columns = (_gathered(v, lanes.members) for v in (rows, *members.columns()))
        data = members.with_columns(columns)

        def advance(state: step.DescentState) -> step.DescentState:
            # Cut apart outside the loop, each field would be a kernel to compile.
            descent = unpacked(materialised((descents, state.mu))[0], form, lanes=False)
            return passed(engine, data, members.flags, state, descent)

        state = step.restarted(state, lanes.fresh, unpacked(descents, form, lanes=False))
        state = while_loop(lambda state: running(state) > lanes.enough, advance, state)
        return state, state.end.status >= 0, packed(state.end).T

    def running(state: step.DescentState) -> Array:
        flags = state.end.status < 0
        return count(flags.reshape(-1, 8) if width % 8 == 0 else flags)

    blank = jax.tree.map(lambda v: np.zeros((*v.shape, width), v.dtype), form)
    idle = step.start(blank, sums.blank(engine.problem, blank.x, dense=True))
    ends = jnp.zeros((len(rows), len(packed(idle.end))), rows.dtype)
    idle = jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), idle)
    return refilling.solve(turn, idle, ends, width, order, size, engine.problem.function.varying)


def _in_turn(engine: Engine, members: Members, rows: Array, order: Array, size: Array) -> Array:
    form = _form(engine, members.data.x0.shape[-1], rows.dtype)

    def one(place: Array) -> Array:
        descent, log = unpacked(rows[order[place]], form, lanes=False)
        return packed(engine.descend(members.pick(order[place]), descent, log), lanes=False)

    ends = one_by_one(one, size, len(rows), engine.problem.function.varying)
    return jnp.zeros_like(ends).at[order].set(ends, unique_indices=True)


@leniently
def _run(
    width: int | None,
    engine: Engine,
    members: Members,
    rows: Array,
    order: Array | None,
    size: Array,
) -> Array:
    """From a packed row for each member to its packed end, for the first `size` in the `order`."""
    if width is None:
        order = lax.iota(jnp.int32, len(rows)) if order is None else order
        return _in_turn(engine, members, rows, order, size)
    return _in_pool(engine, members, rows, order, size, min(width, len(rows)))


def in_chunk(engine: Engine, widths: Widths, both: Members, size: Array) -> Array:
    """The descents of one chunk of an eager batch. `both` has its data and its packed rows."""
    data, rows = both.data
    members = Members(data, both.mapped[:-1], both.size)
    return _run(widths.cpu, engine, members, rows, None, size)


def in_program(
    engine: Engine,
    widths: Widths,
    members: Members,
    descent: Descent,
    log: History | None,
    wanted: Array,
) -> tuple[End, History | None]:
    """The descents that are `wanted`, on the platform that the program is lowered for."""
    inputs = engine, members, packed((descent, log)).T, flagged_first(wanted), count(wanted)
    ends = by_platform(lambda path, *inputs: _run(widths.on(path), *inputs), widths.path, *inputs)
    return unpacked_ends(engine, ends.T, len(descent.x))


def on_host(
    engine: Engine,
    problems: Sequence[FitProblem],
    data: Sequence[FitData],
    descent: Descent,
    log: History | None,
) -> tuple[End, History | None]:
    """The steps are taken in lanes, and the function is called for one member after another."""

    def stacked(each: Sequence[PyTree]) -> PyTree:
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis=-1), *each)

    def lane(tree: PyTree, k: int) -> PyTree:
        return jax.tree.map(lambda v: v[..., k][()], tree)

    if engine.watch(data[0]) is not None:
        own = (dataclasses.replace(engine, problem=v) for v in problems)
        return stacked(
            [
                descents.of_problem(
                    v.problem, lane(descent, k), v.rules, True, v.watch(data[k]), lane(log, k)
                )
                for k, v in enumerate(own)
            ]
        )

    def advance(state: step.DescentState, given: tuple[Descent, np.ndarray]) -> step.DescentState:
        descent, members = given
        trials = zip(
            members,
            state.end.following.T,
            np.moveaxis(state.end.Z, -1, 0),
            descent.size.T,
            strict=True,
        )
        found = stacked([sums.of_one(problems[k], *trial) for k, *trial in trials])
        return step.step(state, found, descent, engine.rules, cholesky.solve)

    start = step.start(descent, sums.blank(problems[0], descent.x, dense=True))
    given = descent, np.arange(len(problems))
    return until_all_end(
        lambda v: v.end.status == Status.RUNNING.value, advance, start, given
    ).end, None
