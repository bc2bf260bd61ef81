"""What an audit's measurements mean: one predicate for each rule of `docs/method/audit.md`."""

import jax.numpy as jnp
from jax import Array

from conic_jax._core.status import Cause, Status, first_status
from conic_jax._curvature.dense import Dense
from conic_jax._linalg.vectors import column_lengths, count, dot, is_double
from conic_jax._solver.models.dense_model import LARGEST_MEASURED
from conic_jax._solver.state import State
from conic_jax._solver.stop import LONG_SOLVE, RUNAWAY, is_steep, looks_unbounded, meets_gtol, parts
from conic_jax._solver.stop_state import AuditState

from . import weak_bounds
from .noise import NEGLIGIBLE, SIGNIFICANT, least_progress, noise_at, rounding_at

# The most directions, by the kind of B. As rounding spoils conjugacy, 2n and a few more may be due.
_MOST_DENSE, _MOST_LIMITED, _SPARE = 220, 50, 10
# A solve stalls after so many audits in a row without progress.
_MOST_IDLE = 2
# Gradients see below the noise in f, so noise excuses a fall of at most this fraction of f.
_MOST_EXCUSED = 3e-4
# An f below this passes for small in any units.
_SMALL = 0.01
# Rounding of this fraction of f could hide a fall of about 1%.
_BLURRED = 1e-3
# An f that is computed in float32 rounds x by this fraction, and keeps the second of its start.
_COARSE_X, _COARSE_F = 3e-6, 1e-6
# Newton's step leaves at most this fraction of a fall that it has borne out, and a solve that has
# stopped making progress may leave this fraction of what counts as progress.
_LEFT_OVER = 0.01
# A step that gains a fraction q of f changes H by about √q. That may be this fraction of the least
# curvature, which is one over the largest variance inflation factor. Two merged components of a
# mixture show about 0.02.
_SPOILT = 3e-3
# The fractions of f from which rounding, and a predicted fall, point to a curved valley.
_VALLEY_IN_FLOAT64, _VALLEY_IN_FLOAT32 = (3e-11, 5e-11), (1e-5, 3e-7)
# In float32 a predicted fall of so many times the noise points to one as well.
_MARGINAL = 2.0
# In the valley of NIST's Bennett5, one float32 audit in fifty predicts under this fraction of f.
# So many in a row remove all doubt, and twice as many where rounding blurs f.
_QUIET, _LEAST_QUIET = 6e-6, 4
# In the valley of NIST's MGH10, float32 audits pass by chance from twice this rounding, over f.
_ROUGH = 3e-5
# Noise of this fraction of f leaves it under four digits. Cancellation explains up to the second
# times ρ²/eps. Gradients that predict under the third of it have kept their own digits.
_FEW_DIGITS, _CANCELLATION, _ACCURATE_GRADIENT = 1e-4, 100, 1e-3


def most_directions(state: State) -> int:
    """The most directions that one audit may measure."""
    dense = isinstance(parts(state)[0].metric, Dense)
    return min(2 * state.x.size + _SPARE, _MOST_DENSE if dense else _MOST_LIMITED)


def has_room_for_all(state: State) -> bool:
    """Whether an audit may go on until conjugate gradients must have ended."""
    return most_directions(state) == 2 * state.x.size + _SPARE


def has_valleys(state: State) -> bool:
    """Whether the solve is audited, with the dense B that the search of a valley needs."""
    return state._stop_state is not None and isinstance(parts(state)[0].metric, Dense)


def _zero(state: State) -> Array:
    """The value below which rounding makes f the same as zero.

    The nearest x gives well under ρ². A margin above that is only for an f too small to matter.
    """
    stop, square = parts(state)[1], rounding_at(state, state.x) ** 2
    slight = _COARSE_F * jnp.minimum(abs(stop.start_f), 1)
    return jnp.clip(slight, square, 4 * square) + SIGNIFICANT * stop.floor


def _is_zero(state: State, audit: AuditState) -> Array:
    """Whether f is zero to within rounding.

    A vast x makes any f look like rounding. So f must also be small or able to vanish, or a
    solve that has run away would succeed.
    """
    size = abs(state.f)
    can_vanish = (size < 4 * audit.predicted_fall) & ~audit.exhausted
    return (size + audit.noise / SIGNIFICANT <= _zero(state)) & ((size < _SMALL) | can_vanish)


