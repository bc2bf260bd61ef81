"""What the loop asks of a curvature, with the answers that suit a quasi-Newton estimate."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import dot

if TYPE_CHECKING:
    from .._iteration.state import State
    from .._problem.objective import Objective


class Products(NamedTuple):
    """A curvature that is known only through B·v and B⁻¹·v."""

    multiply: Callable[[Array], Array]
    solve: Callable[[Array], Array]

    def __matmul__(self, v: Array) -> Array:
        return self.multiply(v)

    def along(self, v: Array) -> Array:
        return dot(v, self @ v)


class Curvature:
    """The operator from `at` gives `B @ v`, `along(v)` = vᵀBv and `restrict(free)`, and for a
    quasi-Newton estimate `solve(v)`, all in the scaled variables. `inverse(scale)` is `hess_inv`.
    """

    # Hessian-vector products of the objective that one `B @ v` takes.
    product_cost = 0

    def at(self, objective: "Objective", state: "State") -> Any:
        """The operator that the subproblem sees."""
        return self

    def refresh(self, objective: "Objective", state: "State", moved: Array) -> "State":
        """Bring `state.B` up to date with `state.x`."""
        return state

    def inspect(
        self, objective: "Objective", state: "State", enabled: Array
    ) -> tuple["State", Array]:
        """Look for negative curvature at a point that is about to be called a minimiser."""
        return state, jnp.zeros((), bool)

    def inflation(self) -> Array | float:
        """The largest Bᵢᵢ·(B⁻¹)ᵢᵢ, a condition number free of units, or 1 if it is not known."""
        return 1.0

    def update(self, s: Array, z: Array, enabled: Array) -> Self:
        """If `enabled`, learn that Bs = z."""
        return self

    def reset(self, size: Array, enabled: Array) -> Self:
        """If `enabled`, forget what was learnt and start again from size·I."""
        return self
