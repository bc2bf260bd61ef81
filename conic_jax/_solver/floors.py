"""The steps to the floor of a curved valley, which both searches for one take."""

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import count, divide, dot

# A step is taken if it is expected to undo the first fraction of the rise, and if the last one left
# less than the second of its own gain.
UNDONE, LEFT = 0.25, 0.9


def corrected(newton: Array, last_newton: Array, last_step: Array) -> Array:
    """Newton's step, with Anderson's secant correction for the curvature away from x.

    A `last_step` of zeros marks the first step at this distance, which has no correction.
    """
    change = newton - last_newton
    weight = divide(dot(newton, change), dot(change, change))
    return newton - jnp.where(count(last_step != 0) > 0, weight, 0) * (last_step + change)
