"""Rows that share parameters, by variable projection.

The sum of the rows' least costs is a function of the shared parameters alone, and the engine
minimises that. A pass over it is a batch of descents with the shared parameters held, each from
where its row last ended. So a hard row has its own damping and its own status, and time and memory
are linear in the rows. The engine takes each row's own parameters first, and the rows as lanes.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.either import choose, first_of, in_lanes, loop, only_where
from conic_jax._core.libraries import library
from conic_jax._core.status import Status
from conic_jax._linalg.lanes import diagonal, identity, inner, times, total, whitened
from conic_jax._lm import errors, step, verdict
from conic_jax._lm.records import Descent, Rules, SummedPoint, Sums
from conic_jax._lm.rounding import LEVEL, holding_damping, least_damping, rounding
from conic_jax._lm.verdict import Inquiry
from conic_jax._problem.box import Box

from . import descents
from .batch import Batch
from .outcome import Found, found_by, inverse_of, rows_first
from .single import inquired

T = TypeVar("T")
# A row may have ended in a poor minimum while the shared parameters were far off. So once those
# have converged all rows start afresh, at most so many times.
_MOST_ROUNDS = 4
# In a pass a row takes at most so many steps, until it promises this fraction of what the last step
# of the shared parameters did.
_ROW_STEPS, _ROW_TOLERANCE = 50, 1e-3
# The rows' Schur complements are added up as they are, which leaves this multiple of rounding.
_SUMMED = 30


class _Reduced(NamedTuple):
    """A row's JᵀJ in the shared parameters, when its own follow them by `explained`."""

    schur: Numbers
    explained: Numbers


def _reduced(point: SummedPoint, gram: Numbers, held: Numbers, k: int, eps: float) -> _Reduced:
    """Eliminate a row's own parameters from its JᵀJ.

    The shared parameters were held, so the basis has no entries between two of them.
    """
    xp, Z, own = library(gram), point.Z, len(gram) - k
    lengths = xp.sqrt(point.sums.columns)
    damping = xp.where(lengths > 0, lengths, 1) * xp.where(
        held, holding_damping(eps), least_damping(point.sums, eps)
    )
    damped, scales = (damping[:, None] * Z)[:own], diagonal(Z)[own:]
    matrix = gram + inner(damped, damped) if own else gram
    schur, explained = matrix[own:, own:], Z[:own, own:]
    if own:
        root = whitened(matrix[:own, :own], identity(lengths[:own]) + 0 * Z[:own, :own])
        border = inner(root, matrix[:own, own:])
        schur = schur - inner(border, border)
        explained = explained - inner(
            inner(Z[:own, :own].swapaxes(0, 1), root).swapaxes(0, 1), border
        )
    return _Reduced(
        schur / scales[:, None] / scales[None],
        xp.where(held[:own, None], 0, explained / scales[None]),
    )


class _RowEnds(NamedTuple):
    """Where the rows stood at some shared values, which are the last of `x`."""

    x: Numbers
    cost: Numbers
    explained: Numbers


