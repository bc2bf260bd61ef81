"""Measuring the units in which to look for a way down from a KKT point.

The solve's own units come from the start, where a variable may be zero, small by chance, or large
only by an offset. A unit that is too small hides a slope or a curvature, and one that is too large
makes trials jump over the dip. So probes move all the variables at once, and each one's move is
resized until it changes the Lagrangian by about the same amount. That amount is slight, but far
above rounding and the tolerance of the stop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._linalg.vectors import combine, count, divide, dot, pseudorandom_like, times
from conic_jax._problem.box import Box
from conic_jax._problem.constraint_rows import Local
from conic_jax.subproblem._linearised import NOISE, positive

from .optimality import Tolerances, Yardsticks, allowed_change, gradient_terms, residual

# A move should change f by the first multiple of what the stop and rounding leave uncertain. The
# noise of cancellation is a bound that is seldom reached, and the second will do for it.
_CLEARLY, _ABOVE_CANCELLED = 1e3, 1e2
# The change is taken to grow as this power of the move. Moves then converge for any true power up
# to twice as high.
_ORDER = 3.5
# The moves have settled once none would change by more than the first factor. A probe changes them
# by at most the second, and by the third where the gradient is not finite.
_SETTLED, _MOST_FACTOR, _IF_UNDEFINED = 1.5, 1e4, 0.03
# A move may be lost in rounding if it is so many times shorter than it might be.
_LOST = 1e3
# A first move is at most so many times its guess. Rounding in the Hessian can suggest a vast one,
# and the variables that share a product with it would then shrink to suit.
_MOST_FIRST = 10.0
# So many probes mend units that are wrong by a factor of 1e12 or more.
_MOST_PROBES = 20
# Over a move a row may bend by this fraction of what could make up for it.
_BENT = 0.1
# A move is at least so many times the rounding of x.
LEAST_MOVE = 16
# A variable is flat if its own curvature would need a move so many times longer. Beside curved ones
# it aims at the second fraction of their change. With the same aim, its product with one of them
# would lengthen its move and shorten the other's without end.
_FLAT, _IF_FLAT = 5.0, 0.3
# Among several flat directions, a move beyond the first fraction of its variable may be along a
# redundant one. It aims lower, down to the second fraction, unless all are as long. The probes run
# again for that if an aim would fall below the third.
_USUAL, _IF_VAST, _WORTH_PROBING = 0.1, 0.01, 0.25


def relative_moves(moves: Array, x: Array) -> Array:
    """As fractions of their variables. That is a guess at the units, fit only to rank the moves."""
    return moves / (jnp.abs(x) + 1)


class Probes(NamedTuple):
    """The search for each variable's move.

    Attributes:
        lengths: Of the moves, so far.
        longest: How long the bounds and the terms of the gradient let them be.
        sloped: Whether there are any such terms.
        nonlinear: Whether the last probe changed the variable's slope.
        guess: The moves that the solve's own units suggest.
        own: Those that the Hessian's diagonal suggests, or zeros where it is zero.
        straight: The longest over which the rows are nearly straight, or the guess if that is
            longer, as it is where a row has no slope.
        signs: Their directions, times pseudorandom factors that keep their effects from cancelling.
        errors: Of the multipliers.
        change: In f, at which they aim.
        noise: In f.
        wary: Whether vast moves aim lower.
        left: How many probes may still be made.
    """

    lengths: Array
    longest: Array
    guess: Array
    own: Array
    straight: Array
    sloped: Array
    nonlinear: Array
    signs: Array
    errors: Array
    change: Array
    noise: Array
    wary: Array
    left: Array

    @classmethod
    def blank(cls, at: Local) -> "Probes":
        zeros, zero = jnp.zeros_like(at.x), jnp.zeros_like(at.f)
        errors, no = jnp.zeros_like(at.rows.values), zeros > 0
        moves, none = 5 * (zeros,), jnp.int32(0)
        return cls(*moves, no, no, zeros, errors, zero, zero, jnp.bool_(False), none)

    @classmethod
    def start(
        cls,
        at: Local,
        box: Box | None,
        multipliers: Array,
        hessian: Array,
        guess: Array,
        yardsticks: Yardsticks,
        eps: float,
    ) -> "Probes":
        """The first moves follow from the Hessian, or where that shows nothing, the guess."""
        tolerances, size = Tolerances.of(eps, False), jnp.abs(at.x)
        left, scale = jnp.abs(residual(at, box, multipliers)), yardsticks.scale(at.x)
        errors = divide(dot(left, scale), times(jnp.abs(at.jacobian), scale))
        errors += tolerances.stationary * jnp.abs(multipliers)
        errors = jnp.where(multipliers == 0, 0, errors)
        # A multiplier that is only an error would suggest a vast move for a slack.
        sure = jnp.where(jnp.abs(multipliers) > _CLEARLY * errors, multipliers, 0)
        terms = gradient_terms(at, sure)
        hessian = jnp.abs(jnp.where(jnp.isfinite(hessian), hessian, 0))
        change, noise = _aim(at, terms, times(hessian, size), yardsticks, eps)
        # A variable in which f and the rows are linear moves about as far as one in a parabola.
        whole = jnp.maximum(change / (_CLEARLY * tolerances.stationary), dot(terms, size))
        longest = divide(jnp.sqrt(change) * jnp.sqrt(whole), terms, jnp.inf)
        signs = pseudorandom_like(at.x)
        if box is not None:
            below, above = at.x - box.lower, box.upper - at.x
            longest = jnp.minimum(longest, jnp.maximum(below, above) / 2)
            signs = jnp.where(above == below, signs, jnp.sign(above - below) * jnp.abs(signs))
        own = divide(jnp.sqrt(change), jnp.sqrt(jnp.diag(hessian)))
        # The probes would shorten both of a coupled pair, and lose the curvature of the one.
        lengths = jnp.where(own > 0, own, divide(change, times(hessian, own), guess))
        lengths = _allowed(lengths, jnp.minimum(longest, _MOST_FIRST * guess), at.x, eps)
        sloped, no, most = terms > 0, jnp.zeros_like(terms, bool), jnp.int32(_MOST_PROBES)
        moves = lengths, longest, guess, own, guess
        return cls(*moves, sloped, no, signs, errors, change, noise, jnp.bool_(False), most)

    @property
    def are_under_way(self) -> Array:
        return self.left > 0

    @property
    def move(self) -> Array:
        return self.signs * self.lengths

    def _aims(self, x: Array, nonlinear: Array) -> Array:
        relative = relative_moves(self.lengths, x)
        usual = jnp.maximum(jnp.min(jnp.where(nonlinear, relative, jnp.inf)), _USUAL)
        return jnp.clip((usual / relative) ** 2, _IF_VAST, 1)

    def among_flats(self, x: Array, several: Array) -> "Probes":
        """The probes, which run once more if several directions are flat and a move is vast."""
        vast = count(self.nonlinear & (self._aims(x, self.nonlinear) < _WORTH_PROBING)) > 0
        again = several & vast & ~self.wary
        return self._replace(wary=self.wary | again, left=jnp.where(again, _MOST_PROBES, self.left))

    def after(self, at: Local, new: Local, y: Array, eps: float) -> "Probes":
        """The probes after their move has changed the Lagrangian's gradient by y."""
        # Otherwise a variable in which f and the rows cancel would be measured by those errors.
        y = jnp.abs(y) + _CLEARLY * combine(self.errors, jnp.abs(new.jacobian - at.jacobian))
        curved = (self.own > 0) & (self.own < _FLAT * self.lengths)
        change = jnp.where(curved | (count(curved) == 0), 1, _IF_FLAT) * self.change
        change *= jnp.where(self.wary, self._aims(at.x, y != 0), 1)
        wanted = (change / y) ** (1 / _ORDER) * self.lengths ** (-1 / _ORDER)
        factors = jnp.clip(wanted, 1 / _MOST_FACTOR, _MOST_FACTOR)
        lengths = jnp.where(jnp.isfinite(y), factors, _IF_UNDEFINED) * self.lengths
        # A variable that shows nothing is linear or unused, unless its move is lost in rounding.
        lost = (self.longest > _LOST * self.lengths) & (self.longest < jnp.inf) & self.sloped
        lengths = jnp.where((y == 0) & ~lost, self.lengths, lengths)
        straight = jnp.maximum(_nearly_straight(at, new), self.guess)
        lengths = _allowed(lengths, jnp.minimum(self.longest, straight), at.x, eps)
        moving = (lengths > _SETTLED * self.lengths) | (_SETTLED * lengths < self.lengths)
        left = jnp.where(count(moving) > 0, self.left - 1, 0)
        # A slope that vanishes at x alone would ask for a vast move.
        slopes = jnp.maximum(jnp.abs(at.jacobian), jnp.abs(new.jacobian))
        following = jnp.minimum(_following(lengths, y != 0, slopes), straight)
        return self._replace(
            lengths=jnp.where((y == 0) & (left == 0), following, lengths),
            straight=straight,
            nonlinear=y != 0,
            left=left,
        )


