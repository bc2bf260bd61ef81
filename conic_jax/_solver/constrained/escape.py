"""The trials that lead away from a KKT point that is in doubt.

Probes first measure the units of the variables. The point is then tested again in those, and trials
follow the way down that the test suggests.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import cond
from conic_jax._core.either import choose
from conic_jax._linalg.vectors import unit
from conic_jax._problem.constraint_rows import Local

from .saddles import FIRST_MOVE
from .units import Probes

# Each further pair of trials is shorter by this factor, and after so many none would show.
_SHORTER, _MOST_TRIALS = 0.2, 10
# A slope is steep if it changes f by this fraction of what the probes aim at, which is ten
# times what the stop allows. So many trials then follow it.
_STEEP, _IF_STEEP = 0.01, 4
# The probes change f only slightly, so a unit that suits the steps may be larger than theirs, by up
# to 1/eps to this power.
_STRETCH = 0.125


class Escape(NamedTuple):
    """The progress of the probes and trials.

    Attributes:
        measured: Whether the probes have begun at this point.
        moves: The two longest trials, which take turns.
        bend: The second-order correction of those, which keeps later trials on curved rows. Where
            the Lagrangian is flat along a straight line, f may still fall along the rows.
        tried, most: How many have been made from about this point, and how many may be.
        level: Below this f, a KKT point is a new one. Above it, the steps have come back.
        verdict: The status to end with if no trial gets lower.
        due: Whether the next KKT point has yet to be tested.
        failed: Whether all the trials from this one are spent.
        sloped: Whether f has ever been seen to change.
        hessians: How many the tests have taken.
    """

    probes: Probes
    measured: Array
    moves: Array
    bend: Array
    tried: Array
    most: Array
    level: Array
    verdict: Array
    due: Array
    failed: Array
    sloped: Array
    hessians: Array

    @classmethod
    def start(cls, at: Local, due: Array | bool, sloped: Array) -> "Escape":
        none, no = jnp.int32(0), jnp.zeros((), bool)
        moves, never = jnp.zeros_like(jnp.stack([at.x, at.x])), jnp.full_like(at.f, jnp.inf)
        probes = Probes.blank(at)
        return cls(probes, no, moves, moves, none, none, never, none, no | due, no, sloped, none)

    @property
    def is_under_way(self) -> Array:
        return self.probes.are_under_way | (self.tried < self.most)

    @property
    def _length(self) -> Array:
        return _SHORTER ** (self.tried >> 1).astype(self.moves.dtype)

    @property
    def move(self) -> Array:
        first, second = self._length * (self.moves + self._length * self.bend)
        own = jnp.where(self.tried & 1 == 0, first, second)
        return jnp.where(self.probes.are_under_way, self.probes.move, own)

    def corrected(self, correction: Array) -> "Escape":
        """With the move that would take the current trial back to the rows."""
        own = (jnp.arange(2, dtype=jnp.int32) == self.tried & 1) & jnp.isfinite(jnp.sum(correction))
        return self._replace(bend=jnp.where(own[:, None], correction / self._length**2, self.bend))

    def units(self, otherwise: Array) -> Array:
        """Those that the probes have measured at this point, if they have."""
        known = self.measured & (self.probes.lengths > 0)
        return jnp.where(known, self.probes.lengths / FIRST_MOVE, otherwise)

    def units_beyond(self, scale: Array, eps: float) -> Array:
        """Those in which to go on from a saddle: the nearest to `scale` that the probes allow."""
        least = self.units(scale)
        return jnp.clip(scale, least, least * eps**-_STRETCH)

    def after_test(
        self, f: Array, left: Array, doubt: Array, moves: Array, most: Array, fresh: Probes
    ) -> "Escape":
        """The escape after a test of the curvature, which offers these trials.

        A doubt begins the `fresh` probes, unless the units are measured. If they are, every other
        trial follows what is `left` of the Lagrangian's gradient where that is steep.
        """
        direction, slope = unit(self.probes.lengths * left)
        steep = self.measured & (slope > 2 * _STEEP * self.probes.change)
        downhill = -self.probes.lengths * direction
        both = jnp.stack([downhill, jnp.where(most > 0, moves[0], downhill / 2)])
        most = jnp.where(steep, jnp.maximum(most, _IF_STEEP), most)
        tried = jnp.where(f < self.level, 0, self.tried)
        # Steps that come back, or reach the saddle's mirror image, get a further pair of trials.
        most = jnp.where(most > 0, jnp.clip(tried + 2, most, _MOST_TRIALS), 0)
        return self._replace(
            probes=choose(doubt & ~self.measured, fresh, self.probes),
            measured=self.measured | doubt,
            moves=jnp.where(steep, both, moves),
            bend=jnp.zeros_like(moves),
            tried=tried,
            most=most,
            due=jnp.zeros_like(self.due),
        )

    def fall(self, slope: Array, bend: Array) -> Array:
        """That of the Lagrangian in a trial, which is that of f once the rows are met again.

        A slope that the stop allows earns no credit, and nor does a probe.
        """
        steep = -slope > _STEEP * self.probes.change
        fall = -bend - jnp.where(steep, slope, 2 * jnp.maximum(slope, 0))
        return jnp.where(self.probes.are_under_way, 0, fall)

    def after(
        self, at: Local, new: Local, y: Array, fall: Array, accepted: Array, eps: float
    ) -> "Escape":
        """The escape after any trial of the solve, which may be one of its own."""
        probing = self.probes.are_under_way
        own = self.is_under_way & ~probing
        tried = self.tried + own.astype(jnp.int32)
        return self._replace(
            probes=cond(probing, lambda: self.probes.after(at, new, y, eps), lambda: self.probes),
            measured=self.measured & ~accepted,
            tried=tried,
            most=jnp.where(accepted, 0, self.most),
            level=jnp.where(own & accepted, at.f - fall / 100, self.level),
            due=self.due | (own & accepted) | probing,
            failed=own & ~accepted & (tried == self.most),
            sloped=self.sloped | (jnp.abs(new.f - at.f) > 0),
        )