class Joint(NamedTuple):
    """A shared fit. `task` has the rows of all `batches`, and shares its last k parameters."""

    batches: Sequence[Batch]
    task: Descent
    k: int

    @property
    def rules(self) -> Rules:
        return self.batches[0].engine.rules

    @property
    def own(self) -> int:
        return len(self.task.x) - self.k

    def _by_batch(self, function: Callable[[Batch, Descent], T], descent: Descent) -> T:
        found, first = [], 0
        for batch in self.batches:
            lanes = slice(first, first := first + batch.members.size)
            found.append(function(batch, in_lanes(descent, lanes)))
        return (
            jax.tree.map(lambda *v: library(*v).concatenate(v, axis=-1), *found)
            if found[1:]
            else found[0]
        )

    def held_at(self, x: Numbers, shared: Numbers) -> Descent:
        xp, task, own = library(x, shared), self.task, self.own
        values = xp.broadcast_to(shared[:, None], task.x[own:].shape).astype(x.dtype)
        lower, upper = (xp.concatenate([side[:own], values]) for side in (task.lower, task.upper))
        return task._replace(
            x=xp.clip(xp.concatenate([x[:own], values]), lower, upper), lower=lower, upper=upper
        )

    def following(self, rows: _RowEnds, shared: Numbers) -> Descent:
        """The rows' descents at these shared values, from where J says their minima have moved."""
        size, own = self.task.size, self.own
        move = times(rows.explained, (shared[:, None] - rows.x[own:]) / size[own:]) * size[:own]
        return self.held_at(rows.x[:own] + library(move).where(abs(move) < np.inf, move, 0), shared)

    def examined(self, descent: Descent) -> Inquiry:
        return self._by_batch(lambda batch, own: batch.inquired(own)[0], descent)

    def blank(self) -> Inquiry:
        return self._by_batch(
            lambda batch, own: verdict.begin(own, batch.engine.blank(own)), self.task
        )

    def precision(self, sums: Sums, used: Numbers) -> Numbers:
        """The relative error of the shared columns, which the least damping must cover."""
        xp, least = library(sums.cost), (_SUMMED * self.rules.eps) ** 0.5 / 100
        own = 0 * sums.columns if sums.precision is None else sums.precision
        return xp.maximum(xp.where(used, own[self.own :], 0).max(axis=-1), least)

    def measured(self, used: Numbers, state: step.DescentState) -> Sums:
        """One pass over the joint problem."""
        xp, (_, _, last), own = library(used), state.end.best, self.own
        descent = self.following(last.notes, state.end.following)
        loose = xp.where(state.plan.promise > 0, _ROW_TOLERANCE * state.plan.promise / last.cost, 0)
        descent = descent._replace(
            tolerance=xp.maximum(descent.tolerance, xp.minimum(loose, _ROW_TOLERANCE)),
            last=xp.where(used, xp.minimum(descent.last, _ROW_STEPS), 0),
            target=0 * descent.nit + float(xp.finfo(descent.x.dtype).max),
        )
        end = self._by_batch(lambda batch, own: batch.descended(own), descent)
        sums, settled = end.best.sums, end.status == Status.SUCCESS.value
        schur, explained = _reduced(
            end.best, sums.gram, step.held_by_bounds(end.best, descent), self.k, self.rules.eps
        )
        slope = sums.gradient[own:] + (explained * sums.gradient[:own, None]).sum(0)
        cost = xp.maximum(sums.cost - xp.where(settled, end.decrement, 0), 0)
        totals = (xp.where(used, v, 0).sum(-1) for v in (cost, slope, sums.columns[own:], schur))
        whole, gradient, columns, matrix = totals
        gram = inner(state.end.Z, inner(matrix, state.end.Z))
        notes = _RowEnds(
            xp.where(settled, end.following, end.best.x), cost, xp.where(settled, explained, 0)
        )
        return Sums(whole, gradient, columns, gram, None, self.precision(sums, used), notes)


def _usable(rows: Inquiry, own: int) -> Numbers:
    """The rows that take part in the joint fit."""
    task, sums = rows.task, rows.end.best.sums
    free = (task.lower < task.upper)[:own].sum(0)
    valid = (task.lower <= task.upper).all(0)
    return (
        valid
        & (task.points >= free)
        & (task.points > 0)
        & (total(sums.columns) + sums.cost < np.inf)
    )


class JointSearch(NamedTuple):
    """The `shared` parameters' fit, and that of the `rows` where it ended."""

    shared: Inquiry
    rows: Inquiry
    nfev: Numbers
    rounds: Numbers
    going: Numbers