def _aim(
    at: Local, terms: Array, curvature: Array, yardsticks: Yardsticks, eps: float
) -> tuple[Array, Array]:
    """The change in f at which the probes aim, and the noise in f. `curvature` is |H||x|."""
    tolerances, size = Tolerances.of(eps, False), jnp.abs(at.x)
    rounding = NOISE * eps * (jnp.abs(at.f) + dot(terms, size))
    cancelled = yardsticks.cancelled(at, jnp.maximum(curvature, yardsticks.curvature), eps)
    change = _CLEARLY * (allowed_change(at, 0, yardsticks, tolerances) + rounding)
    change += _ABOVE_CANCELLED * cancelled
    # An f that has only ever been zero, to within rounding, has no size of its own.
    bends, levels = dot(curvature, size), jnp.abs(at.f) + jnp.abs(yardsticks.start_f)
    known = (change > 0) & (levels >= (LEAST_MOVE * eps) ** 2 * bends)
    otherwise = _CLEARLY * tolerances.floor * jnp.minimum(positive(bends), 1)
    return jnp.where(known, change, jnp.maximum(change, otherwise)), rounding + cancelled


def _allowed(lengths: Array, longest: Array, x: Array, eps: float) -> Array:
    return jnp.maximum(jnp.minimum(lengths, longest), LEAST_MOVE * eps * jnp.abs(x))


def _nearly_straight(at: Local, new: Local) -> Array:
    """The moves over which each row bends by only a part of what could make up for it.

    That is the room to its limit, and as much as any one variable can change it before its slope
    turns round. On a sphere that keeps the moves short of the radius, however flat f is.
    """
    curvatures = divide(jnp.abs(new.jacobian - at.jacobian), jnp.abs(new.x - at.x)[None, :])
    changes = jnp.where(at.jacobian == 0, 0, at.jacobian**2 / curvatures)
    room = at.rows.distance + changes.max(axis=1)
    squares = divide(_BENT * jnp.where(room > 0, room, jnp.inf)[:, None], curvatures, jnp.inf)
    return jnp.sqrt(jnp.min(squares, axis=0, initial=jnp.inf))


def _following(lengths: Array, measured: Array, slopes: Array) -> Array:
    """Lengthen the moves to keep up with the measured variables in each row, as a slack must."""
    others = times(slopes, jnp.where(measured, lengths, 0))[:, None]
    shared = (others > 0) & (slopes > 0)
    moves = jnp.min(jnp.where(shared, others / slopes, jnp.inf), axis=0, initial=jnp.inf)
    return jnp.where(moves < jnp.inf, jnp.maximum(moves, lengths), lengths)
