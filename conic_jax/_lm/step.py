"""One pass of a descent: judge the trial from its sums, and choose the next.

The step has no inner search and never sees the model, so a driver may take its sums in any way.
The constants were tuned on NIST's problems, real dose-response curves and simulated fits.
"""

import functools
from typing import NamedTuple

import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import choose, first_of, stored
from conic_jax._core.libraries import library
from conic_jax._core.status import Status
from conic_jax._linalg.lanes import identity, slack, some, total, upright

from .records import Descent, End, Rules, Solution, Solve, SummedPoint, Sums
from .rounding import LEVEL, holding_damping, least_damping, noise, rounding

# The first mu, and that of a descent which starts near its end.
_FIRST_MU, _BOLD_MU = 1e-3, 1e-7
# The least factors on mu: after a step that it hardly held back, after another step, and after a
# correction. Once a step promises nothing, or does not feel it, mu need only get out of the way.
_RELAX_IDLE, _RELAX, _RELAX_CORRECTED, _RELAX_SPENT = 0.03, 0.1, 0.5, 1e-3
# After a refusal mu grows by at least this factor, and until it takes this share of the promise.
_TIGHTEN, _FELT = 4.0, 0.3
# A refused trial gets so many corrections from its own sums, which follow a curved valley. Their
# damping is so many times stiffer, so they move only in directions that the step hardly damped.
_MOST_CORRECTIONS, _STIFFER = 2, 100.0
# A step that shrinks a squared column by this factor, against the cost, has jumped onto a plateau.
# Some minima lie there, so it is let through once it promises less than the second fraction.
_COLLAPSE, _NEAR = 1e-4, 1e-3
# For the damping, to move a parameter by its own size changes the cost by at least the cost and so
# many promises. Far from the answer, that keeps a weak parameter from leaping away.
_CAUTION = 900.0
# A step that covers all but this fraction of the way to a bound lands on it.
_LANDING = 0.01
# One that leaves only this fraction of a parameter, or only rounding, lands on zero.
_REMNANT = 1e-8
# The cost has levelled off after so many passes without progress. A refusal counts twice.
_PATIENCE = 24
# JᵀJ cannot see a saddle, so a step longer than the second many standard errors is pushed aside by
# the first. At a minimum later steps undo that, and at a saddle they make it grow.
_PUSH, _PUSHED_FROM = 0.1, 0.3
# The limits of the factor by which the last step's curvature may stretch the next.
_LEAST_STRETCH, _MOST_STRETCH = 0.3, 4.0
# The rate at which steps shrink the decrement is trusted below the first value, and down to the
# second power of eps.
_FAST, _FASTEST = 0.03, 0.25


class Plan(NamedTuple):
    """The step to the trial. `share` is the damping's in its promise."""

    promise: Numbers
    share: Numbers
    stretch: Numbers


class DescentState(NamedTuple):
    """What a descent carries from one pass to the next.

    `quiet` counts the passes since the cost fell to its `mark`. `ratio` is the last trial's.
    """

    end: End
    plan: Plan
    mu: Numbers
    corrections: Numbers
    mark: Numbers
    quiet: Numbers
    ratio: Numbers


class _Judgement(NamedTuple):
    first: Numbers
    usable: Numbers
    accepted: Numbers
    correcting: Numbers
    ratio: Numbers
    rounding: Numbers
    noise: Numbers


@functools.lru_cache(64)
def _signs(n: int, dtype: np.dtype) -> np.ndarray:
    waves = np.sin(2 + 3 * np.arange(n) * (np.arange(n) + 1.3))
    return ((waves + np.sign(waves)) / (2 * n**0.5)).astype(dtype)


def uneven(like: Numbers) -> np.ndarray:
    """A fixed vector of about unit length, with no symmetry and no small entry."""
    return upright(_signs(len(like), like.dtype), like)


def start(descent: Descent, blank: Sums) -> DescentState:
    """The state whose first trial is the start. `blank` has only the form of the sums."""
    x = descent.x
    zeros = library(x).zeros_like(x)
    zero, dense = zeros[0], blank.gram is not None
    Z = identity(x) + zeros[None] if dense else None
    end = End(
        best=SummedPoint(x, Z, blank),
        following=x,
        Z=Z,
        decrement=zero,
        damped=zero,
        anchor=x,
        jitter=zero,
        opening=zero,
        status=zero + Status.RUNNING.value,
        nit=descent.nit,
        accepted_steps=zero,
        products=None if dense else zero,
    )
    return DescentState(end, Plan(zero, zero, zero), zero, zero, zero, zero, zero)


