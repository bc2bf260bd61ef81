"""The order in which trials search a point where several directions are flat.

The first trials mix all the flat directions. Each of the next turns is conjugate to the one before,
and each of the last moves one flat variable, its leader, while the curved ones follow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._linalg.vectors import combine, count, pseudorandom_like
from conic_jax.subproblem._linearised import positive

from .cone import Cone, Guide

# Further conjugate directions seldom find a way down. Each turn takes a Hessian, so only the first
# few variables lead one.
_MOST_CONJUGATE, _MOST_LEADERS = 3, 8


class Turns(NamedTuple):
    """How far the turns have come.

    Attributes:
        now: The number of this turn, from zero.
        last: That of the last one so far. Steps that come back repeat only the first.
        several, leaders: As in the last `Offer`.
    """

    now: Array
    last: Array
    several: Array
    leaders: Array

    def next(self, shown: Array) -> "Turns":
        """`shown` is whether the trials have changed the gradient, which a conjugate turn needs."""
        now = jnp.maximum(self.last, jnp.where(self.several & shown, 0, _MOST_CONJUGATE)) + 1
        return self._replace(now=now, last=now)

    @property
    def are_over(self) -> Array:
        return self.now > _MOST_CONJUGATE + jnp.minimum(self.leaders, _MOST_LEADERS)


def leader_of(turn: Array, worth_leading: Array) -> Array:
    """A mask of the variable that leads this turn. It is empty in the first turns."""
    return worth_leading & (jnp.cumsum(worth_leading, dtype=turn.dtype) == turn - _MOST_CONJUGATE)


def guides(turn: Array, cone: Cone, lead: Array, scale: Array, tried: Guide) -> Guide:
    """The two of this turn.

    A led turn goes to either side of `lead`. A conjugate turn has the two that were `tried`,
    without the variables that showed nothing. One that showed nothing at all gives way to the
    opposite of the other.
    """
    led = turn > _MOST_CONJUGATE
    inward = combine(cone.inward, cone.normals) + pseudorandom_like(scale) / 2
    inward = jnp.where(led, lead, inward)
    new = Guide(jnp.stack([inward, -inward]), 0 * tried.y)
    moved = jnp.where(tried.y == 0, 0, tried.direction)
    old = jnp.stack([moved / scale[None, :], tried.y * scale[None, :]])
    old /= positive(jnp.max(jnp.abs(old), axis=2, keepdims=True))
    shown = jnp.any(tried.y != 0, axis=1, keepdims=True)
    conjugate = Guide(*(jnp.where(shown, v, -v[::-1]) for v in old))
    return choose((count(shown) > 0) & ~led, conjugate, new)
