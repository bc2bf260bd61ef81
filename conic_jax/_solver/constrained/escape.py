"""The trials that lead away from a KKT point that is in doubt.

Probes first measure the units of the variables. The point is then tested again in those, and trials
follow the way down that the test suggests. Where several directions are flat, what those trials
show turns the next ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._linalg.vectors import dot, unit
from conic_jax._problem.constraint_rows import Local

from .bends import Bends
from .cone import Guide
from .line import SHORTER, STEEP, Line
from .saddles import FIRST_MOVE, Offer
from .turns import Turns
from .units import Probes

# After so many trials none would show. Those that follow a steep slope are the second number.
_MOST_TRIALS, _IF_STEEP = 14, 4
# The probes change f only slightly, so a unit that suits the steps may be larger than theirs, by up
# to 1/eps to this power.
_STRETCH = 0.125
# The probes give a vast unit to a variable that shows only through its product with others. So a
# trial bears out a unit of at most its own move, times 1/eps to this power.
_BORNE_OUT = 0.25


class Escape(NamedTuple):
    """The progress of the probes and trials.

    Attributes:
        measured: Whether the probes have begun at this point.
        lines: That of the next trial, and the other.
        tried, most: How many trials have been made from about this point, and how many may be. One
            that its line follows with a bend or a longer one does not count.
        turns: The directions that may follow these.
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
    turns: Turns
    bends: Bends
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
        lines = (line := Line.along(probes.lengths, probes.noise, probes, 1.0)), line
        turns, bends = Turns(none, none, no, none), Bends.blank(at)
        return cls(
            probes, no, lines, none, none, turns, bends, never, none, no | due, no, sloped, none
        )

    @property
    def is_under_way(self) -> Array:
        return self.probes.are_under_way | (self.tried < self.most)

    @property
    def move(self) -> Array:
        return jnp.where(self.probes.are_under_way, self.probes.move, self.lines[0].trial)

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
        self, f: Array, left: Array, doubt: Array, offer: Offer, fresh: Probes, eps: float
    ) -> "Escape":
        """The escape after a test of the curvature, which makes this offer.

        A doubt begins the `fresh` probes, unless the units are measured. If they are, every other
        trial follows what is `left` of the Lagrangian's gradient where that is steep.
        """
        (moves, room, most, several, leaders, bends), probes = offer, self.probes
        is_new = ~self.measured & (f < self.level)
        turns = Turns(self.turns.now, jnp.where(is_new, 0, self.turns.last), several, leaders)
        direction, slope = unit(probes.lengths * left)
        steep = self.measured & (turns.now == 0) & (slope > 2 * STEEP * probes.change)
        downhill = -probes.lengths * direction
        both = jnp.stack([downhill, jnp.where(most > 0, moves[0], downhill / 2)])
        most = jnp.where(steep, jnp.maximum(most, _IF_STEEP), most)
        tried = jnp.where(is_new, 0, self.tried)
        # Steps that come back, or reach the saddle's mirror image, get a further pair of trials.
        most = jnp.where(most > 0, jnp.clip(tried + 2, most, _MOST_TRIALS), 0)
        moves = jnp.where(steep, both, moves) * SHORTER ** (tried >> 1).astype(f.dtype)
        first, second = (
            Line.along(moves[k], jnp.where(steep, 0, room[k]), probes, eps) for k in (0, 1)
        )
        return self._replace(
            probes=choose(doubt & ~self.measured, fresh, probes),
            measured=self.measured | doubt,
            lines=choose(tried & 1 == 0, (first, second), (second, first)),
            tried=tried,
            most=most,
            turns=turns,
            bends=bends,
            due=jnp.zeros_like(self.due),
        )

    def fall(self, slope: Array, bend: Array, y: Array, of_rows: Array) -> Array:
        """That of the Lagrangian in a trial, which is that of f once the rows are met again.

        It is zero unless it counts. A slope that the stop allows earns no credit, nor does a probe,
        nor what the errors of the multipliers make of the changes `of_rows`.
        """
        steep = -slope > STEEP * self.probes.change
        fall = -bend - jnp.where(steep, slope, 2 * jnp.maximum(slope, 0))
        least = self.lines[0].least(y, fall) + dot(self.probes.errors, jnp.abs(of_rows))
        counts = ~self.probes.are_under_way & (fall > least)
        return jnp.where(counts, fall, 0)

    def after_probe(self, at: Local, new: Local, y: Array, eps: float) -> "Escape":
        return self._replace(probes=self.probes.after(at, new, y, eps), due=jnp.ones_like(self.due))

    def after_trial(
        self, f: Array, y: Array, rise: Array, fall: Array, correction: Array, accepted: Array
    ) -> "Escape":
        """`rise` is that of the Lagrangian beyond its slope. `correction` is from `to_rows`."""
        newton = self.bends.to_floor(y, self.lines[0].move)
        line, again = self.lines[0].after(y, rise, correction, newton, self.probes)
        other = self.lines[1].beside(line, self.probes)
        tried = self.tried + (accepted | ~again).astype(jnp.int32)
        spent = ~accepted & ((tried == self.most) | (line.is_level & other.is_level))
        turns = self.turns.next(line.has_shown_a_change | other.has_shown_a_change)
        turning = spent & ~turns.are_over
        stays = self.turns._replace(now=jnp.where(accepted, 0, self.turns.now))
        return self._replace(
            lines=choose(again, (line, other), (other, line)),
            tried=jnp.where(turning | (accepted & (self.turns.now > 0)), 0, tried),
            most=jnp.where(accepted | spent, 0, self.most),
            turns=choose(turning, turns, stays),
            level=jnp.where(accepted, f - fall / 100, self.level),
            due=self.due | accepted | turning,
            failed=spent & ~turning,
        )

    def after_any(self, change: Array, accepted: Array) -> "Escape":
        """The escape after any evaluation of the solve, in which f has made this change."""
        sloped = self.sloped | (jnp.abs(change) > 0)
        return self._replace(measured=self.measured & ~accepted, sloped=sloped)