def restarted(state: DescentState, fresh: Numbers, descent: Descent) -> DescentState:
    """Put the `fresh` lanes at the start of their descent. A first pass reads nothing else."""
    new = start(descent, state.end.best.sums).end
    names = ("following", "Z", "status", "nit")
    changes = {name: choose(fresh, getattr(new, name), getattr(state.end, name)) for name in names}
    return state._replace(end=state.end._replace(**changes))


def _caution(x: Numbers, cost: Numbers, promise: Numbers, descent: Descent) -> Numbers:
    """The least squared columns that the damping assumes."""
    xp = library(x)
    return (cost + _CAUTION * xp.minimum(promise, cost)) / xp.maximum((x / descent.size) ** 2, 1)


def _judged(state: DescentState, sums: Sums, descent: Descent, rules: Rules) -> _Judgement:
    """Decide whether to accept the trial, to correct it, or to refuse it."""
    end, old, promise = state.end, state.end.best.sums, state.plan.promise
    blur = stored(rounding(end, descent, rules.eps))
    leeway = stored(noise(old.cost, blur, descent, rules.eps))
    sound = usable = stored(total(sums.columns) + sums.cost < np.inf)
    if not rules.wide:  # There no one parameter is needed.
        collapsed = some(sums.columns * (old.cost / sums.cost) < _COLLAPSE * old.columns)
        sound = usable & (~collapsed | (promise < _NEAR * old.cost))
    # The leeway makes the ratio 1 where the cost is too coarse to rank the two points.
    ratio = stored(choose(sound, (old.cost - sums.cost + leeway) / (promise + leeway), np.nan))
    first, closing = end.nit == descent.nit, state.quiet >= _PATIENCE
    accepted = stored((end.status < 0) & (first | (closing & usable) | (ratio > 1e-4)))
    worth_it = (state.corrections < _MOST_CORRECTIONS) & (promise > 100 * leeway) & (state.mu > 0)
    # It is no use unless the slopes along the stiff directions could make up for the rise.
    stiff = sums.columns + _STIFFER * state.mu * _caution(end.following, old.cost, promise, descent)
    worth_it &= sums.cost - total(sums.gradient**2 / stiff) < old.cost
    correcting = stored(~accepted & (ratio <= 1e-4) & worth_it)
    return _Judgement(first, usable, accepted, correcting, ratio, blur, leeway)


def _next_mu(state: DescentState, trial: _Judgement, descent: Descent, rules: Rules) -> Numbers:
    """Relax the damping after a step that kept its promise, and tighten it after a refusal."""
    xp, (promise, share, _), eps = library(state.mu), state.plan, rules.eps
    tighten = xp.fmin(xp.fmax(_FELT / share, _TIGHTEN), 1e6)
    relax = first_of(_RELAX, (state.corrections > 0, _RELAX_CORRECTED), (share < 0.1, _RELAX_IDLE))
    unfelt = (share < _RELAX_SPENT) & (trial.ratio > 0.75) & (promise < _NEAR * state.mark)
    # The nearer the fall came to its promise, the further the model can be trusted.
    miss = 1 - trial.ratio if rules.overstates else abs(1 - trial.ratio)
    factor = xp.maximum(4 * miss, relax)
    factor = first_of(
        xp.minimum(factor, choose(trial.ratio < 0.25, tighten / 2, 1.0)),
        (trial.correcting, 1.0),
        (~trial.accepted, tighten),
        ((promise < trial.noise) | unfelt, _RELAX_SPENT),
    )
    first = choose(descent.target < np.inf, _BOLD_MU, _FIRST_MU)
    # A start may be far below the size of its parameter, so the last try is with no caution at all.
    reckless = (state.mu <= eps**1.5) & (promise < trial.noise)
    return first_of(xp.maximum(factor * state.mu, eps**1.5), (trial.first, first), (reckless, 0.0))


