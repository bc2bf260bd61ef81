"""Probes of a parameter that J cannot judge.

It is set to a ladder of other values, and each time held there while a short descent fits the rest.
Each parameter has a ladder that leads outward from zero and one that leads inward. A probe depends
on no other, so a driver may take many at once. A ladder ends where the cost rises, and all probing
ends once it falls.
"""

from typing import NamedTuple

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import choose, first_of
from conic_jax._core.libraries import library
from conic_jax._core.status import Status
from conic_jax._linalg.lanes import some, times, total, upright

from .records import Descent, End, Rules
from .rounding import LEVEL
from .scales import Scales
from .step import uneven

# Each rung multiplies a parameter by exp(reach). The first of all tries a J that was given instead.
# The outward ladder ends with Newton's step in that parameter, in case its start was far too small,
# and the inward one ends at the size of the start.
_OUTWARD = np.array([0.01, 0.08, 0.64, 2.9, 5.2, 7.5, 9.8, np.inf])
_REACHES = np.concatenate([[0], _OUTWARD, [0], -_OUTWARD])
RUNGS = len(_REACHES)
# A parameter that is not faint is probed up to this reach.
_NEAR = 3
# The cost has risen once it has by this fraction. A fall matters from the second fraction of one
# point's share.
RISE, _FALL = 1e-4, 0.01
_STEPS, _MOST_PARAMETERS = 12, 32
# A J that was given is tried on a move that changes the residuals by the first fraction of their
# length, and x by at most the second. The cost must change as J says to within the third.
_TRIED_CHANGE, _TRIED_MOVE, _AGREES = 0.1, 0.02, 0.1

# The flags in the mark of a probe. A wall is a bound or the edge of the model's domain. A probe is
# cramped if any parameter ends on a bound. Above the flags a mark counts the passes.
DUE, ROSE, WALL, CRAMPED, PLATEAU, FELL, WRONG, PASS = (np.int16(2**k) for k in range(8))
_NEVER = np.iinfo(np.int32).max


def _by_rung(values: np.ndarray, scales: Scales) -> np.ndarray:
    return upright(values, scales.sizes)[None]


def _flat(marks: Numbers) -> Numbers:
    return marks.reshape(-1, *marks.shape[2:])


def _worst(end: End, scales: Scales) -> Numbers:
    """For each direction of the basis, the hidden parameter that moves most along it.

    A faint one is probed in any case, and would mask the others. More than two that are singular
    may have several flat directions. They all count, since one may move most along each of those.
    But among more hidden ones than could be probed, they are just the largest parts of one.
    """
    if end.Z is None:
        return scales.hidden
    xp, moves = library(end.Z), abs(end.Z) / scales.sizes[:, None]
    moves = xp.where((scales.hidden & ~scales.faint)[:, None], moves, 0)
    longest = (moves == moves.max(0)[None]) & (moves > 0.1 * moves.max(1)[:, None])
    several = (scales.singular.sum(0) > 2) & (scales.hidden.sum(0) <= _MOST_PARAMETERS)
    return some(longest.swapaxes(0, 1)) | (scales.singular & several)


def _newton(end: End) -> Numbers:
    return -end.best.sums.gradient / end.best.sums.columns


def due(end: End, scales: Scales, rules: Rules) -> Numbers:
    """The marks of all the probes, with the rungs of one parameter after those of another."""
    xp, doubtful = library(end.status), scales.faint | _worst(end, scales)
    doubtful &= xp.cumsum(doubtful, 0) <= _MOST_PARAMETERS
    reaches, grown = _by_rung(_REACHES, scales), xp.log(scales.sizes.max(0))
    back = (reaches < 0) & (xp.maximum(reaches, -_OUTWARD[-2]) > -grown)
    leaps = scales.faint & (abs(_newton(end)) > scales.sizes)
    wanted = back | (abs(reaches) < xp.where(scales.faint, np.inf, _NEAR)[:, None])
    wanted = doubtful[:, None] & (reaches != 0) & (wanted | ((reaches == np.inf) & leaps[:, None]))
    first = upright(np.arange(len(doubtful) * RUNGS) == 0, scales.sizes)
    return xp.where(_flat(wanted) | (first & ~scales.exact & rules.doubts_slopes), DUE, DUE * 0)


