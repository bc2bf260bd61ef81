"""The least change in f that an audit can tell from noise."""

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import dot
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts

# A fall or a slope counts from this many times the noise.
SIGNIFICANT = 8.0
# A fall by less than this fraction of f is no progress.
NEGLIGIBLE = 1e-8


def rounding_at(state: State, x: Array) -> Array:
    """ρ, the length by which rounding moves x, in the norm of the measured curvature."""
    lengths = state._eps * x * parts(state)[2].root_curvature
    return jnp.sqrt(dot(lengths, lengths))


def noise_at(state: State, x: Array) -> Array:
    """The noise in f near x: what was measured, and what rounding explains.

    A sum of squares gets ρ√f + ρ² from rounding, which is far more than eps·f if its terms cancel.
    """
    _, stop, audit = parts(state)
    rho, size = rounding_at(state, x), jnp.abs(state.f)
    return audit.noise + 2 * state._eps * size + rho * (jnp.sqrt(size) + rho) / 4 + stop.floor


def least_progress(state: State) -> Array:
    """The least fall in f that counts."""
    return NEGLIGIBLE * jnp.abs(state.f) + SIGNIFICANT * noise_at(state, state.x)
