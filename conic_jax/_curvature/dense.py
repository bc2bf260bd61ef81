"""Dense BFGS on one factor, B⁻¹ = ZᵀZ. Its own coordinates are s = Zᵀw and lift(v) = Zv.

For the secant pair (s, z), with p = (sᵀz)^−½ and q = 1/‖w‖, the update is

    Z₊ = Z + u sᵀ,    u = p (qw − p·Zz)

Rounding cannot make ZᵀZ indefinite, and Z has the square root of B's condition number, which is
what lets float32 work. To hold variable i still is to keep w orthogonal to column i of Z.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from conic_jax._core.control import cond, materialised, while_loop
from conic_jax._core.trees import record
from conic_jax._linalg.vectors import (
    combine,
    count,
    divide,
    dot,
    first_true,
    matmul,
    outer,
    times,
    unit,
)
from conic_jax._problem.box import StepBounds

from .metric import Move

# Two pairs fit one quadratic if s₋ᵀz and sᵀz₋ agree to this fraction of their largest size. At
# least the second fraction of sᵀz must be new, or the difference of the pairs would be noise.
_ASYMMETRY, _LEAST_NEW = 0.02, 1e-4
# The lean towards SR1 multiplies a curvature by at most this.
_MOST_LEAN = 3.0
# SR1 is undefined where B already has the curvature along s, as it has if it was just scaled to it.
# Within this fraction of that there is no lean, or rounding would choose between none and the most.
_LEAST_RISE = 1e-4
# Up to this n a product with Z costs next to nothing, and a larger state would cost an accelerator.
_LARGEST_RECOMPUTED = 5


class Direction(NamedTuple):
    """A unit vector w, and s = Zᵀw, which is None where it is not worth storing."""

    w: Array
    s: Array | None

    @classmethod
    def of(cls, w: Array, s: Array) -> "Direction":
        return cls(w, s if s.size > _LARGEST_RECOMPUTED else None)

    @classmethod
    def none(cls, x: Array) -> "Direction":
        return cls.of(jnp.zeros_like(x), jnp.zeros_like(x))


class Pair(NamedTuple):
    """A step, the lifted change z in the gradient, and sᵀz."""

    move: Move
    z: Array
    sz: Array

    @property
    def direction(self) -> Direction:
        """That of the step after an update with this pair. z then lies along it too."""
        s, w = self.move
        return Direction.of(w * lax.rsqrt(dot(w, w)), s * lax.rsqrt(self.sz))


def _towards_sr1(pair: Pair, keep: Array) -> tuple[Array, Array]:
    """v and t such that BFGS on keep·(I + tvᵀ)Z is SR1, or near it, if the curvature has risen.

    The two updates differ only along the part v of z that is orthogonal to w.
    """
    (_, w), z, sz = pair
    b = dot(w, w) / sz
    v = z - w * (1 / b)
    vv, rise = dot(v, v), 1 - b / (keep * keep)
    factor = jnp.where(rise > _LEAST_RISE, jnp.minimum(1 + b * (vv / sz) / rise, _MOST_LEAN), 1)
    return v, v * divide(lax.rsqrt(factor) - 1, vv)


def _hold(Z: Array, at: Array, w: Array) -> tuple[Array, Array]:
    """One step of Gram-Schmidt: the other columns, and w, orthogonal to the column `at`."""
    q, _ = unit(jnp.sum(jnp.where(at[None, :], Z, 0), axis=1))
    return Z - outer(q, jnp.where(at, 0, combine(q, Z))), w - dot(q, w) * q


class _BentPath(NamedTuple):
    Z: Array
    done: Move
    rest: Move
    stopped: Array


@record
class Dense:
    Z: Array

    @classmethod
    def diagonal(cls, scale: Array) -> "Dense":
        """B⁻¹ = diag(scale²)."""
        index = lax.iota(jnp.int32, scale.size)
        return cls(jnp.where(index[:, None] == index[None, :], scale[None, :], 0))

    def lift(self, v: Array) -> Array:
        return times(self.Z, v)

    def newton(self, r: Array) -> Move:
        return Move(combine(r, self.Z), r)

    def conjugated(self, pair: Pair, last: Direction, on: Array) -> Pair:
        """The pair less its part along the `last` one's direction, if one quadratic fits both.

        An update with it keeps both secant equations (Vlček and Lukšan).
        """
        (s, w), z, sz = pair
        c1, c2 = dot(w, last.w), dot(z, last.w)
        new = sz - c1 * c2
        symmetric = (c1 * c2 > 0) & (jnp.square(c1 - c2) <= _ASYMMETRY**2 * sz)

        def reduced() -> Pair:
            part = c1 * last.w
            step = combine(part, self.Z) if last.s is None else c1 * last.s
            return Pair(Move(s - step, w - part), z - part, new)

        # On a CPU a branch is quicker than a select, since what follows need not wait for the test.
        return cond(on & symmetric & (new > _LEAST_NEW * sz), reduced, lambda: pair)

    def updated(
        self, pair: Pair, keep: Array, on: Array, lean: bool = False
    ) -> tuple["Dense", Callable[[Array], Array]]:
        """If `on`, the update of keep·Z. Also gives the map from old lifts to new ones."""
        (s, w), z, sz = pair
        Z, p = self.Z, lax.rsqrt(sz)
        if lean:
            v, t = (jnp.where(on, part, 0) for part in _towards_sr1(pair, keep))
            # Many updates do not lean, and they are spared this pass over Z.
            row = cond(count(t != 0) > 0, lambda: combine(v, self.Z), lambda: jnp.zeros_like(v))
            Z, z = Z + outer(t, row), z + t * dot(v, z)
        u, keep = materialised((jnp.where(on, p * (pair.direction.w - p * keep * z), 0), keep))

        def relifted(r: Array) -> Array:
            return keep * (r + t * dot(v, r) if lean else r) + u * jnp.where(on, dot(w, r), 0)

        return Dense(keep * Z + outer(u, s)), relifted

    def with_pair(self, move: Move, z: Array, enabled: Array) -> "Dense":
        sz = dot(move.w, z)
        # A larger rise in curvature would cancel Z to zero along s, for good.
        fraction = jnp.minimum(dot(move.w, move.w) / (float(jnp.finfo(z.dtype).eps) * sz), 1)
        return self.updated(Pair(move, fraction * z, fraction * sz), jnp.ones_like(sz), enabled)[0]

    def decoupled(self, which: Array, w: Array) -> tuple["Dense", Array]:
        """B without the couplings of the variables `which`, and w on the face that holds them.

        B does not change on the others. Later updates on the face keep the two sets apart.
        """

        def part(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            Z, w, left = carry
            at = first_true(left)
            return *_hold(Z, at, w), left & ~at

        Z, w, _ = while_loop(lambda carry: count(carry[2]) > 0, part, (self.Z, w, which))
        return Dense(Z), w

    def on_face(self, r: Array, held: Array) -> Array:
        """The held variables must have been decoupled from the others."""
        shares = divide(combine(r, self.Z), jnp.sum(self.Z**2, axis=0))
        return r - self.lift(jnp.where(held, shares, 0))

    def confine(self, move: Move, room: StepBounds) -> Move:
        """Follow the move to the first bound, hold that variable, and go on along the face."""

        def crossing(path: _BentPath) -> Array:
            end = path.done.s + path.rest.s
            return ~path.stopped & ((end < room.down) | (end > room.up))

        def to_next_bound(path: _BentPath) -> _BentPath:
            Z, done, rest, stopped = path
            wall, out = jnp.where(rest.s > 0, room.up, room.down), crossing(path)
            reach = jnp.where(out, jnp.fmin(jnp.abs((wall - done.s) / rest.s), 1), 2)
            t = jnp.min(reach)
            at = first_true(reach <= t)
            done = Move(jnp.where(at, wall, done.s + t * rest.s), done.w + t * rest.w)
            Z, w = _hold(Z, at, (1 - t) * rest.w)
            return _BentPath(
                Z, done, Move(jnp.where(stopped | at, 0, combine(w, Z)), w), stopped | at
            )

        zero = jnp.zeros_like(move.s)
        whole = Move(jnp.where(room.held, 0, move.s), move.w)
        start = _BentPath(self.Z, Move(zero, jnp.zeros_like(move.w)), whole, room.held)
        _, done, rest, _ = while_loop(lambda path: count(crossing(path)) > 0, to_next_bound, start)
        return Move(done.s + rest.s, done.w + rest.w)

    # The loop needs none of what follows. Products with B itself cost a factorisation.

    def solve(self, v: Array) -> Array:
        return matmul(matmul(self.Z, v), self.Z)

    def lower(self, r: Array) -> Array:
        """The inverse of `lift`."""
        return jnp.linalg.solve(self.Z, r)

    def __matmul__(self, v: Array) -> Array:
        return self.lower(jnp.linalg.solve(self.Z.T, v))

    def along(self, v: Array) -> Array:
        w = jnp.linalg.solve(self.Z.T, v)
        return dot(w, w)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        J = jnp.linalg.inv(self.Z)
        return np.asarray(matmul(J, J.mT), dtype)

    def inverse(self) -> Array:
        return matmul(self.Z.mT, self.Z)