def _held(index: Numbers, x: Numbers) -> Numbers:
    return (upright(np.arange(len(x), dtype=np.int32), x) == index // RUNGS) & (index > 0)


def _target(end: End, task: Descent, scales: Scales) -> Numbers:
    """The cost that a probe must get below. Along a runaway it always falls a little."""
    worth = library(task.points).clip(_FALL / task.points, LEVEL, RISE)
    fall = choose(scales.stationary | some(scales.faint), LEVEL, worth)
    return (1 - fall) * end.best.sums.cost - 4 * scales.noise


def descent(index: Numbers, end: End, task: Descent, scales: Scales) -> Descent:
    """The probe at this place among the marks."""
    xp, (x, _, sums), at = library(end.status), end.best, _held(index, task.x)
    direction = at.astype(x.dtype)
    if end.Z is not None:  # The other parameters make up for it, as far as J can tell.
        row = total(end.Z * direction[:, None])
        column = times(end.Z, row / abs(row).max(0))
        direction = xp.where(at, direction, column / total(column * direction))
    rungs = upright(np.arange(RUNGS, dtype=np.int32), x) == index % RUNGS
    reach = xp.where(rungs, upright(_REACHES.astype(x.dtype), x), 0).sum(0)
    reach = xp.where(reach > -np.inf, reach, -xp.log(scales.sizes.max(0)))
    outward = total(xp.where(at, xp.where(x < 0, -scales.sizes, scales.sizes), 0))
    tried = xp.fmin(_TRIED_CHANGE * xp.sqrt(sums.cost / sums.columns), _TRIED_MOVE * scales.sizes)
    move = first_of(
        direction * outward * xp.expm1(reach),
        (index == 0, uneven(x) * tried),
        (reach == np.inf, xp.where(at, _newton(end), 0)),
    )
    x = xp.clip(x + task.size * xp.where(abs(move) < np.inf, move, 0), task.lower, task.upper)
    return task._replace(
        x=x,
        lower=xp.where(at, x, task.lower),
        upper=xp.where(at, x, task.upper),
        nit=0 * task.nit - 1,
        last=choose(index == 0, 0.0, _STEPS + 0 * task.nit),
        target=_target(end, task, scales),
    )


def _slopes_disagree(probe: End, end: End, task: Descent, scales: Scales) -> Numbers:
    """Whether a given J fails the trapezoid rule, which is exact for a quadratic cost."""
    here, there = end.best, probe.best
    expected = total((here.sums.gradient + there.sums.gradient) * (there.x - here.x) / task.size)
    rise = there.sums.cost - here.sums.cost
    allowed = _AGREES * abs(rise) + RISE * here.sums.cost + 4 * scales.noise + 10 * end.jitter
    return abs(rise - expected) > allowed


def mark(index: Numbers, probe: End, end: End, task: Descent, scales: Scales) -> Numbers:
    """What one probe has shown, as flags and a count of passes."""
    xp, at, here, there = library(end.status), _held(index, task.x), end.best, probe.best
    finite = probe.status != Status.NONFINITE_START.value
    ceiling = (1 + RISE) * here.sums.cost + 100 * scales.noise
    on_bounds = ((there.x <= task.lower) | (there.x >= task.upper)) & (task.lower < task.upper)
    # On a plateau a move that J says cannot show changes J itself.
    unseen = abs(there.x - here.x) / task.size * xp.sqrt(here.sums.columns) <= scales.shows
    changed = ~(abs(there.sums.columns - here.sums.columns) <= 0.75 * here.sums.columns)
    flags = (
        finite * ~(there.sums.cost - probe.decrement < ceiling) * ROSE
        + (~finite | some(at & on_bounds)) * WALL
        + some(on_bounds) * CRAMPED
        + some(at & unseen & changed) * PLATEAU
        + (finite & (there.sums.cost < _target(end, task, scales))) * FELL
    )
    flags = xp.where(index == 0, _slopes_disagree(probe, end, task, scales) * WRONG, flags)
    return flags + (probe.nit + 1).astype(np.int16) * PASS


def _turns(marks: Numbers) -> np.ndarray:
    """The order of the probes. Short moves come first, since a long one may leave the basin."""
    ladders, rungs = np.divmod(np.arange(len(marks), dtype=np.int32), RUNGS // 2)
    return (rungs * len(marks) + ladders).reshape(-1, *[1] * (marks.ndim - 1))


def next_due(marks: Numbers) -> Numbers:
    """The place of the next probe among the marks."""
    return library(marks).where(marks == DUE, _turns(marks), _NEVER).argmin(0).astype(np.int32)


def _up_to_first(marks: Numbers, turns: np.ndarray, flags: np.int16) -> Numbers:
    """Clear the marks that follow the first with one of these flags, along the second axis."""
    xp = library(marks)
    return xp.where(turns <= xp.where(marks & flags, turns, _NEVER).min(1, keepdims=True), marks, 0)


def pruned(marks: Numbers) -> Numbers:
    """Clear the probes that others have made needless."""
    turns = _turns(marks)
    ladders, in_ladder = (v.reshape(-1, RUNGS // 2, *v.shape[1:]) for v in (marks, turns))
    marks = _flat(_up_to_first(ladders, in_ladder, ROSE | WALL))
    return _up_to_first(marks[None], turns[None], FELL | WRONG)[0]


class Findings(NamedTuple):
    """For each parameter, what its ladders showed.

    Attributes:
        steep: Whether the cost rose on a first rung, with no bound in the way.
        level: Whether it stayed level outward to twice the parameter, and `open` to the end.
    """

    steep: Numbers
    level: Numbers
    open: Numbers
    rose_inward: Numbers
    rose: Numbers
    on_plateau: Numbers

    @classmethod
    def of(cls, marks: Numbers) -> "Findings":
        rungs = marks.reshape(-1, RUNGS, *marks.shape[1:]).swapaxes(0, 1)
        rose, stopped, half = rungs & ROSE > 0, rungs & (ROSE | WALL) > 0, RUNGS // 2
        steep = rungs & (ROSE | CRAMPED) == ROSE
        level = (rungs[3] >= PASS) & ~stopped[3]
        on_plateau = (rungs & PLATEAU > 0).any(0)
        return cls(
            steep[1] | steep[half + 1],
            level,
            level & ~some(stopped[: half - 1]),
            some(rose[half:]),
            rose.any(0),
            on_plateau,
        )
