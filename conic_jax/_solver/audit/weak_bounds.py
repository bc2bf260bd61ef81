"""Weakly active bounds: x lies on them, but no slope holds it there, so they can hide a saddle."""

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import count, divide, dot
from conic_jax._problem.box import Box, movable
from conic_jax._problem.objective import Point
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts

from .line_search import Probe
from .noise import noise_at

# Steps towards a weak bound end just short of it. x counts as on a bound if the way there is this
# fraction of a move that would show in f.
_NEAR = 0.1


def inward(box: Box, state: State) -> Array:
    """By variable, +1 on a weak lower bound, −1 on a weak upper one, and otherwise 0."""
    reach = divide(_NEAR * jnp.sqrt(noise_at(state, state.x)), parts(state)[2].root_curvature)
    low, high = state.x <= box.lower + reach, state.x >= box.upper - reach
    way = low.astype(state.x.dtype) - high.astype(state.x.dtype)
    return jnp.where(box.binding(state.x, state.g), 0, way)


def side_with_room(way: Array, s: Array) -> Array:
    """+1 or −1 as fewer weak bounds block s or −s, and 0 for a tie. `way` is from `inward`."""
    return jnp.sign(dot(way, jnp.sign(s)))


def blocked(box: Box, state: State, s: Array) -> Array:
    """The variables that weak bounds stop on the side of s that has more room."""
    way = inward(box, state)
    return way * jnp.where(side_with_room(way, s) < 0, -s, s) < 0


def with_slight_slopes_dropped(
    box: Box, state: State, trial: Point, probe: Probe, measured: Array, accepted: Array
) -> tuple[State, Array]:
    """The state after a trial of the audit, and whether that showed a holding bound to be weak.

    A probe does so if a move within the noise of f would reverse the slope against the bound. That
    slope is then set to zero, which frees its variable. Newton's step does so if it takes most of
    the slope away.
    """
    held = box.binding(state.x, state.g) & movable(box, state.x)
    change = jnp.abs(trial.g - state.g)
    slight = jnp.abs(state.g) < change * jnp.sqrt(noise_at(state, state.x) / probe.sy)
    dropped = held & slight & measured & ~probe.is_remote
    lost = held & accepted & (jnp.abs(trial.g) <= change)
    return state._replace(g=jnp.where(dropped, 0, state.g)), count(dropped | lost) > 0
