"""At a stall, deciding whether x is a minimiser.

The model cannot say, since a wrong model is the usual cause of a stall. So a few *probes* move x
by a small share h = eps^¼ of its own size and watch the gradient. A variable is *settled* if its
derivative is under h times the change that a probe made in it: moving x by √eps of itself would
explain it. The test has no units.

If a variable stays unsettled, one more probe, the *survey*, measures the curvature along each
variable, and the solve restarts in those units. Stalls without progress between them end it.
"""

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import count, divide, dot, norm, scatter_like
from .frame import measured_frame
from .state import State, Trial
from .status import Status, first_status
from .watch import NO_PROBE, SURVEY, probe_share, ran_away, sizes

# Probes 1 and 2 move every variable, and later ones those still unsettled. Probe 4 is for
# variables that tend to zero, and sizes them by what they once were. Before giving up, 5 and 6
# ask whether f could show any gain at all.
_FULL_PROBES, _ZERO_PROBE, _ALL_PROBES = 2, 4, 6


def _last_chance(state: State) -> Array:
    return state._watch.barren_stalls >= (2 if state._gtol is None else 1)


def next_probe(state: State) -> Array:
    """The move to try in place of a step."""
    watch, g = state._watch, state._projected_g
    own_size = (watch.probe != SURVEY) & (watch.probe < _ZERO_PROBE)
    size = jnp.where(own_size, jnp.abs(state.x), sizes(state, probe_share(state)))
    # A variable that has never left zero has no size. A survey may guess one; a verdict not.
    shared = norm(size / state.scale)
    guess = state.scale * jnp.where(shared > 0, shared, 1)
    size = jnp.where((size == 0) & (watch.probe == SURVEY), guess, size)
    length = probe_share(state) * size * jnp.abs(scatter_like(size))
    unseen_gain = divide(64 * state._eps * jnp.abs(state.f), jnp.abs(g))
    length = jnp.where(watch.probe > _ZERO_PROBE, unseen_gain, length)

    # Every other probe leads away from zero, where domains tend to end.
    outward = (watch.probe == 2) | (watch.probe == 4) | (g == 0)
    sign = jnp.where(outward, jnp.where(state.x < 0, -1, 1), jnp.where(g > 0, -1, 1))
    p = jnp.where(watch.unsettled | (watch.probe <= _FULL_PROBES), length, 0)
    p = jnp.where(sign < 0, -p, p)
    if state._box is not None:
        ahead = jnp.abs(state._box.project(state.x + p) - state.x)
        behind = jnp.abs(state._box.project(state.x - p) - state.x)
        p = jnp.where(state._box.binding(state.x, state.g), 0, jnp.where(ahead < behind / 2, -p, p))
    return p


def shows_descent(state: State, trial: Trial) -> Array:
    """Whether a probe shows that x is no minimiser: f fell, or curves downward."""
    new = trial.point
    fell = new.f < state.f - state._eps**0.8 * jnp.abs(state.f)
    bend = (new.g - state.g) * (new.x - state.x)
    concave = (jnp.sum(bend) < -0.1 * jnp.sum(jnp.abs(bend))) & (new.f <= state.f)
    return trial.finite & ~_last_chance(state) & (fell | concave)


def _settled(state: State, p: Array, y: Array) -> Array:
    """The variables that the probe p, which changed g by y, shows to be stationary."""
    probe, g = state._watch.probe, state._projected_g
    # While restarts still bring progress, ask for a digit more.
    share = probe_share(state) * jnp.where(state._watch.barren_stalls > 0, 1, 1 / 16)
    near = jnp.abs(g) <= share * jnp.abs(y)
    near &= (probe < _ZERO_PROBE) | (sizes(state, probe_share(state)) > jnp.abs(state.x))
    no_gain = (y * jnp.sign(p) > 8 * jnp.abs(g)) & (jnp.sign(p) == -jnp.sign(g))
    return jnp.where(probe > _ZERO_PROBE, no_gain, near)


def _valley_doubts(state: State, p: Array, y: Array, singular: Array) -> tuple[Array, Array]:
    """Any point on the floor of a narrow valley settles. Whether x may be one, and likely is.

    The sign is a gradient that could still change f noticeably, though f is not zero to rounding.
    """
    share, level = probe_share(state), jnp.abs(state.f)
    gain = dot(jnp.abs(state._projected_g), sizes(state, share))
    zero = (4 * state._eps / share) ** 2 * dot(jnp.abs(y), jnp.abs(p))
    possible = (gain > 1e-3 * level) & (level > zero)
    return possible, singular & (gain > 0.1 * level) & (level > 30 * zero)


def looks_singular(state: State) -> Array:
    """Whether B, now or at an earlier stall, is singular to working precision."""
    return state._watch.singular | (state.B.inflation() * state._eps > 1e-3)


def after_probe(old: State, state: State, trial: Trial, singular: Array) -> State:
    """Settle what the probe can, then end, probe again or restart."""
    watch, last_chance = old._watch, _last_chance(old)
    p, y = trial.point.x - old.x, trial.point.g - old.g
    unsettled = (watch.unsettled | (watch.probe == 1)) & (old._projected_g != 0)
    unsettled &= ~(trial.finite & _settled(old, p, y))
    all_settled = count(unsettled) == 0
    possible_valley, likely_valley = _valley_doubts(old, p, y, singular)
    doubtful = possible_valley & ~last_chance

    descended = state.accepted_steps > old.accepted_steps
    restart = (watch.probe == SURVEY) | descended
    restart |= all_settled & doubtful & (watch.probe <= _FULL_PROBES)  # It doubles as a survey.
    at_floor = ~restart & all_settled & ~doubtful
    exhausted = watch.probe == jnp.where(last_chance, _ALL_PROBES, _ZERO_PROBE)
    ended = at_floor | (exhausted & last_chance)
    floor_status = Status.SUCCESS if old._gtol is None else Status.GTOL_UNREACHABLE
    status = first_status(
        (ended & ran_away(old), Status.UNBOUNDED),
        (at_floor & ~likely_valley, floor_status),
        (ended, Status.STALLED),
    )

    probe = jnp.where(restart | ended, NO_PROBE, jnp.where(exhausted, SURVEY, watch.probe + 1))
    frame = measured_frame(old.scale, state._projected_g, p, y, old._eps, ~descended)
    return state._replace(
        B=state.B.reset(frame.stiffness, restart),
        a=jnp.where(restart, 0, state.a),
        delta=jnp.where(restart, frame.delta, old.delta),
        scale=jnp.where(restart, frame.scale, state.scale),
        status=status,
        _watch=watch._replace(unsettled=unsettled, probe=probe, singular=singular),
    )
