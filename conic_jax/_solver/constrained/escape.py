"""The trials that lead away from a KKT point that is in doubt.

Probes first measure the units of the variables. The point is then tested again in those, and trials
follow the way down that the test suggests. Where several directions are flat, what those trials
show turns the next ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import cond
from conic_jax._core.either import choose
from conic_jax._linalg.vectors import count, dot, unit
from conic_jax._problem.constraint_rows import Local

from .cone import Guide
from .saddles import FIRST_MOVE, Offer
from .units import Probes

# Each further pair of trials is shorter by this factor, and after so many none would show.
_SHORTER, _MOST_TRIALS = 0.2, 10
# A first trial that shows under this fraction of what the probes aim at is lengthened instead, by
# at most the second. The units say nothing of a flat direction that mixes curved variables.
_FAINT, _MOST_LONGER = 1e-3, 1e3
# So many conjugate directions follow the first. Further ones seldom find a way down.
_MOST_TURNS = 3
# A slope is steep if it changes f by this fraction of what the probes aim at, which is ten
# times what the stop allows. So many trials then follow it.
_STEEP, _IF_STEEP = 0.01, 4
# The probes change f only slightly, so a unit that suits the steps may be larger than theirs, by up
# to 1/eps to this power.
_STRETCH = 0.125
# The probes give a vast unit to a variable that shows only through its product with others. So a
# trial bears out a unit of at most its own move, times 1/eps to this power.
_BORNE_OUT = 0.25


class Line(NamedTuple):
    """One of the two along which trials take turns.

    Attributes:
        move: The next trial, before it bends.
        bend: Its second-order correction, which keeps it on curved rows. Where the Lagrangian is
            flat along a straight line, f may still fall along the rows.
        room: By how much it may yet be lengthened.
        least_fall: What it must gain.
        y: The first change in the Lagrangian's gradient that was clear of the noise, or zeros.
    """

    move: Array
    bend: Array
    room: Array
    least_fall: Array
    y: Array

    @classmethod
    def along(cls, move: Array, room: Array, noise: Array) -> "Line":
        return cls(move, jnp.zeros_like(move), room, noise, jnp.zeros_like(move))

    @property
    def has_shown_a_change(self) -> Array:
        return count(self.y != 0) > 0

    def after(self, y: Array, correction: Array, probes: Probes) -> tuple["Line", Array]:
        """The line after its trial has failed, and whether the next is longer."""
        shown = jnp.abs(dot(y, self.move))
        # That would make a cubic show as much as the probes aim at.
        factor = jnp.minimum(jnp.cbrt(probes.change / shown), jnp.minimum(self.room, _MOST_LONGER))
        longer = (shown < _FAINT * probes.change) & (_SHORTER * factor > 1)
        factor = jnp.where(longer, factor, _SHORTER)
        line = Line(
            factor * self.move,
            factor**2 * jnp.where(jnp.isfinite(jnp.sum(correction)), correction, self.bend),
            jnp.zeros_like(self.room),
            # A long trial also magnifies the errors of the multipliers.
            jnp.where(longer, _STEEP * probes.change, self.least_fall),
            jnp.where(~longer & (shown > probes.noise) & ~self.has_shown_a_change, y, self.y),
        )
        return line, longer


class Escape(NamedTuple):
    """The progress of the probes and trials.

    Attributes:
        measured: Whether the probes have begun at this point.
        lines: That of the next trial, and the other.
        tried, most: How many trials have been made from about this point, and how many may be.
        turns: How many further directions may follow these.
        level: Below this f, a KKT point is a new one. Above it, the steps have come back.
        verdict: The status to end with if no trial gets lower.
        due: Whether the next KKT point has yet to be tested.
        failed: Whether all the trials from this one are spent.
        sloped: Whether f has ever been seen to change.
        hessians: How many the tests have taken.
    """

    probes: Probes
    measured: Array
    lines: tuple[Line, Line]
    tried: Array
    most: Array
    turns: Array
    level: Array
    verdict: Array
    due: Array
    failed: Array
    sloped: Array
    hessians: Array

    @classmethod
    def start(cls, at: Local, due: Array | bool, sloped: Array) -> "Escape":
        none, no = jnp.int32(0), jnp.zeros((), bool)
        probes, never = Probes.blank(at), jnp.full_like(at.f, jnp.inf)
        lines = (line := Line.along(probes.lengths, probes.noise, probes.noise)), line
        return cls(probes, no, lines, none, none, none, never, none, no | due, no, sloped, none)

    @property
    def is_under_way(self) -> Array:
        return self.probes.are_under_way | (self.tried < self.most)

    @property
    def move(self) -> Array:
        own = self.lines[0].move + self.lines[0].bend
        return jnp.where(self.probes.are_under_way, self.probes.move, own)

    @property
    def guide(self) -> Guide:
        """The two lines, with what they have shown at this point."""
        moves, ys = jnp.stack([v.move for v in self.lines]), jnp.stack([v.y for v in self.lines])
        return Guide(moves, jnp.where(self.measured, ys, 0))

    def units(self, otherwise: Array) -> Array:
        """Those that the probes have measured at this point, if they have."""
        known = self.measured & (self.probes.lengths > 0)
        return jnp.where(known, self.probes.lengths / FIRST_MOVE, otherwise)

    def units_beyond(self, scale: Array, eps: float) -> Array:
        """Those in which to go on from a saddle: the nearest to `scale` that the probes allow."""
        measured = self.units(scale)
        least = jnp.minimum(measured, jnp.abs(self.move) / FIRST_MOVE * eps**-_BORNE_OUT)
        return jnp.clip(scale, least, measured * eps**-_STRETCH)

    def after_test(
        self, f: Array, left: Array, doubt: Array, offer: Offer, fresh: Probes
    ) -> "Escape":
        """The escape after a test of the curvature, which makes this offer.

        A doubt begins the `fresh` probes, unless the units are measured. If they are, every other
        trial follows what is `left` of the Lagrangian's gradient where that is steep.
        """
        (moves, room, most, several), probes = offer, self.probes
        turning = count(self.guide.y != 0) > 0
        direction, slope = unit(probes.lengths * left)
        steep = self.measured & ~turning & (slope > 2 * _STEEP * probes.change)
        downhill = -probes.lengths * direction
        both = jnp.stack([downhill, jnp.where(most > 0, moves[0], downhill / 2)])
        most = jnp.where(steep, jnp.maximum(most, _IF_STEEP), most)
        tried = jnp.where((f < self.level) | turning, 0, self.tried)
        # Steps that come back, or reach the saddle's mirror image, get a further pair of trials.
        most = jnp.where(most > 0, jnp.clip(tried + 2, most, _MOST_TRIALS), 0)
        moves = jnp.where(steep, both, moves) * _SHORTER ** (tried >> 1).astype(f.dtype)
        room = jnp.minimum(room, jnp.min(probes.straight[None, :] / jnp.abs(moves), axis=1))
        first, second = (
            Line.along(moves[k], jnp.where(steep, 0, room[k]), probes.noise) for k in (0, 1)
        )
        return self._replace(
            probes=choose(doubt & ~self.measured, fresh, probes),
            measured=self.measured | doubt,
            lines=choose(tried & 1 == 0, (first, second), (second, first)),
            tried=tried,
            most=most,
            turns=jnp.where(several, jnp.where(turning, self.turns - 1, _MOST_TURNS), 0),
            due=jnp.zeros_like(self.due),
        )

    def fall(self, slope: Array, bend: Array) -> Array:
        """That of the Lagrangian in a trial, which is that of f once the rows are met again.

        It is zero unless it counts. A slope that the stop allows earns no credit, nor does a probe.
        """
        steep = -slope > _STEEP * self.probes.change
        fall = -bend - jnp.where(steep, slope, 2 * jnp.maximum(slope, 0))
        counts = ~self.probes.are_under_way & (fall > self.lines[0].least_fall)
        return jnp.where(counts, fall, 0)

    def after(
        self,
        at: Local,
        new: Local,
        y: Array,
        correction: Callable[[], Array],
        fall: Array,
        accepted: Array,
        eps: float,
    ) -> "Escape":
        """The escape after any trial of the solve. `correction` takes one back to the rows."""

        def probed() -> "Escape":
            return self._replace(
                probes=self.probes.after(at, new, y, eps), due=jnp.ones_like(self.due)
            )

        def tried() -> "Escape":
            (line, longer), other = self.lines[0].after(y, correction(), self.probes), self.lines[1]
            most = jnp.where(longer, jnp.maximum(self.most, (self.tried | 1) + 3), self.most)
            most = jnp.minimum(most, _MOST_TRIALS)
            spent = ~accepted & (self.tried + 1 == most)
            turns = spent & (self.turns > 0) & (line.has_shown_a_change | other.has_shown_a_change)
            return self._replace(
                lines=(other, line),
                tried=self.tried + 1,
                most=jnp.where(accepted, 0, most),
                level=jnp.where(accepted, at.f - fall / 100, self.level),
                due=self.due | accepted | turns,
                failed=spent & ~turns,
            )

        def own() -> "Escape":
            return choose(self.probes.are_under_way, probed(), tried())

        escape = cond(self.is_under_way, own, lambda: self)
        return escape._replace(
            measured=self.measured & ~accepted, sloped=self.sloped | (jnp.abs(new.f - at.f) > 0)
        )
