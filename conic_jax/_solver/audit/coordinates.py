"""The probes that move one variable alone, where conjugate gradients have not explained its slope.

A probe of conjugate gradients moves all variables, by the units that B has learnt. From a start at
zero those can be so wrong that the others hide what one variable does to f. The length of a probe
here comes from that variable's own slope, so it needs no unit.
"""

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import count, first_true
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts
from conic_jax._solver.stop_state import AuditState

from . import line_search
from .line_search import GROWTH, Action, Probe
from .noise import least_progress
from .verdict import most_directions

# By its slope, the first probe falls by so many times the least progress. It then shows any fall of
# over about twice that progress.
_AIMED_FALL = 8.0


def _aimed_fall(state: State) -> Array:
    return _AIMED_FALL * least_progress(state)


def _implied_curvature(state: State) -> Array:
    """By variable, the root of the least curvature at which its slope offers no unexpected fall.

    A gradient in the span of k measured pairs has gᵢ² ≤ 2k · predicted fall · root curvatureᵢ².
    """
    audit = parts(state)[2]
    expected = 2 * audit.directions.astype(state.f.dtype) * audit.predicted_fall
    return jnp.abs(state._projected_g) / jnp.sqrt(_aimed_fall(state) + expected)


def _least_explained(state: State) -> Array:
    """A mask of the variable whose slope is furthest beyond what was measured, if any is."""
    excess = _implied_curvature(state) / parts(state)[2].root_curvature
    excess = jnp.where(excess > 1, excess, 0)
    return first_true((excess > 0) & (excess >= jnp.max(excess)))


def is_due(state: State) -> Array:
    """Whether a slope is unexplained, and no way down has made the question needless."""
    audit = parts(state)[2]
    unexplained = count(_implied_curvature(state) > audit.root_curvature) > 0
    needless = audit.search.fall > least_progress(state)
    return unexplained & ~needless & (audit.coordinates < most_directions(state))


def first_step(state: State) -> Array:
    """The first probe of the variable whose turn it is. Later ones are multiples of it."""
    return jnp.where(_least_explained(state), -_aimed_fall(state) / state._projected_g, 0)


def after_probe(state: State, probe: Probe, s: Array) -> AuditState:
    """Go on while f falls. If the first probe finds no fall, the slope counts as explained."""
    audit = parts(state)[2]
    search = audit.search
    going = line_search.descends(search, probe) & (search.resizes < line_search.MOST_RESIZES)
    descended, cleared = ~going & (search.resizes > 0), ~going & (search.resizes == 0)
    action = jnp.where(going, Action.EXTRAPOLATE.value, Action.DESCENDED.value)
    # Only a curvature above the implied one can have kept f from falling.
    shown = jnp.where(cleared & _least_explained(state), 2 * _implied_curvature(state), 0)
    return audit._replace(
        search=line_search.advanced(search, probe, action),
        newton_step=jnp.where(descended, s / GROWTH, audit.newton_step),
        root_curvature=jnp.fmax(audit.root_curvature, shown),
        predicted_fall=audit.predicted_fall + jnp.where(descended, search.fall, 0),
        coordinates=audit.coordinates + (~going).astype(jnp.int32),
    )
