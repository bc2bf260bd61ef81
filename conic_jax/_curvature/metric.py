"""What the layers above may ask of a curvature."""

from typing import NamedTuple, Protocol, Self

from jax import Array

from conic_jax._problem.box import StepBounds


class Quadratic(Protocol):
    """A symmetric B that is known by its products."""

    def __matmul__(self, v: Array) -> Array: ...

    def along(self, v: Array) -> Array:
        """vᵀBv."""


class Definite(Quadratic, Protocol):
    """A positive definite B."""

    def solve(self, v: Array) -> Array:
        """B⁻¹v."""


class Move(NamedTuple):
    """A change s in x, and the same change w in a metric's own coordinates."""

    s: Array
    w: Array


class Metric(Definite, Protocol):
    """A quasi-Newton estimate that can be updated along any direction.

    It has coordinates of its own, in which a gradient v is `lift(v)`, and sᵀv = wᵀlift(v).
    """

    def lift(self, v: Array) -> Array: ...

    def on_face(self, r: Array, held: Array) -> Array:
        """A lifted vector without its part along the variables that bounds hold."""

    def newton(self, r: Array) -> Move:
        """B⁻¹v, where r = lift(v)."""

    def confine(self, move: Move, room: StepBounds) -> Move:
        """The move, bent to stay in the box."""

    def with_pair(self, move: Move, z: Array, enabled: Array) -> Self:
        """If `enabled`, the BFGS update that makes lift(Bs) = z.

        It does not change the lift of a vector that is orthogonal to s.
        """