def _refitted(joint: Joint, search: JointSearch) -> tuple[JointSearch, Numbers]:
    """Fit each row from where it stands and from its start, and say whether any gained."""
    shared, _, (*_, notes) = search.shared.end.best
    starts = joint.following(notes, shared), joint.held_at(joint.task.x, shared)

    def fitted(carry: tuple[Inquiry, Numbers, Numbers]) -> tuple[Inquiry, Numbers, Numbers]:
        old, nfev, tries = carry
        new = joint.examined(choose(tries == 0, *starts))
        lower = new.end.best.sums.cost < (1 - LEVEL) * old.end.best.sums.cost - rounding(
            old.end, old.task, joint.rules.eps
        )
        first = (tries == 0) | (search.rounds == 0)
        better = first | (_usable(new, joint.own) & (lower | ~_usable(old, joint.own)))
        return choose(better, new, old), nfev + new.nfev, tries + 1

    start = search.rows, search.nfev, (search.rounds == 0).astype(np.int32)
    rows, nfev, _ = loop(lambda carry: carry[2] < 2, fitted, start)
    used, before = _usable(rows, joint.own), _usable(search.rows, joint.own)
    fall = library(used).where(used, notes.cost - rows.end.best.sums.cost, 0).sum()
    blur = library(used).where(used, rounding(rows.end, rows.task, joint.rules.eps), 0).sum()
    gained = fall > 10 * max(LEVEL, joint.rules.eps) * search.shared.end.best.sums.cost + 100 * blur
    return search._replace(rows=rows, nfev=nfev), gained | (used != before).any()


def _shared_task(joint: Joint, shared: Numbers, used: Numbers, nit: Numbers) -> Descent:
    xp, task = library(used), joint.task
    points, height = (xp.where(used, v, 0).sum() for v in (task.points, task.height))
    lower, upper, size = (v[joint.own :, 0] for v in (task.lower, task.upper, task.size))
    tolerance = xp.where(used, task.tolerance * task.points, 0).max() / points
    tolerance = xp.maximum(tolerance, 1e-14)
    return Descent(
        shared, lower, upper, size, points, height, tolerance, nit, task.last.max(), task.target[0]
    )


def _blank_sums(joint: Joint, rows: Inquiry) -> Sums:
    x, _, sums = rows.end.best
    zeros = 0 * joint.task.size[joint.own :, 0]
    explained = library(x).zeros_like(x, shape=(joint.own, joint.k, x.shape[-1]))
    return Sums(
        zeros[0],
        zeros,
        zeros,
        0 * identity(zeros) + zeros,
        None,
        zeros,
        _RowEnds(x, sums.cost, explained),
    )


def _projected(joint: Joint, watch: descents.Watch | None, search: JointSearch) -> Inquiry:
    """The fit of the shared parameters, from the rows as they stand."""
    used, old = _usable(search.rows, joint.own), search.shared.end
    task = _shared_task(joint, old.best.x, used, old.nit)
    blank = _blank_sums(joint, search.rows)
    measure = functools.partial(joint.measured, used)

    def descend(descent: Descent, *_: PyTree) -> tuple:
        return descents.descend(measure, descent, blank, joint.rules, watch=watch)

    return inquired(descend, task, step.start(task, blank).end, joint.rules)[0]


def search(joint: Joint, watch: descents.Watch | None) -> JointSearch:
    """Fit the shared parameters and then the rows afresh, in turn, until no row gains."""
    rows = joint.blank()
    xp, none = library(rows.status), np.int32(0)
    task = _shared_task(joint, joint.task.x[joint.own :, 0], rows.status < 0, joint.task.nit[0])
    shared = verdict.begin(task, step.start(task, _blank_sums(joint, rows)).end)

    def advance(old: JointSearch) -> JointSearch:
        new, gained = _refitted(joint, old)
        status = old.shared.status
        ended = (status == Status.SUCCESS.value) | (status == Status.STALLED.value)
        going = (old.rounds == 0) | (gained & ended & (old.rounds < _MOST_ROUNDS))
        shared = only_where(going, functools.partial(_projected, joint, watch), (new,), old.shared)
        nfev = new.nfev + choose(going, shared.nfev, 0 * shared.nfev)
        return JointSearch(shared, new.rows, nfev, old.rounds + 1, going)

    return loop(
        lambda v: v.going,
        advance,
        JointSearch(shared, rows, 0 * rows.nfev, none, xp.asarray(True)[()]),
    )


class JointFound(NamedTuple):
    """What a shared fit found. The rank in each row's inverse is that of its own parameters."""

    rows: Found
    used: Numbers
    shared_rank: Numbers
    fitted: Numbers


