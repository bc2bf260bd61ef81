"""From the end of a descent to a verdict.

A descent that settles where J has full rank has found a minimum. Anywhere else J is blind to some
move, so the parameters in doubt are probed. A probe that gets lower starts a new descent.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import choose, first_of, in_lanes, only_where
from conic_jax._core.libraries import library
from conic_jax._core.status import Cause, Status
from conic_jax._linalg.lanes import some, upright

from . import probes
from .probes import DUE, FELL, PASS, RISE, RUNGS, WRONG, Findings
from .records import Descent, End, Rules
from .scales import STATIONARY, Scales
from .step import held_by_bounds

NO_CAUSE = -1
# A parameter has grown once it has by the first factor, and is far from its start by the second.
_GROWN, _FAR = 10, 150
# Terms cancel if one of them is so many times the data.
_CANCELLING = 10
# The step that ends a settled descent is taken unseen if it promises less than this fraction.
_SHORT_STEP = 1e-5


class Inquiry(NamedTuple):
    """One fit, from its `task` to its status. `next` is the descent that it waits for.

    Attributes:
        end: That of the last descent that was no probe.
        marks: Of the probes of that end.
        lost: The parameters that lie on a plateau.
        cause: Why it has stalled.
    """

    task: Descent
    next: Descent
    end: End
    marks: Numbers
    lost: Numbers
    status: Numbers
    cause: Numbers
    nfev: Numbers
    accepted_steps: Numbers


def begin(task: Descent, blank: End) -> Inquiry:
    zero, x = 0 * task.nit, task.x
    marks = library(x).zeros_like(x, np.int16, shape=(len(x) * RUNGS, *x.shape[1:]))
    running = zero + Status.RUNNING.value
    return Inquiry(
        task, task, blank, marks, task.lower > np.inf, running, zero + NO_CAUSE, zero, zero
    )


def _sees_nothing(task: Descent, scales: Scales) -> Numbers:
    """Whether no free parameter changes residuals that are not zero already."""
    free = task.lower < task.upper
    return some(free) & ~some(free & ~scales.faint) & ~scales.exact


def _is_coarse(end: End, scales: Scales) -> Numbers:
    """Whether the noise in the cost is as large as the rise by which a probe is judged."""
    return scales.noise > RISE * end.best.sums.cost


def _cancelling(end: End, task: Descent, scales: Scales) -> Numbers:
    """The parameters whose terms are far larger than the data, and cancel to a coarse cost."""
    height = library(end.status).maximum(task.height, end.opening)
    suspect = some(scales.dependent) & _is_coarse(end, scales)
    suspect &= ~scales.exact | (task.height > 0)
    return (scales.effects > _CANCELLING * height**0.5) & suspect


def _has_run_away(end: End, task: Descent, scales: Scales, found: Findings) -> Numbers:
    """Whether a parameter grows without limit while the cost levels off.

    Its steps then promise next to nothing, and would pass for convergence.
    """
    xp, x = library(end.status), end.best.x
    unbounded = xp.where(x > 0, task.upper == np.inf, task.lower == -np.inf)
    able = unbounded & ~scales.faint & ~scales.exact
    grew_for_nothing = abs(x) > _GROWN * xp.maximum(abs(end.anchor), task.size)
    falls_on = found.level & ~scales.stationary
    far_out = found.rose_inward & (found.open | scales.dependent) & some(scales.sizes > _FAR)
    # It may have gone so far that J sees nothing, and only the way back rises.
    out_of_sight = _sees_nothing(task, scales) & found.open & found.rose_inward
    grew_to_cancel = _cancelling(end, task, scales) & (scales.sizes > _GROWN)
    return some((able & (grew_for_nothing | falls_on | far_out)) | out_of_sight | grew_to_cancel)


def _is_in_a_valley(end: End, task: Descent, scales: Scales, found: Findings) -> Numbers:
    """Whether parameters that J cannot tell apart are not truly redundant.

    Rounding then hides the slope along their valley, and any point of it would succeed. Redundant
    parameters make up for a short move, and if their terms cancel, for a long one too.
    """
    large = (scales.effects > _CANCELLING * task.height**0.5) & (task.height > 0)
    hemmed_in = large & found.rose & _is_coarse(end, scales) & ~scales.exact
    cancelling = _cancelling(end, task, scales) & ~scales.exact
    return some((scales.dependent & (found.steep | hemmed_in)) | cancelling)


def _is_on_a_plateau(end: End, task: Descent, scales: Scales, found: Findings) -> Numbers:
    """Whether the model hardly depends on its parameters, and no probe changed the cost.

    The far tail of a peak still changes it a little, but determines no parameter.
    """
    determined = (task.lower < task.upper) & ~scales.faint & ~scales.hidden
    in_a_tail = some(scales.faint & (end.best.sums.columns > 0)) & ~some(determined)
    return (_sees_nothing(task, scales) | (in_a_tail & ~scales.exact)) & ~some(found.rose)


def _slopes_down(end: End, task: Descent, scales: Scales) -> Numbers:
    """Whether some parameter by itself promises a fall, which no step could follow."""
    sums = end.best.sums
    lengths = library(end.status).maximum(scales.effects, sums.cost**0.5) / scales.sizes
    sloping = (sums.gradient / lengths) ** 2 > STATIONARY * sums.cost + scales.noise
    return some(sloping & ~held_by_bounds(end.best, task))


def _cause(end: End, task: Descent, scales: Scales, marks: Numbers, found: Findings) -> Numbers:
    """Why an end from which no probe got lower is no minimum, if it is none."""
    sloping = _slopes_down(end, task, scales)
    # The cost has levelled off though J promises more. Only sound probes can overrule that.
    unexplained = _is_coarse(end, scales) | ~scales.any_in_doubt | ~(end.decrement < np.inf)
    return first_of(
        0 * end.best.sums.cost + NO_CAUSE,
        (marks[0] & WRONG > 0, Cause.JAC.value),
        (_has_run_away(end, task, scales, found), Cause.RUNAWAY.value),
        (_is_in_a_valley(end, task, scales, found), Cause.VALLEY.value),
        (_is_on_a_plateau(end, task, scales, found), Cause.PLATEAU.value),
        ((end.status == Status.SUCCESS.value) | scales.stationary, NO_CAUSE),
        (sloping & ~(end.jitter < np.inf), Cause.EDGE.value),
        (sloping, Cause.KINK.value),
        (unexplained, Cause.VALLEY.value),
    )


def _advanced(inquiry: Inquiry, x: Numbers, scales: Scales, rules: Rules) -> Inquiry:
    """Go on to the next probe, to a new descent if a probe fell, or else to the status."""

    def probing(inquiry: Inquiry, scales: Scales) -> Inquiry:
        index = probes.next_due(inquiry.marks)
        return inquiry._replace(next=probes.descent(index, inquiry.end, inquiry.task, scales))

    def closed(inquiry: Inquiry, scales: Scales, x: Numbers) -> Inquiry:
        task, _, end, marks, *_ = inquiry
        found, fell = Findings.of(marks), some(marks & FELL > 0)
        cause = choose(fell, NO_CAUSE + 0 * end.nit, _cause(end, task, scales, marks, found))
        status = first_of(
            end.status,
            (fell & (end.nit >= task.last), Status.MAX_ITERATIONS.value),
            (fell, Status.RUNNING.value),
            (cause >= 0, Status.STALLED.value),
            (
                end.status == Status.STALLED.value,
                (Status.GTOL_UNREACHABLE if rules.has_gtol else Status.SUCCESS).value,
            ),
        )
        lost = ((task.lower < task.upper) & (end.best.sums.columns == 0)) | found.on_plateau
        nfev = inquiry.nfev + (marks // PASS).sum(0).astype(x.dtype)
        again = task._replace(x=x, nit=end.nit)
        return Inquiry(
            task, again, end, marks * 0, lost, status, cause, nfev, inquiry.accepted_steps + fell
        )

    more = some(inquiry.marks == DUE)
    inquiry = only_where(more, probing, (inquiry, scales), inquiry)
    return only_where(~more, closed, (inquiry, scales, x), inquiry)


def _with_probes(inquiry: Inquiry, end: End, scales: Scales, rules: Rules) -> Inquiry:
    """Record a probe's end, or plan the probes of a descent that has left doubts."""
    xp, marks = library(end.status), inquiry.marks

    def marked(inquiry: Inquiry, probe: End, scales: Scales) -> Numbers:
        index = probes.next_due(marks := inquiry.marks)
        mark = probes.mark(index, probe, inquiry.end, inquiry.task, scales)
        here = upright(np.arange(len(marks), dtype=np.int32), inquiry.task.x) == index
        return probes.pruned(xp.where(here, mark, marks))

    probing = inquiry.next.target < np.inf
    marks = only_where(probing, marked, (inquiry, end, scales), marks)
    marks = only_where(~probing, functools.partial(probes.due, rules=rules), (end, scales), marks)
    inquiry = inquiry._replace(marks=marks, status=0 * end.status + Status.RUNNING.value)
    return _advanced(inquiry, end.best.x, scales, rules)