def _damping(
    base: SummedPoint,
    best: SummedPoint,
    mu: Numbers,
    promise: Numbers,
    descent: Descent,
    rules: Rules,
) -> Numbers:
    """The root of the damping of each parameter, before bounds hold any."""
    xp, (x, _, sums) = library(mu, base.x), best
    scale = xp.maximum(sums.columns, _caution(x, sums.cost, promise, descent))
    if rules.wide:  # Many steps meet the model. The weakest parameters must not move furthest.
        scale = xp.maximum(scale, total(scale) / len(scale))
    least = least_damping(sums, rules.eps) ** 2 * sums.columns
    # Coleman and Li's term keeps a step from going far past the bound that lies downhill.
    gradient = base.sums.gradient
    room = xp.where(gradient > 0, base.x - descent.lower, descent.upper - base.x)
    nearness = xp.where(room > 0, descent.size / room, 0)
    squared = xp.maximum(mu * scale, least) + abs(gradient) * nearness
    return xp.sqrt(xp.where(sums.columns > 0, squared, 1))


def held_by_bounds(point: SummedPoint, descent: Descent, all_on_one: Numbers = False) -> Numbers:
    """The parameters on a bound that steepest descent would not take off it."""
    x, gradient = point.x, point.sums.gradient
    below = (x <= descent.lower) & ((gradient >= 0) | all_on_one)
    return below | ((x >= descent.upper) & ((gradient <= 0) | all_on_one))


def _stretch(state: DescentState, trial: _Judgement, cost: Numbers, rules: Rules) -> Numbers:
    """Large residuals bend the cost more or less than JᵀJ says. The last step measured how much.

    The next is stretched to suit, as in the method of Barzilai and Borwein.
    """
    xp, (promise, share, stretch) = library(cost), state.plan
    measured = (
        trial.accepted & ~trial.first & (state.corrections == 0) & (promise > 10 * trial.noise)
    )
    if rules.overstates:  # The stretch may go on growing, however far off the end is.
        found = stretch / xp.maximum(2 - trial.ratio, 1 / _MOST_STRETCH)
    else:
        measured &= (share < 0.1) & (promise < 1e-2 * cost)
        found = stretch / xp.maximum(2 - trial.ratio, stretch / _MOST_STRETCH)
    return choose(measured, xp.maximum(found, _LEAST_STRETCH), 1.0)


def _moved(x: Numbers, move: Numbers, descent: Descent) -> Numbers:
    """x + move, which lands exactly on a bound, or on zero, that it all but reaches."""
    where, reach = library(x).where, move / (1 - _LANDING)
    vanishes = abs(x + move) < max(2 * slack(len(x), x.dtype), _REMNANT) * abs(x)
    above = where(reach > descent.upper - x, descent.upper, where(vanishes, 0, x + move))
    return where(reach < descent.lower - x, descent.lower, above)


def _status(
    end: End, held: Numbers, spent: Numbers, levelled: Numbers, descent: Descent, rules: Rules
) -> Numbers:
    """The status after this pass. `spent` says that a further step would not matter."""
    cases = [(spent, Status.SUCCESS)]
    if rules.has_gtol:
        slopes = end.best.sums.gradient / descent.size / descent.tolerance
        slopes = library(slopes).where(held | (end.best.sums.gradient == 0), 0, slopes)
        cases = [(total(slopes**2) <= 1, Status.SUCCESS), (spent, Status.GTOL_UNREACHABLE)]
    cases += [(levelled, Status.STALLED), (end.nit >= descent.last, Status.MAX_ITERATIONS)]
    return first_of(end.status, *((condition, int(status)) for condition, status in cases))


