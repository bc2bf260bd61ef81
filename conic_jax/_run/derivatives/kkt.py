"""Derivatives of a constrained solution. x and the multipliers are a stationary point of the
Lagrangian, so the rules of `implicit.py` hold for the two together."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.aliases import PyTree
from conic_jax._core.trees import record
from conic_jax._linalg.vectors import combine, divide, dot, matmul, outer
from conic_jax._problem.box import Box
from conic_jax._problem.constraint_rows import LinearisedRows
from conic_jax._problem.objective import Objective, Point

from . import implicit

# So many sweeps of Ruiz's equilibration remove the units of x and of the rows.
_SWEEPS = 12
# An eigenvalue of the balanced matrix below this power of eps comes from a redundant row.
_NULL = 0.75


@record
class _Lagrangian:
    """Of x and then the multipliers. A row's `side` is +1 at its lower limit, and 0 if inactive."""

    objective: Objective
    side: Array

    def _parts(self, z: Array) -> tuple[Array, Array]:
        return z[: -self.side.size], z[-self.side.size :]

    def _gaps(self, x: Array) -> Array:
        values, lower, upper = self.objective.rows_at(x)
        return jnp.where(self.side == 0, 0, values - jnp.where(self.side > 0, lower, upper))

    def value(self, z: Array) -> Array:
        x, multipliers = self._parts(z)
        return self.objective.value(x) - dot(multipliers, self._gaps(x))

    def gradient(self, z: Array) -> Array:
        x, multipliers = self._parts(z)
        pull = combine(multipliers, self.objective.linearised(x).jacobian)
        return jnp.concatenate([self.objective.gradient(x) - pull, -self._gaps(x)])

    def aux(self, z: Array) -> PyTree:
        return self.objective.aux(self._parts(z)[0])


def _solve(lagrangian: _Lagrangian, z: Array, free: Array, b: Array, _: object) -> Array:
    """By the pseudoinverse of the KKT matrix, since active rows may be redundant."""
    K = jnp.where(outer(free, free), jax.jacfwd(lagrangian.gradient)(z), 0)
    sizes = jnp.abs(lax.stop_gradient(K))

    def sweep(_: int, d: Array) -> Array:
        return d * divide(1.0, jnp.sqrt(jnp.max(sizes * outer(d, d), axis=1)), 1.0)

    d = lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(z))
    inverse = jnp.linalg.pinv(K * outer(d, d), rtol=lagrangian.objective.eps**_NULL, hermitian=True)
    return jnp.where(free, d * matmul(inverse, d * b), 0)


def differentiable(
    objective: Objective, box: Box | None, end: Point, status: Array
) -> tuple[Array, Array, PyTree, Array]:
    """x, f, aux and the multipliers, with their derivatives on the active set at the end."""
    at: LinearisedRows = lax.stop_gradient(end.constraints)
    side = jnp.where(at.rows.is_equality, 1, jnp.sign(at.multipliers))
    far = jnp.full_like(end.x, jnp.inf)
    room = jnp.where(side == 0, jnp.zeros_like(side), jnp.inf)
    lower, upper = box or (-far, far)
    both = Box(jnp.concatenate([lower, -room]), jnp.concatenate([upper, room]))
    z = jnp.concatenate([end.x, at.multipliers])
    g = jnp.concatenate([at.lagrangian_gradient(end.g), jnp.zeros_like(side)])
    point = Point(z, end.f, g, end.aux)
    z, f, aux = implicit.differentiable(_Lagrangian(objective, side), both, point, status, _solve)
    return z[: end.x.size], f, aux, z[end.x.size :]