def at_first_sight(inquiry: Inquiry, end: End, rules: Rules) -> tuple[Inquiry, Scales, Numbers]:
    """The inquiry if this end of its next descent is taken as it is, and whether it is in doubt."""
    task, own = inquiry.task, inquiry.next.target == np.inf
    last = only_where(own, lambda v: v, (end,), inquiry.end)
    scales, (_, _, sums), status = Scales.of(last, task, rules), last.best, last.status
    settled = status == Status.SUCCESS.value
    judged = (
        (settled & (not rules.has_gtol))
        | (status == Status.STALLED.value)
        | (status == Status.GTOL_UNREACHABLE.value)
    )
    plain = own & settled & ~scales.any_in_doubt
    stepped = (
        own & settled & judged & ~some(scales.hidden) & (last.decrement < _SHORT_STEP * sums.cost)
    )
    x = library(status).where(stepped & ~scales.faint, last.following, last.best.x)
    cost = choose(stepped & plain, sums.cost - last.decrement, sums.cost)
    inquiry = inquiry._replace(
        end=last._replace(best=last.best._replace(x=x, sums=sums._replace(cost=cost))),
        lost=(task.lower < task.upper) & (sums.columns == 0),
        status=status,
        nfev=inquiry.nfev + own * (end.nit - inquiry.next.nit),
        accepted_steps=inquiry.accepted_steps + own * end.accepted_steps,
    )
    doubted = judged & (~plain | rules.doubts_slopes | some(scales.dependent))
    return inquiry, scales, doubted


def examined(inquiry: Inquiry, end: End, rules: Rules) -> Inquiry:
    """The inquiry after its next descent has come to this end."""
    inquiry, scales, doubted = at_first_sight(inquiry, end, rules)
    return only_where(
        doubted, functools.partial(_with_probes, rules=rules), (inquiry, end, scales), inquiry
    )


def probed_at_once(
    inquiry: Inquiry, descend: Callable[[Descent, np.ndarray], End], rules: Rules
) -> Inquiry:
    """Take all the probes that are due in the host's lanes at once, as if in turn.

    `descend` is told the lane that each probe belongs to.
    """
    scales = Scales.of(inquiry.end, inquiry.task, rules)
    index, lanes = np.nonzero(inquiry.marks == DUE)
    own = in_lanes((inquiry.end, inquiry.task, scales), lanes)
    ends = descend(probes.descent(index, *own), lanes)
    marks, x = inquiry.marks.copy(), inquiry.task.x.copy()
    marks[index, lanes] = probes.mark(index, ends, *own)
    marks = probes.pruned(marks)
    fell = marks[index, lanes] & FELL > 0
    x[:, lanes[fell]] = ends.best.x[:, fell]
    return _advanced(inquiry._replace(marks=marks), x, scales, rules)
