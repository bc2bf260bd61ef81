"""The careful stage of a shared fit: variable projection.

The sum over the rows of each one's least cost is a function of the shared parameters alone. The one
loop minimises it, and its audit gives the verdict. An evaluation is a batch of ordinary fits, each
from where it last ended, so every row has its own trust region and its own status.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._iteration import loop
from ..._iteration.methods import GaussNewton
from ..._iteration.state import State
from ..._iteration.status import Status
from ..._iteration.stop import parts
from ..._iteration.trial import Context, Proposal
from ..._numerics.context import is_eager
from ..._numerics.control import cond, select, while_loop
from ..._numerics.factoring import column_lengths
from ..._numerics.host import concatenated, unless_placed
from ..._numerics.linalg import count
from ..._problem.box import Box
from ..._problem.objective import Point
from ..._problem.parameters import layout_of
from ..._solve import passes
from ..._solve.listener import notify
from ..errors.joint import Row, Setting
from ..posing.elimination import DEPENDENT, joint_factor
from .rows import RowFits

# A row may have ended in a poor minimum while the shared parameters were far off. So once those
# have converged all rows start afresh, at most so many times.
_MOST_FRESH_STARTS = 4
# Such a fit replaces a row's last if it is lower by this power of eps.
_LOWER = 0.5


class _Search(NamedTuple):
    """`trial` is the next point. If `afresh`, its rows are fitted from their first start."""

    state: State
    proposal: Proposal
    trial: Array
    afresh: Array
    fresh_starts: Array


@jax.jit
def _starts(setting: Setting, kept: Row, trial: Array, afresh: Array) -> tuple[Array, ...]:
    """Where each row starts, and its bounds, which hold the shared parameters at `trial`."""
    move = trial[None, :] - kept.x[:, setting.places]
    moved = kept.x - jnp.sum(kept.explained * move[:, None, :], axis=2)
    start = jnp.where(afresh | ~kept.usable[:, None], setting.start, moved)
    return tuple(setting.with_shared(v, trial) for v in (start, *setting.box))


def _by_row(flags: Array, yes: Row, no: Row) -> Row:
    return jax.vmap(select)(flags, yes, no)


class _Evaluation(NamedTuple):
    """`gained` says whether a fresh start did better for any row. Below `floor`, f is rounding."""

    point: Point
    floor: Array
    gained: Array


@jax.jit
def _evaluated(
    setting: Setting, kept: Row, found: Row, trial: Array, afresh: Array
) -> tuple[Row, _Evaluation]:
    eps = float(jnp.finfo(trial.dtype).eps)
    margin = eps**_LOWER * kept.f + kept.rounding
    gains = found.usable & (~kept.usable | (found.f < kept.f - margin))
    # Between fresh starts the rows that take part stay the same.
    rows = _by_row(jnp.where(afresh, gains | ~kept.usable, kept.usable), found, kept)
    weights = setting.weights(rows.usable)

    def total(values: Array) -> Array:
        each = weights.reshape(-1, *(1,) * (values.ndim - 1))
        return jnp.sum(jnp.where(each > 0, each**2 * values, 0), axis=0)

    f = jnp.where(count(kept.usable & ~rows.usable) > 0, jnp.inf, total(rows.f))
    factor = joint_factor(rows.remainder, weights)
    # If the rows' own parameters absorb a shared one, what is left of it is rounding.
    whole = column_lengths(joint_factor(rows.factor[:, :, setting.places], weights))
    absorbed = column_lengths(factor) <= eps**DEPENDENT * whole
    slope, factor = (
        jnp.where(absorbed, 0, total(rows.slope)),
        jnp.where(absorbed[None, :], 0, factor),
    )
    point = Point(trial, f, slope, None, factor)
    rows = rows._replace(nfev=kept.nfev + found.nfev)
    return rows, _Evaluation(point, total(rows.rounding), count(gains) > 0)


@jax.jit
def _kept(taken: Array, new: Row, old: Row) -> Row:
    return select(taken, new, old)._replace(nfev=new.nfev)


def _opened(context: Context, point: Point, maxiter: Array, nit: Array) -> State:
    limits = loop.Limits(None, maxiter - nit)
    state = loop.start(context, point, layout_of(point.x), GaussNewton(), limits, has_aux=True)
    return state._replace(nit=nit, _last_step=state._last_step + nit)


@functools.partial(jax.jit, static_argnums=0)
def _first(eps: float, box: Box, start: Array) -> _Search:
    """Nothing has been evaluated, so it only has the types of a search."""
    context, none = Context(None, box, eps), jnp.int32(0)
    point = Point(start, jnp.sum(start), start, None, jnp.diag(start))
    state = _opened(context, point, none, none)
    proposal = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: loop.propose(context, state)))
    return _Search(state, proposal, start, jnp.ones((), bool), none)


@jax.jit
def _advanced(
    search: _Search, evaluation: _Evaluation, maxiter: Array, handle: Array | None
) -> tuple[_Search, Array]:
    """The search after an evaluation, and whether its rows are now the best."""
    old, (point, floor, gained) = search.state, evaluation
    context = old._context(None)

    def opened() -> tuple[State, Array]:
        again = gained | (search.fresh_starts == 0)
        return select(again, _opened(context, point, maxiter, old.nit), old), jnp.ones((), bool)

    def stepped() -> tuple[State, Array]:
        state, outcome = passes.tell(context, old, search.proposal, point)
        live = ~search.afresh & ~old.done
        return notify(handle, live, state, loop.describe(state, outcome)), outcome.accepted

    state, taken = cond(search.afresh, opened, stepped)
    stop = parts(state)[1]
    floor = jnp.where(taken, jnp.maximum(floor, float(jnp.finfo(floor.dtype).tiny)), stop.floor)
    state, proposal, trial = passes.ask(
        context, state._replace(_stop_state=stop._replace(floor=floor))
    )
    fresh_starts = search.fresh_starts + search.afresh.astype(jnp.int32)
    ended = (state.status == Status.SUCCESS.value) | (state.status == Status.STALLED.value)
    afresh = ended & ~search.afresh & (fresh_starts < _MOST_FRESH_STARTS)
    return _Search(
        state, proposal, jnp.where(state.done, state.x, trial), afresh, fresh_starts
    ), taken


def _fitted(groups: Sequence[RowFits], *inputs: Array) -> Row:
    """All rows, from their starts and bounds."""
    if len(groups) == 1:
        return groups[0].solve(*inputs)
    found, first = [], 0
    for group in groups:
        own = operator.itemgetter(slice(first, first := first + group.members.size))
        found.append(group.solve(*(own(unless_placed(v)) for v in inputs)))
    return concatenated(found)


def search(groups: Sequence[RowFits], setting: Setting, handle: Array | None) -> tuple[State, Row]:
    """An eager call is led from Python, so that its batches use every core and compile less."""
    start, *sides = (v[0, setting.places] for v in (setting.start, *setting.box))
    eps, maxiter = max(group.objective.eps for group in groups), groups[0].settings.limits.maxiter

    def advance(carry: tuple[_Search, Row]) -> tuple[_Search, Row]:
        search, kept = carry
        found = _fitted(groups, *_starts(setting, kept, search.trial, search.afresh))
        rows, evaluation = _evaluated(setting, kept, found, search.trial, search.afresh)
        search, taken = _advanced(search, evaluation, maxiter, handle)
        return search, _kept(taken, rows, kept)

    carry = _first(eps, Box(*sides), start), Row.blank(setting)
    if is_eager((setting, maxiter, [(group.objective, group.members) for group in groups])):
        while np.asarray(carry[0].afresh) or np.asarray(carry[0].state.status) < 0:
            carry = advance(carry)
    else:
        carry = while_loop(lambda carry: ~carry[0].state.done | carry[0].afresh, advance, carry)
    return carry[0].state, carry[1]
