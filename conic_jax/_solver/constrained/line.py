"""The trials along one direction from a KKT point, which bend with the rows and with a valley."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import all_finite, count, dot, times

from .units import Probes

# Each further trial is shorter by this factor.
SHORTER = 0.2
# A first trial that shows under this fraction of what the probes aim at is lengthened instead, by
# at most the second. The units say nothing of a flat direction that mixes curved variables.
_FAINT, _MOST_LONGER = 1e-3, 1e3
# A slope is steep if it changes f by this fraction of what the probes aim at, which is ten
# times what the stop allows.
STEEP = 0.01
# A trial has met the side of a valley if Newton's step would undo this fraction of its rise.
_UNDONE = 0.5


class Line(NamedTuple):
    """The next trial is the sum of the first three attributes.

    Attributes:
        move: Along the line.
        to_rows: The second-order correction. Where the Lagrangian is flat along a straight line, f
            may still fall along curved rows.
        to_floor: Newton's steps on the curved directions. Where f rises along every straight line,
            it may still fall along the floor of a curved valley.
        room: By how much it may yet be lengthened.
        least_fall: What it must gain.
        y: The first change in the Lagrangian's gradient that was clear of the noise, or zeros.
    """

    move: Array
    to_rows: Array
    to_floor: Array
    room: Array
    least_fall: Array
    y: Array

    @classmethod
    def along(cls, move: Array, room: Array, noise: Array) -> "Line":
        zeros = jnp.zeros_like(move)
        return cls(move, zeros, zeros, room, noise, zeros)

    @property
    def trial(self) -> Array:
        return self.move + self.to_rows + self.to_floor

    @property
    def has_shown_a_change(self) -> Array:
        return count(self.y != 0) > 0

    def after(
        self, y: Array, rise: Array, correction: Array, inverse: Array, probes: Probes
    ) -> tuple["Line", Array]:
        """The line after its trial has failed, and whether the next is as long or longer.

        `inverse` is that of the Hessian on the curved directions.
        """
        newton, shown = -times(inverse, y), jnp.abs(dot(y, self.move))
        bends = (-dot(y, newton) / 2 > jnp.maximum(_UNDONE * rise, probes.noise)) & all_finite(newton)
        # That would make a cubic show as much as the probes aim at.
        factor = jnp.minimum(jnp.cbrt(probes.change / shown), jnp.minimum(self.room, _MOST_LONGER))
        longer = ~bends & (shown < _FAINT * probes.change) & (SHORTER * factor > 1)
        factor = jnp.where(bends, 1, jnp.where(longer, factor, SHORTER))
        again = bends | longer
        line = Line(
            factor * self.move,
            factor**2 * jnp.where(all_finite(correction), correction, self.to_rows),
            factor**2 * (self.to_floor + jnp.where(bends, newton, 0)),
            jnp.where(bends, self.room, 0),
            # A long trial also magnifies the errors of the multipliers.
            jnp.where(longer, STEEP * probes.change, self.least_fall),
            jnp.where(~again & (shown > probes.noise) & ~self.has_shown_a_change, y, self.y),
        )
        return line, again
