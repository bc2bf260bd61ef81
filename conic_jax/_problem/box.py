"""The box that the loop keeps x in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import count


class Box(NamedTuple):
    """lower ≤ x ≤ upper, on the flat vector."""

    lower: Array
    upper: Array

    def valid(self) -> Array:
        room = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return count(~room) == 0

    def project(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper)

    def touching(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def side(self, x: Array, g: Array) -> Array:
        """−1 where the lower bound holds x back, +1 where the upper does, and 0 elsewhere."""
        at_upper = (x >= self.upper) & ((g < 0) | (x > self.lower))
        return jnp.where(at_upper, 1, jnp.where(x <= self.lower, -1, 0)).astype(jnp.int32)

    def binding(self, x: Array, g: Array) -> Array:
        """The variables on a bound that steepest descent would take out of the box."""
        outward = ((x <= self.lower) & (g > 0)) | ((x >= self.upper) & (g < 0))
        return outward | (self.lower == self.upper)

    def room(self, x: Array, scale: Array) -> tuple[Array, Array]:
        """The bounds on a scaled step from x."""
        return (self.lower - x) / scale, (self.upper - x) / scale

    def move(self, x: Array, scale: Array, s: Array) -> Array:
        """x + scale·s, landing exactly on each bound that s reaches."""
        down, up = self.room(x, scale)
        inside = self.project(x + scale * s)
        # Compiled twice, the same division may round two ways.
        nearly = 1 - 4 * float(jnp.finfo(x.dtype).eps)
        inside = jnp.where((s <= down * nearly) & (s < 0), self.lower, inside)
        return jnp.where((s >= up * nearly) & (s > 0), self.upper, inside)
