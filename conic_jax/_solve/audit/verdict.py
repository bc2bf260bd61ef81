"""What an audit's findings mean."""

import jax.numpy as jnp
from jax import Array

from ..._iteration.state import State
from ..._iteration.status import Cause, Status, first_status
from ..._iteration.stop import looks_unbounded, meets_gtol
from ..._numerics.linalg import dot
from .measures import SIGNIFICANT, blur, measures_all, noise_at, parts, remembers_all

# A fall by less than this share of f is no progress.
_NEGLIGIBLE = 1e-8
# Gradients see below the noise in f, so noise excuses a promise of at most this share of f.
_EXCUSED = 3e-4
# Where rounding x changes f by this share of itself, a gain can hide behind that.
_UNRESOLVED = 3e-4
# Gradients that promise less than this share of the noise in f have not lost their digits with it.
_SHARP = 1e-3
# A model that runs in float32, or a gradient from differences, blurs x by this share of itself.
_COARSE = 3e-6
# An f below this passes for small in any units.
_SMALL = 0.01


def _is_zero(state: State, rho2: Array) -> Array:
    """Whether f is within rounding of zero, and is small or could reach zero by its gradient."""
    _, stop, audit = parts(state)
    level = jnp.abs(state.f)
    removable = (level < 4 * audit.predicted_fall) & ~audit.exhausted
    return (level <= 4 * rho2 + SIGNIFICANT * stop.floor) & ((level < _SMALL) | removable)


def _nothing_to_gain(state: State, rho2: Array, noise: Array, idle_audits: Array) -> Array:
    model, stop, audit = parts(state)
    level, gain = jnp.abs(state.f), audit.opening_f - state.f
    zero = 16 * rho2 + 4 * SIGNIFICANT * stop.floor
    excused = jnp.minimum(
        SIGNIFICANT * noise, jnp.where(_is_zero(state, rho2), zero, _EXCUSED * level)
    )
    if not (measures_all(state) and remembers_all(state)):
        # Directions were left out or forgotten, so the promise may be far too low.
        strict = (
            state._eps * level
            + rho2 / 2
            + jnp.minimum(audit.noise, 1e-6 * level)
            + jnp.where(_is_zero(state, rho2), zero, 0)
        )
        excused = jnp.where(audit.exhausted, jnp.minimum(excused, strict), excused)
    # The loop leaves the last digits to the first audit, whose jump must then deliver them.
    delivered = (audit.closing_f == jnp.inf) & (gain > audit.predicted_fall / 4)
    excused += jnp.where(delivered, 100 * model.fall_tolerance * level, 0)
    at_stake = jnp.maximum(audit.predicted_fall, gain - noise)
    # An infimum at infinity always has a little more to give.
    petered_out = (idle_audits >= 2) & (at_stake <= _NEGLIGIBLE / 100 * level)
    return ((at_stake <= excused) & (audit.search.fall == 0)) | petered_out


def _could_see(state: State, rho2: Array, noise: Array, idle_audits: Array) -> Array:
    """Whether a gain would have shown."""
    audit, level = parts(state)[2], jnp.abs(state.f)
    # No B explains the generic vector while a hidden direction is still coming to light, nor in a
    # valley that bends within the length of a probe.
    double = state._eps < 1e-10
    noisy, promising = (3e-11, 5e-11) if double else (1e-5, 3e-6)
    bent = (noise - (audit.noise if double else 0) > noisy * level) & (
        audit.predicted_fall + rho2 > promising * level
    )
    # In float32 a promise drowns in the rounding of long probes, so a vast remainder counts alone.
    remainder = dot(audit.generic, audit.generic)
    telling = (audit.predicted_fall > 3e-8 * level) | (not double and remainder > 1e4)
    bent |= audit.exhausted & (remainder > 1) & telling
    usual = state.x.size if double else 2 * state.x.size + 1
    laboured = audit.exhausted | (audit.directions > jnp.where(audit.flat, state.x.size, usual))
    unexplained = measures_all(state) & ((laboured & bent) | (audit.exhausted & (idle_audits == 0)))
    unmeasured = audit.flat | audit.exhausted
    hidden = unmeasured & (rho2 > max(_UNRESOLVED, 10 * state._eps) * level)
    if double:
        # Terms of size ρ²/eps² cancel to an f that is not zero, and leave it under four digits.
        cancels = (audit.noise < 100 * rho2 / state._eps) & (level > SIGNIFICANT * audit.noise)
        sharp = ~unmeasured & (audit.predicted_fall < _SHARP * audit.noise)
        hidden |= cancels & (audit.noise > 1e-4 * level) & ~sharp
    return ~(unexplained | hidden) | _is_zero(state, rho2)


def _fits_exactly(state: State, rho2: Array, idle_audits: Array) -> Array:
    """Whether f tends to zero, and has come as near as its own errors allow."""
    _, stop, audit = parts(state)
    level, eps = jnp.abs(state.f), state._eps
    exact = (audit.closing_f < jnp.inf) & (level < eps**1.5 * jnp.minimum(stop.start_f, 1))
    # Small data have a small f too, so a fit goes on while it falls. On the way to zero, Newton's
    # step promises half of f or more.
    exact &= (idle_audits > 0) | (
        state._factor is None and 3 * audit.predicted_fall > audit.opening_f
    )
    if eps > 1e-10:
        return exact
    reach = jnp.minimum(rho2 * (_COARSE / eps) ** 2, jnp.minimum(1e-6 * stop.start_f, _SMALL))
    return exact | (
        (idle_audits >= 2) & ~audit.flat & (state.f >= 0) & (level + audit.predicted_fall <= reach)
    )


def progress(state: State) -> Array:
    """The least fall in f that counts."""
    return _NEGLIGIBLE * jnp.abs(state.f) + SIGNIFICANT * noise_at(state, state.x)


def verdict(state: State) -> tuple[Array, Array]:
    """The status after an audit's jump, and how many audits in a row have seen no progress."""
    _, stop, audit = parts(state)
    rho2, noise = blur(state, state.x) ** 2, noise_at(state, state.x)
    idle_audits = jnp.where(audit.closing_f - state.f > progress(state), 0, audit.idle_audits + 1)

    smooth = ~audit.rough & (audit.cause != Cause.KINK.value) & (audit.cause != Cause.EDGE.value)
    at_floor = (
        smooth
        & _nothing_to_gain(state, rho2, noise, idle_audits)
        & _could_see(state, rho2, noise, idle_audits)
    )
    at_floor |= _fits_exactly(state, rho2, idle_audits)
    if state._gtol is not None:
        # Steps on the measured curvature get a chance first, unless they would drift on a flat f.
        at_floor &= (idle_audits > 0) | audit.flat
    unbounded = looks_unbounded(state, stop, -1e3 * jnp.abs(stop.start_f))
    # A fall from a high start may be ended by rounding before it is deep enough to prove that.
    at_floor &= unbounded | ~(
        looks_unbounded(state, stop, -_SMALL) & (audit.flat | audit.exhausted)
    )
    ended = at_floor | (idle_audits >= 2)
    status = first_status(
        (meets_gtol(state), Status.SUCCESS),
        (ended & unbounded, Status.UNBOUNDED),
        (at_floor, Status.SUCCESS if state._gtol is None else Status.GTOL_UNREACHABLE),
        (ended, Status.STALLED),
        (state.done, state.status),
    )
    return status, idle_audits
