"""The yardsticks of an audit: the noise in f, and the number of directions that it may take."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ..._curvature.dense import Dense
from ..._iteration.models.kinds import AuditedModel
from ..._iteration.state import State
from ..._iteration.stop_state import AuditState, StopState
from ..._numerics.linalg import dot

# A fall or a slope counts from this many times the noise.
SIGNIFICANT = 8.0
# The most directions, for a B that remembers all of them and for one that does not. Rounding
# spoils conjugacy, so a whole audit may need each direction twice, and some to spare.
_MOST_DENSE, _MOST_LIMITED, _SPARE = 220, 50, 10


def parts(state: State) -> tuple[AuditedModel, StopState, AuditState]:
    return cast(
        tuple[AuditedModel, StopState, AuditState],
        (state._model, state._stop_state, state._audit_state),
    )


def blur(state: State, x: Array) -> Array:
    """ρ, the length in the norm of B by which rounding moves x, and so the terms of f."""
    lengths = state._eps * x * parts(state)[2].stiffness
    return jnp.sqrt(dot(lengths, lengths))


def noise_at(state: State, x: Array) -> Array:
    """The noise in f near x: what was measured, and what rounding explains.

    A sum of squares gets ρ√f + ρ² from rounding, which is far more than eps·f if its terms cancel.
    """
    _, stop, audit = parts(state)
    rho, level = blur(state, x), jnp.abs(state.f)
    return audit.noise + 2 * state._eps * level + rho * (jnp.sqrt(level) + rho) / 4 + stop.floor


def remembers_all(state: State) -> bool:
    """Whether B keeps every pair that it is taught."""
    return isinstance(parts(state)[0].metric, Dense)


def most_directions(state: State) -> int:
    n = state.x.size
    return min(2 * n + _SPARE, _MOST_DENSE if remembers_all(state) else _MOST_LIMITED)


def measures_all(state: State) -> bool:
    """Whether an audit has room for every direction."""
    return most_directions(state) == 2 * state.x.size + _SPARE
