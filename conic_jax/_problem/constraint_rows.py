"""The user's constraints, traced once, as rows lower ≤ c(x) ≤ upper."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from conic_jax._core.trees import record, static
from conic_jax._linalg.vectors import combine
from conic_jax._trace.program import Program


class Rows(NamedTuple):
    """The values of all constraints as one vector, and their limits."""

    values: Array
    lower: Array
    upper: Array

    def excess(self, values: Array | None = None) -> Array:
        """By how much each row is above its upper limit, or if negative below its lower."""
        values = self.values if values is None else values
        return values - jnp.clip(values, self.lower, self.upper)

    @property
    def distance(self) -> Array:
        """Of each row from its nearer limit."""
        return jnp.minimum(jnp.abs(self.values - self.lower), jnp.abs(self.values - self.upper))

    @property
    def is_equality(self) -> Array:
        return self.lower == self.upper


class LinearisedRows(NamedTuple):
    """The rows at a point. At a solution, g = Jᵀ·multipliers on the variables that are free."""

    rows: Rows
    jacobian: Array
    multipliers: Array

    @classmethod
    def of(cls, rows: Rows, jacobian: Array) -> "LinearisedRows":
        return cls(rows, jacobian, jnp.zeros_like(rows.values))

    def lagrangian_gradient(self, g: Array) -> Array:
        return g - combine(self.multipliers, self.jacobian)


class Local(NamedTuple):
    """The problem at x: f and its gradient, and the constraints with their Jacobian."""

    x: Array
    f: Array
    g: Array
    rows: Rows
    jacobian: Array


@record
class Constraints:
    """A pure function of x, of what it has `captured`, and of its objective's inputs."""

    captured: list[Array]
    program: Program = static()

    @property
    def size(self) -> int:
        return self.program.jaxpr.outvars[0].aval.size

    def rows(self, x: Array, inputs: list[Array]) -> Rows:
        return Rows(*self.program(self.captured, x, *inputs))

    def linearised(self, x: Array, inputs: list[Array]) -> LinearisedRows:
        def values(x: Array) -> tuple[Array, Rows]:
            rows = self.rows(x, inputs)
            return rows.values, rows

        forward_only = self.program.iterates or self.program.calls_host
        reverse = self.program.reverse_only or (self.size < x.size and not forward_only)
        jacobian, rows = (jax.jacrev if reverse else jax.jacfwd)(values, has_aux=True)(x)
        return LinearisedRows.of(rows, jacobian)