def _inverse(
    joint: Joint, end: JointSearch, used: Numbers
) -> tuple[errors.ScaledInverse, Numbers, Numbers]:
    """Each row's block of the inverse of the whole, what it sees, and the shared rank."""
    xp, (task, own, eps) = library(used), (joint.task, joint.own, joint.rules.eps)
    x, Z, sums = choose(used, end.rows.end.best, joint.blank().end.best)
    gram = sums.gram if sums.error_gram is None else sums.error_gram
    free = task.lower < task.upper

    def with_shared(rows: Numbers, values: Numbers) -> Numbers:
        return xp.concatenate([rows[:own], xp.broadcast_to(values[:, None], rows[own:].shape)])

    lost = with_shared(end.rows.lost | ~used, end.shared.lost)
    schur = xp.where(
        used, _reduced(SummedPoint(x, Z, sums), gram, ~free | lost, joint.k, eps).schur, 0
    )
    whole = schur.sum(-1)
    columns = sums.columns[own:].sum(-1)
    precision = joint.precision(sums, used)
    of_shared = SummedPoint(
        columns,
        identity(columns) + 0 * whole,
        Sums(columns[0], columns, columns, whole, None, precision),
    )
    rank = errors.inverse(of_shared, free[own:, 0], end.shared.lost, eps).rank
    own_rank = errors.inverse(
        SummedPoint(x, Z, sums), with_shared(free, free[own:, 0] & False), lost, eps
    ).rank

    # The row's own part of the Schur complement gives way to that of all rows.
    scales = diagonal(Z)[own:]
    others = (whole[..., None] - schur) * scales[:, None] * scales[None]
    gram = gram + xp.pad(others, ((own, 0), (own, 0), (0, 0)))
    precision = with_shared(0 * x if sums.precision is None else sums.precision, precision)
    marginal = Sums(
        sums.cost, sums.gradient, with_shared(sums.columns, columns), gram, None, precision
    )
    return (
        errors.inverse(SummedPoint(x, Z, marginal), free, lost, eps)._replace(rank=own_rank),
        free & ~lost,
        rank,
    )


def found(joint: Joint, end: JointSearch, bounded: bool) -> JointFound:
    """The results of a shared fit, with the rows first and the parameters in the user's order."""
    xp, task, own = library(end.going), joint.task, joint.own
    used, free = _usable(end.rows, own), task.lower < task.upper
    inverse, seen, shared_rank = _inverse(joint, end, used)
    rows = found_by(end.rows, None, joint.rules, False, False)
    whole = found_by(end.shared, None, joint.rules, False, False).outcome
    fitted, status = (free[:own] & used).sum() + free[own:, 0].sum(), rows.outcome.status
    unfinished = (used & (status == Status.MAX_ITERATIONS.value)).any()
    status = first_of(
        whole.status + 0 * status,
        (task.points < xp.maximum(free[:own].sum(0), 1), Status.TOO_FEW_POINTS.value),
        (status != Status.SUCCESS.value, status),
        (xp.where(used, task.points, 0).sum() < fitted, Status.TOO_FEW_POINTS.value),
        (unfinished & (whole.status == Status.SUCCESS.value), Status.MAX_ITERATIONS.value),
    )
    places = np.argsort(joint.batches[0].engine.problem.order or ())
    grad = rows.outcome.grad
    grad = xp.concatenate([grad[:own], xp.broadcast_to(whole.grad[:, None], grad[own:].shape)])
    outcome = dataclasses.replace(
        rows.outcome,
        x=rows.outcome.x[places],
        grad=grad[places],
        status=status.astype(np.int32),
        cause=xp.where(
            rows.outcome.status == Status.STALLED.value, rows.outcome.cause, whole.cause
        ),
        nit=whole.nit + 0 * rows.outcome.nit,
        accepted_steps=whole.accepted_steps + 0 * rows.outcome.nit,
        nfev=end.nfev.astype(np.int32),
        box=Box(task.lower[places], task.upper[places]) if bounded else None,
    )
    ordered = errors.ScaledInverse(inverse.Z[places], inverse.undetermined[places], inverse.rank)
    rows = rows._replace(
        outcome=outcome, inverse=inverse_of(ordered, task.size[places], seen[places])
    )
    return JointFound(rows_first(rows), used, shared_rank.astype(np.int32), fitted.astype(np.int32))