def _is_within_noise(state: State, audit: AuditState) -> Array:
    """Whether the predicted fall is too small to show in f. This is the usual way to succeed.

    Noise excuses only so much, or a noisy f would succeed anywhere.
    """
    size, is_zero = abs(state.f), _is_zero(state, audit)
    cap = jnp.where(is_zero, 4 * _zero(state), _MOST_EXCUSED * size)
    # Where directions were left out or forgotten, the prediction may be far too low.
    forgets = not (has_room_for_all(state) and isinstance(parts(state)[0].metric, Dense))
    all_noise = audit.noise > size
    unsure = (audit.exhausted | all_noise) if forgets else (audit.exhausted & all_noise)
    rounding = state._eps * size + rounding_at(state, state.x) ** 2 / 2
    cap = jnp.where(unsure & ~is_zero, jnp.minimum(cap, rounding), cap)
    return audit.predicted_fall <= jnp.minimum(SIGNIFICANT * noise_at(state, state.x), cap)


def _may_have_spoilt_the_curvature(state: State, audit: AuditState) -> Array:
    """Whether Newton's step may have changed H by as much as its least curvature.

    On the side of a curved valley, the direction along it curves up only until x is on the floor.
    That shows as slow conjugate gradients, or as variables that are almost redundant.
    """
    slow = audit.directions > state.x.size + 1
    if not isinstance(B := parts(state)[0].metric, Dense):
        return slow
    inflation = jnp.max(column_lengths(B.Z) * audit.root_curvature) ** 2
    return slow | (inflation * jnp.sqrt(audit.predicted_fall / abs(state.f)) > _SPOILT)


def _took_the_last_digits(state: State, audit: AuditState) -> Array:
    """Whether the first audit's Newton step delivered the little that the steps had left.

    Without this rule, most solves would pay for a second audit. On the way to an inflection the
    step delivers too, but it leaves a quarter of the slope.
    """
    model = parts(state)[0]
    delivered = audit.opening_f - state.f > audit.predicted_fall / 4
    small = _LEFT_OVER * audit.predicted_fall <= model.fall_tolerance * abs(state.f)
    slope = model.metric.lift(state._projected_g)
    spent = dot(slope, slope) / 2 <= noise_at(state, state.x)
    sound = ~_may_have_spoilt_the_curvature(state, audit)
    return (audit.closing_f == jnp.inf) & delivered & small & spent & sound


def _has_levelled_off(state: State, audit: AuditState) -> Array:
    """Whether f has stopped falling, though a trace more is predicted.

    An infimum at infinity always has a little more to give, and would never succeed.
    """
    small = audit.predicted_fall <= _LEFT_OVER * NEGLIGIBLE * abs(state.f)
    # A way down also gives little if a jump in f blocks it, but f is then still steep. Or its last
    # step may have missed a fall that its probes saw.
    blocked = (audit.search.fall > 0) & is_steep(state)
    blocked |= audit.search.fall > least_progress(state)
    return (audit.idle_audits >= _MOST_IDLE) & small & ~blocked


