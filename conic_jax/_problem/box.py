"""The box that the loop keeps x in."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import EitherArray, Numbers
from conic_jax._core.either import choose, loop
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_concrete
from conic_jax._linalg.vectors import count

from .objective import Point

# A start at which only a slope is not finite is moved by about this fraction.
_NUDGE = 1e-4


class StepBounds(NamedTuple):
    """down ≤ s ≤ up on a step from x. The variables that bounds hold back stay where they are."""

    down: Array
    up: Array
    held: Array


def has_room(lower: Numbers, upper: Numbers) -> Numbers:
    """Where some finite value lies between the limits. A NaN leaves no room."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


class Box(NamedTuple):
    """lower ≤ x ≤ upper, on the flat vector."""

    lower: Array
    upper: Array

    def valid(self) -> Array:
        return count(~has_room(*self)) == 0

    def project(self, x: Array) -> Array:
        return library(x, *self).clip(x, self.lower, self.upper)

    def touching(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def side(self, x: Array, g: Array) -> Array:
        """−1 where the lower bound holds x back, +1 where the upper does, and 0 elsewhere."""
        at_upper = (x >= self.upper) & ((g < 0) | (x > self.lower))
        return at_upper.astype(jnp.int32) - ((x <= self.lower) & ~at_upper).astype(jnp.int32)

    def binding(self, x: Array, g: Array) -> Array:
        """The variables on a bound that steepest descent would take out of the box."""
        outward = ((x <= self.lower) & (g > 0)) | ((x >= self.upper) & (g < 0))
        return outward | (self.lower == self.upper)

    def room(self, x: Array, g: Array) -> StepBounds:
        return StepBounds(self.lower - x, self.upper - x, self.binding(x, g))

    def move(self, x: Array, s: Array) -> Array:
        """x + s, landing exactly on each bound that s reaches to within rounding."""
        nearly = 1 - 4 * float(jnp.finfo(x.dtype).eps)
        inside = self.project(x + s)
        inside = jnp.where((s <= (self.lower - x) * nearly) & (s < 0), self.lower, inside)
        return jnp.where((s >= (self.upper - x) * nearly) & (s > 0), self.upper, inside)


def widest(sides: Sequence[EitherArray] | None) -> np.ndarray | None:
    """The widest bounds of any member as two rows, if they are known."""
    if sides is None or not is_concrete(sides):
        return None
    lower, upper = (np.asarray(v, float).reshape(-1, v.shape[-1]) for v in sides)
    return np.stack([lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)])


def as_rows(box: Sequence[EitherArray] | None, n: int) -> np.ndarray:
    """The bounds of n variables as two rows in float64, which are infinite if there are none."""
    return np.stack(
        [np.full(n, side, float) for side in ((-np.inf, np.inf) if box is None else box)]
    )


def movable(box: Box | None, x: Array) -> Array:
    """The variables that equal bounds do not fix."""
    return library(x).ones_like(x, bool) if box is None else box.lower < box.upper


def free_gradient(box: Box | None, x: Array, g: Array) -> Array:
    """The projected gradient: g without the variables that bounds hold back."""
    return g if box is None else jnp.where(box.binding(x, g), 0, g)


def face_gradients(box: Box | None, old: Point, new: Point) -> tuple[Array, Array]:
    """The gradients at both ends of a step, on the face along which it moved.

    A slope may be infinite on a bound that holds its variable back, as that of √x is at zero. It
    tells nothing about curvature, so the old slope stands in.
    """
    if box is None:
        return old.g, new.g
    held = box.binding(old.x, old.g)
    singular = jnp.isinf(new.g) & box.binding(new.x, new.g)
    return jnp.where(held, 0, old.g), jnp.where(held, 0, jnp.where(singular, old.g, new.g))


def singular(box: Box | None, point: Point) -> Array:
    """The variables in which a slope is NaN or infinite, though f is finite and no bound holds."""
    xp, x, g = library(point.x), point.x, point.g
    flags = ~xp.isfinite(g) & (True if box is None else ~box.binding(x, g))
    if point.constraints is not None:
        flags |= ~xp.isfinite(point.constraints.jacobian).all(axis=0)
    return flags & xp.isfinite(point.f)


def nudged(box: Box | None, point: Point, sign: Array | int) -> Array:
    """x, with its singular variables moved a little to this side, or inward from a bound.

    The moves differ, so that variables which were equal come apart.
    """
    xp, x = library(point.x), point.x
    lengths = xp.where(x == 0, 1, abs(x))
    if box is not None:
        lengths = xp.minimum(lengths, box.upper - box.lower)
        sign = xp.where(x <= box.lower, 1, xp.where(x >= box.upper, -1, sign))
    step = _NUDGE * lengths * (1 + xp.sin(xp.arange(x.size, dtype=x.dtype)) / 2)
    moved = xp.where(singular(box, point), xp.where(sign > 0, x + step, x - step), x)
    return moved if box is None else box.project(moved)


def regular_start(
    evaluate: Callable[[Numbers], Point], box: Box | None, x: Numbers
) -> tuple[Point, Numbers]:
    """Evaluate x, or a point beside it if a slope is not finite there. Counts the further tries."""
    first = evaluate(x)

    def going(carry: tuple[Point, Numbers]) -> Numbers:
        return (carry[1] < 2) & (count(singular(box, carry[0])) > 0)

    def other_side(carry: tuple[Point, Numbers]) -> tuple[Point, Numbers]:
        new = evaluate(nudged(box, first, 1 - 2 * carry[1]))
        regular = library(new.f).isfinite(new.f) & (count(singular(box, new)) == 0)
        return choose(regular, new, carry[0]), carry[1] + 1

    return loop(going, other_side, (first, np.int32(0)))
