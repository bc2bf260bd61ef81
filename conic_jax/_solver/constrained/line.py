"""The trials along one direction from a KKT point, which bend with the rows and with a valley."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import count, divide, dot, norm, unit
from conic_jax._solver import floors

from .units import Probes

# Each further trial is shorter by this factor.
SHORTER = 0.2
# One that shows far less than the probes aim at is lengthened instead, by at most the first factor.
# The units say nothing of a flat direction that mixes curved variables. Rounding would show once
# the factors add up to 1/eps to the second power.
_MOST_LONGER, _LONGEST = 1e3, 0.4
# One that has fallen, but too little to count, is lengthened if it can be by the first factor. So
# is one that follows a valley, but by at most the second, or it would leave the floor far behind.
_IF_FALLEN, _IF_BENT = 1.5, 4.0
# So many trials along one line may bend or be lengthened.
_MOST_AGAIN = 12
# Corrections for the rows have diverged once they are so many times the move.
_MOST_TO_ROWS = 100.0
# Two lines are mirror images below this cosine.
_MIRRORED = -0.99
# A slope is steep if it changes f by this fraction of what the probes aim at, which is ten
# times what the stop allows.
STEEP = 0.01
# Gradients show a gain down to this fraction of the bound on the noise in f, which is seldom
# reached. They bear out a fall that grows as a power of the move below the second number.
_FINER, _MOST_POWER = 0.001, 8


class Line(NamedTuple):
    """The next trial is the sum of the first three attributes.

    Attributes:
        move: Along the line.
        to_rows: The second-order correction.
        to_floor: The sum of the steps to the floor, along the curved directions.
        newton, step: The last of them over the probes' lengths, before and after its correction.
        gain: What the last of those steps was to gain at this length, or infinity.
        again: How many more trials may bend or be lengthened.
        room: By how much it may yet be lengthened.
        least_fall: What it must gain.
        y: The first change in the Lagrangian's gradient that was clear of the noise, or zeros.
        floor: The size of the last rise that no bend would have undone, or infinity.
        is_level: Whether the last trial showed nothing, so that no shorter one would.
    """

    move: Array
    to_rows: Array
    to_floor: Array
    newton: Array
    step: Array
    gain: Array
    again: Array
    room: Array
    least_fall: Array
    y: Array
    floor: Array
    is_level: Array

    @classmethod
    def along(cls, move: Array, room: Array, probes: Probes, eps: float) -> "Line":
        zeros, never = jnp.zeros_like(move), jnp.full_like(room, jnp.inf)
        room = jnp.minimum(jnp.minimum(room, eps**-_LONGEST), jnp.min(probes.straight / abs(move)))
        # An f near zero has no noise, and steps could follow ever smaller falls without end.
        least, again = probes.noise + eps**0.5 * probes.change, jnp.int32(_MOST_AGAIN)
        no = jnp.bool_(False)
        return cls(move, zeros, zeros, zeros, zeros, never, again, room, least, zeros, never, no)

    @property
    def trial(self) -> Array:
        return self.move + self.to_rows + self.to_floor

    @property
    def has_shown_a_change(self) -> Array:
        return count(self.y != 0) > 0

    def least(self, y: Array, fall: Array) -> Array:
        """What this fall must exceed. Less will do if y bears it out, as some power of the move."""
        power = -dot(y, self.move + 2 * (self.to_rows + self.to_floor)) / fall
        borne_out = (power > 1) & (power < _MOST_POWER)
        return jnp.where(borne_out, _FINER, 1) * self.least_fall

    def beside(self, tried: "Line", probes: Probes) -> "Line":
        """This line, which need not be followed if its mirror image was level to the last trial.

        Such a floor has no odd term that could fall on this side.
        """
        own, other = (unit(divide(v.move, probes.lengths))[0] for v in (self, tried))
        level = (tried.again == 0) & (tried.floor < _FINER * tried.least_fall)
        return self._replace(again=jnp.where(level & (dot(own, other) < _MIRRORED), 0, self.again))

    def after(
        self, y: Array, rise: Array, correction: Array, newton: Array, probes: Probes
    ) -> tuple["Line", Array]:
        """The line after its trial has failed, and whether the next is as long or longer.

        `correction` and `newton` are the two `Bends` for that trial.
        """
        move, to_rows = (norm(divide(v, probes.lengths)) for v in (self.move, correction))
        correction = jnp.where(to_rows < _MOST_TO_ROWS * move, correction, self.to_rows)
        gain = -dot(y, correction - self.to_rows + newton / 2)
        bends = gain > jnp.maximum(floors.UNDONE * abs(rise), _FINER * self.least_fall)
        floor = jnp.where(bends, self.floor, abs(rise))
        bends &= (gain < floors.LEFT * self.gain) & (self.again > 0)
        # That would make a cubic show as much as the probes aim at.
        shown = jnp.minimum(jnp.abs(dot(y, self.move)), 3 * (abs(rise) + probes.noise))
        most = jnp.where(in_valley := count(self.to_floor != 0) > 0, _IF_BENT, _MOST_LONGER)
        factor = jnp.minimum(jnp.cbrt(probes.change / shown), jnp.minimum(self.room, most))
        longer = ~bends & (factor > jnp.where((rise < 0) | in_valley, _IF_FALLEN, 1 / SHORTER))
        longer &= self.again > 0
        factor = jnp.where(bends, 1, jnp.where(longer, factor, SHORTER))
        again, clear = bends | longer, shown > probes.noise
        newton = divide(newton, probes.lengths)
        step = jnp.where(bends, floors.corrected(newton, self.newton, self.step), 0)
        line = Line(
            factor * self.move,
            factor**2 * correction,
            factor**2 * (self.to_floor + step * probes.lengths),
            newton,
            step,
            jnp.where(bends, gain, jnp.inf),
            self.again - again.astype(jnp.int32),
            jnp.where(again, self.room / factor, 0),
            # A long trial also magnifies the errors of f.
            jnp.where(longer, STEEP * probes.change, self.least_fall),
            jnp.where(~again & clear & ~self.has_shown_a_change, y, self.y),
            floor,
            ~again & (abs(rise) + abs(dot(y, self.move)) <= probes.noise),
        )
        return line, again