def _may_be_in_a_curved_valley(state: State, audit: AuditState) -> Array:
    """Whether conjugate gradients were slow in a noisy f, as in a valley that bends.

    The probes miss the slope of such a valley, so its floor would pass for a minimum. At a true
    one they take n directions, and up to a quarter more through rounding.
    """
    size, n, double = abs(state.f), state.x.size, is_double(state._eps)
    least_noise, least_fall = _VALLEY_IN_FLOAT64 if double else _VALLEY_IN_FLOAT32
    slow = audit.exhausted | (audit.directions > n + n // 4) | audit.last_was_slow
    noisy = noise_at(state, state.x) - (audit.noise if double else 0) > least_noise * size
    at_stake = audit.predicted_fall + rounding_at(state, state.x) ** 2
    # Such a valley can have far more noise than rounding x explains, which spoils the probes.
    marginal = (audit.predicted_fall > _MARGINAL * noise_at(state, state.x)) & (not double)
    return has_room_for_all(state) & slow & (noisy | marginal) & (at_stake > least_fall * size)


def _quiet_audits(state: State, audit: AuditState) -> Array:
    """How many audits in a row, with this one, have predicted next to nothing.

    In float32 conjugate gradients are slow at a badly conditioned minimum too, as in a valley. But
    a valley keeps a slope, and only by chance does an audit miss it. An audit that predicts more,
    but no more than the noise, takes one from the count and does not end it.
    """
    quiet = (audit.predicted_fall <= _QUIET * abs(state.f)) & ~audit.flat
    quiet &= jnp.isfinite(jnp.sum(audit.residual)) & (not is_double(state._eps))
    fewer = jnp.where(_is_within_noise(state, audit), jnp.maximum(audit.quiet_audits - 1, 0), 0)
    return jnp.where(quiet, audit.quiet_audits + 1, fewer)


def _is_blurred(state: State) -> Array:
    """Whether rounding x changes f by enough to hide a fall that matters."""
    size = abs(state.f)
    return rounding_at(state, state.x) * jnp.sqrt(size) / 4 > _BLURRED * size


def _is_long_quiet(state: State, audit: AuditState) -> Array:
    """Whether so many audits in a row were quiet that no valley could have hidden its slope."""
    return audit.quiet_audits >= jnp.where(_is_blurred(state), 2, 1) * _LEAST_QUIET


def has_run_away(state: State, audit: AuditState) -> Array:
    """Whether variables that each matter have grown vast, with f level along their joint growth.

    They then make up for one another, and the valley that led there may hide a far lower f. One
    that no longer matters, such as the logarithm of a variance of zero, has reached an infimum.
    """
    (model, stop, _), size = parts(state), abs(state.f)
    vast = abs(state.x) > RUNAWAY * stop.start_size
    vast &= (audit.root_curvature * state.x) ** 2 > size
    growth = model.metric.lift(jnp.where(vast, jnp.reciprocal(state.x), 0))
    unsettled = audit.flat | audit.exhausted | (audit.idle_audits >= _MOST_IDLE)
    if is_double(state._eps):  # In float32 these are the signs of any badly conditioned minimum.
        cancels = rounding_at(state, state.x) > _VALLEY_IN_FLOAT64[0] * jnp.sqrt(size)
        unsettled |= cancels & (audit.directions > state.x.size)
    return unsettled & (dot(growth, growth) * size > 1)


def _has_lost_its_digits(state: State, audit: AuditState) -> Array | bool:
    """Whether large terms cancel in f, and the gradients are too coarse to decide instead.

    Otherwise the great noise of such an f would excuse a point far from its minimum.
    """
    cancels = audit.noise < _CANCELLATION * rounding_at(state, state.x) ** 2 / state._eps
    coarse = (audit.noise > _FEW_DIGITS * abs(state.f)) & (SIGNIFICANT * audit.noise < abs(state.f))
    complete = has_room_for_all(state) & ~audit.flat & ~audit.exhausted
    decided = complete & (audit.predicted_fall < _ACCURATE_GRADIENT * audit.noise)
    return is_double(state._eps) and cancels & coarse & ~decided


def _is_hidden_by_noise(state: State, audit: AuditState) -> Array:
    """Whether a direction looked flat where noise could hide a slope in the values of f.

    Otherwise a badly conditioned problem would pass for one with a redundant variable.
    """
    size = abs(state.f)
    # Long probes measure the noise of distant points, so that counts only if it hides all of f.
    return audit.flat & (size > _SMALL) & (_is_blurred(state) | (SIGNIFICANT * audit.noise > size))


def _is_against_a_jump(state: State, audit: AuditState) -> Array:
    """Whether f is steep, yet the probes along its gradient found no fall and no curvature.

    Otherwise a solve that a jump in f has blocked would succeed. An x of zero has no size to judge
    a slope by, so there any slope counts.
    """
    at_zero = (count(state.x != 0) == 0) & (count(state._projected_g != 0) > 0)
    return audit.flat & (audit.directions == 0) & (is_steep(state) | at_zero)


def _is_unconfirmed(state: State, audit: AuditState) -> Array:
    """Whether conjugate gradients were irregular, for the first time.

    They may have ended early on a flat direction, or late, or have met one that is lopsided. Then
    they may have missed a direction, and a second audit has another right-hand side.
    """
    n = state.x.size
    early = audit.flat & ((audit.directions < n - 1) | (audit.directions > n))
    # A residual that has outgrown all its digits shows that the directions were not conjugate.
    early |= audit.flat & (dot(audit.residual, audit.residual) * state._eps**2 > 1)
    # In a few variables it is the audit that supplies the last digits, and a slow one does not.
    slow = (audit.directions > 2 * n + 1) & (n <= LARGEST_MEASURED)
    return (early | slow | audit.lopsided) & (audit.idle_audits == 0)


def _may_be_a_saddle_at_a_bound(state: State, audit: AuditState) -> Array:
    """Whether bounds that hold nothing back may hide a way down, with audits still to spare.

    One such bound does if this audit took it to hold. Several leave the probes only a cone of
    directions, and each audit may miss a narrow way down in it.
    """
    assert state._box is not None
    weak = weak_bounds.inward(state._box, state) != 0
    return ((count(weak) > 1) | audit.freed) & (audit.idle_audits < _MOST_IDLE)


def _may_pass_by_chance(state: State, audit: AuditState) -> Array:
    """Whether float32 leaves f so few digits that a second audit must pass too.

    On the floor of a curved valley, about one solve in ten thousand would otherwise succeed.
    """
    rounding = noise_at(state, state.x) - audit.noise
    return (rounding > _ROUGH * abs(state.f)) & (not is_double(state._eps))


def has_diverged(state: State, audit: AuditState) -> Array:
    """Whether the residual of conjugate gradients overflowed, or in float32 grew.

    B may then be blind to a slope. In float64 a residual grows at true minima too.
    """
    square = dot(audit.residual, audit.residual)
    grew = audit.exhausted & (square > 1) & has_room_for_all(state)
    return ~jnp.isfinite(square) | (grew & (not is_double(state._eps)))


def nearly_zero(state: State) -> Array:
    """An f below this is next to nothing beside its start, yet far above the rounding of x."""
    return state._eps**1.5 * jnp.minimum(parts(state)[1].start_f, 1)


def coarse_floor(state: State) -> Array:
    """The noise with which to repeat an audit. An f that has always been zero counts as size 1."""
    unknown = (state.f == 0) & (parts(state)[1].start_f == 0)
    return jnp.where(unknown, state._eps**1.5, nearly_zero(state))


def _was_too_fine(state: State, audit: AuditState, passes: Array) -> Array:
    """Whether f is nearly zero, and probes as short as its noise left the audit unfinished.

    Those move x by a few units of rounding, and can miss a saddle through which f passes zero.
    """
    fine = jnp.maximum(abs(state.f), parts(state)[1].floor) < coarse_floor(state)
    held = state._box is not None and count(state._projected_g != state.g) > 0
    return fine & (audit.walled | audit.exhausted | ~passes | held) & has_room_for_all(state)


def _fits_exactly(state: State, audit: AuditState) -> Array:
    """Whether f is nearly zero, and falls no further or only creeps.

    Such an f is all noise, so a perfect fit would stall. Small data alone also make f small, so
    it is compared with its start.
    """
    start_f = parts(state)[1].start_f
    tiny = abs(state.f) < nearly_zero(state)
    single = (rounding_at(state, state.x) * _COARSE_X / state._eps) ** 2
    single = jnp.minimum(single, jnp.minimum(_COARSE_F * start_f, _SMALL))
    coarse = is_double(state._eps) & ~audit.flat & (audit.idle_audits >= _MOST_IDLE)
    coarse &= (state.f >= 0) & (state.f + audit.predicted_fall <= single)
    return (tiny & ((audit.idle_audits > 0) | (state.nit >= LONG_SOLVE))) | coarse


def is_on_a_plateau(state: State) -> Array:
    """Whether f is where it started and no probe has seen it change, as after underflow.

    Otherwise a start far out on a plateau would succeed at once.
    """
    _, stop, audit = parts(state)
    return audit.flat & (state.f >= stop.start_f) & (jnp.sum(audit.root_curvature) == 0)


def _finds_nothing(state: State, audit: AuditState) -> Array:
    """Whether f is smooth at x, and there is nothing to gain."""
    smooth = ~audit.inconsistent & (audit.cause != Cause.EDGE.value)
    small = _is_within_noise(state, audit) | _took_the_last_digits(state, audit)
    return smooth & ((small & (audit.search.fall == 0)) | _has_levelled_off(state, audit))


def _is_in_doubt(state: State, audit: AuditState) -> Array:
    """Whether this audit's measurement may have missed a fall."""
    in_doubt = _may_be_in_a_curved_valley(state, audit) | _is_unconfirmed(state, audit)
    in_doubt |= has_diverged(state, audit) | _is_against_a_jump(state, audit)
    return in_doubt | _has_lost_its_digits(state, audit) | _is_hidden_by_noise(state, audit)


def _is_minimum(state: State, audit: AuditState, passes: Array) -> Array:
    """Whether x is a minimum, given whether this audit `passes` by itself."""
    settled = ~audit.exhausted | (audit.idle_audits >= _MOST_IDLE)
    beyond_doubt = (_is_zero(state, audit) & settled) | _is_long_quiet(state, audit)
    trusted = passes & (audit.passed | ~_may_pass_by_chance(state, audit))
    trusted |= _finds_nothing(state, audit) & beyond_doubt
    minimum = (trusted & ~has_run_away(state, audit)) | _fits_exactly(state, audit)
    return minimum if state._box is None else minimum & ~_may_be_a_saddle_at_a_bound(state, audit)


def _status_of_a_minimum(state: State) -> Status:
    return Status.SUCCESS if state._gtol is None else Status.GTOL_UNREACHABLE


def awaits_a_valley(state: State, audit: AuditState) -> Array | bool:
    """Whether its verdict holds only once the flat directions have been followed along curves.

    A stall does if nothing else explains it. With a wrong gradient the search would only crawl.
    """
    stalled = (audit.verdict == Status.STALLED.value) & (audit.cause == Cause.VALLEY.value)
    ended = (audit.verdict == _status_of_a_minimum(state).value) | (stalled & ~audit.inconsistent)
    return has_valleys(state) and ended & audit.walled


def verdict(state: State) -> tuple[Array, AuditState, Array]:
    """The status after Newton's step, the audit with its counts of those before it, and whether it
    is to be repeated with longer probes."""
    _, stop, audit = parts(state)
    progressed = audit.closing_f - state.f > least_progress(state)
    idle_audits = jnp.where(progressed, 0, audit.idle_audits + 1)
    audit = audit._replace(idle_audits=idle_audits, quiet_audits=_quiet_audits(state, audit))
    passes = _finds_nothing(state, audit) & ~_is_in_doubt(state, audit)
    minimum = _is_minimum(state, audit, passes)
    if state._gtol is not None:  # Steps on the measured curvature may still reach it.
        minimum &= idle_audits > 0
    unbounded = looks_unbounded(state, stop, -RUNAWAY * abs(stop.start_f))
    # Rounding may end a fall without end before it is deep enough to be called unbounded.
    minimum &= unbounded | ~(looks_unbounded(state, stop, -_SMALL) & (audit.flat | audit.exhausted))
    hopeful = (audit.quiet_audits > 0) & ~_is_long_quiet(state, audit)
    hopeful |= passes & ~audit.passed
    # A way down that was taken has led to a point that no audit has seen yet.
    hopeful |= (audit.search.fall > 0) & (state.f < audit.opening_f) & (idle_audits == _MOST_IDLE)
    ended = minimum | ((idle_audits >= _MOST_IDLE) & ~hopeful)
    again = minimum & _was_too_fine(state, audit, passes)
    minimum, ended = minimum & ~is_on_a_plateau(state) & ~again, ended & ~again
    status = first_status(
        (meets_gtol(state), Status.SUCCESS),
        (ended & unbounded, Status.UNBOUNDED),
        (minimum, _status_of_a_minimum(state)),
        (ended, Status.STALLED),
        (state.done, state.status),
    )
    return status, audit._replace(passed=audit.passed | passes), again