def step(
    state: DescentState, sums: Sums, descent: Descent, rules: Rules, solve: Solve
) -> DescentState:
    """The next state, given the sums at `state.end.following`. An ended lane keeps its end."""
    xp, old, eps = library(state.mu), state.end, rules.eps
    trial = _judged(state, sums, descent, rules)
    point = SummedPoint(old.following, old.Z, sums)
    first, correcting, running = trial.first, trial.correcting, old.status < 0
    best = stored(choose(trial.accepted, point, old.best))
    base, cost = choose(correcting, point, best), best.sums.cost

    # Once the cost has levelled off, one closing pass looks at the best point with no damping.
    refused = ~trial.accepted & ~correcting
    gained = stored(running & (first | (cost < (1 - LEVEL) * state.mark - 4 * trial.noise)))
    quiet = state.quiet + first_of(1.0, (refused, 2), (correcting, 0))
    quiet = stored(first_of(quiet, (gained, 0.0), (~trial.accepted & (state.mu == 0), _PATIENCE)))
    level = quiet >= _PATIENCE
    mu = stored(choose(level, eps**1.5, _next_mu(state, trial, descent, rules)))

    # A bound is a great damping. So is having no effect.
    held = stored(held_by_bounds(base, descent, correcting) | (base.sums.columns == 0))
    caution = choose(first, cost, state.plan.promise)
    damping = _damping(base, best, choose(correcting, _STIFFER * mu, mu), caution, descent, rules)
    damping = stored(
        xp.where(held, damping + holding_damping(eps) * xp.sqrt(base.sums.columns), damping)
    )
    base = base._replace(sums=base.sums._replace(gradient=xp.where(held, 0, base.sums.gradient)))
    # The errors of differences are at random against the residuals.
    blur = 0 if sums.precision is None else base.sums.precision**2 / descent.points
    errors = ((4 * eps) ** 2 + blur) * base.sums.columns * base.sums.cost

    def aside(decrement: Numbers) -> Numbers:
        """The squared length of the push."""
        long = first | (decrement * descent.points > _PUSHED_FROM**2 * cost)
        left = xp.maximum(cost - decrement, 0) / descent.points
        return choose(trial.accepted & long & (descent.target == np.inf), _PUSH**2 * left, 0.0)

    found: Solution = solve(
        base, damping, errors, lambda v: stored(xp.sqrt(aside(v))) * uneven(held + damping)
    )
    decrement, solved = found.decrement, found.decrement < np.inf
    move = xp.where(held | ~solved | level, 0, found.move)
    damped, stretch = stored((total((damping * move) ** 2), _stretch(state, trial, cost, rules)))
    promise = xp.maximum(stretch * (decrement + damped), aside(decrement))
    plan = stored(choose(correcting, state.plan, Plan(promise, damped / decrement, stretch)))

    # Damping hides what is left to gain, unless it is idle. Rounding excuses a promise only if a
    # further step could not remove it.
    idle = (total(xp.where(held, 0, found.shares)) < 0.5) | (mu == 0)
    enough = 0 if rules.has_gtol else descent.tolerance * cost
    stuck = ~first & (xp.maximum(decrement, state.plan.promise) <= enough + 4 * trial.rounding)
    left = decrement
    if decrement.ndim:
        # A batch saves a pass: its last step is taken unseen, and what that leaves follows from the
        # rate of those before. The price is the eighth digit of the errors.
        bent = xp.maximum(abs(stretch - 1), abs(state.plan.stretch - 1))
        rate = xp.maximum(xp.maximum(decrement / state.plan.promise, bent**2), eps**_FASTEST)
        left = decrement * choose(trial.accepted & ~first & (rate < _FAST), rate, 1.0)
    settled = idle & ~level & (~first | (descent.target < np.inf)) & ((left <= enough) | stuck)
    spent = ~correcting & (settled | (cost - 2 * decrement > descent.target))

    # In the next basis no other parameter moves one that is held.
    Z = None if found.Z is None else xp.where(held[:, None] & (identity(held) == 0), 0, found.Z)
    end = End(
        best=best,
        following=_moved(base.x, descent.size * stretch * move, descent),
        Z=choose(solved, Z, base.Z),
        decrement=decrement,
        damped=total(found.shares),
        anchor=choose(gained, best.x, old.anchor),
        jitter=first_of(
            old.jitter, (first, 0.0), (refused, choose(trial.usable, abs(sums.cost - cost), np.inf))
        ),
        opening=choose(first, sums.cost, old.opening),
        status=old.status,
        nit=old.nit + running,
        accepted_steps=choose(first, 0.0, old.accepted_steps + trial.accepted),
        products=None
        if found.products is None
        else choose(first, 0.0, old.products) + found.products * running,
    )
    status = _status(end, held, spent, level & (state.quiet >= _PATIENCE), descent, rules)
    status = first_of(
        status, (~running, old.status), (first & ~trial.usable, Status.NONFINITE_START.value)
    )
    kept = ("following", "Z", "decrement", "damped", "jitter")
    end = end._replace(
        status=status, **{k: choose(running, getattr(end, k), getattr(old, k)) for k in kept}
    )
    corrections = choose(correcting, state.corrections + 1, 0.0)
    return DescentState(
        end, plan, mu, corrections, choose(gained, cost, state.mark), quiet, trial.ratio
    )
