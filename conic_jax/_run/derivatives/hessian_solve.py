"""The linear system of implicit differentiation: the true Hessian, on the free variables.

Both solvers first equilibrate, so the units of x do not matter. A singular system gets its
minimum-norm solution. An inconsistent or unsolved one gets NaN, unless its right side is zero.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from conic_jax._core.control import cond, member_by_member, where_needed, while_loop
from conic_jax._core.libraries import library
from conic_jax._linalg.krylov import Iterate, Product, conjugate_gradients
from conic_jax._linalg.vectors import (
    all_finite,
    count,
    divide,
    dot,
    matmul,
    norm,
    outer,
    pseudorandom_like,
    unit,
)
from conic_jax._problem.objective import Objective

LARGEST_DIRECT = 512
# Of a Hessian with unit diagonal: below this an eigenvalue may be a zero in disguise.
_SMALL_EIGENVALUE = 1e-3


def solve_hessian(
    objective: Objective, x: Array, free: Array, b: Array, generic_b: Callable[[], Array]
) -> Array:
    """H⁺b, linear and differentiable in b, x and the objective.

    In reverse mode the right side is a cotangent, which may have any direction. So consistency
    is judged on `generic_b()`, the right side for a generic change of the inputs.
    """

    def hvp(v: Array) -> Array:
        return jnp.where(free, objective.hvp(x, jnp.where(free, v, 0)), 0)

    def solve(_: Product, b: Array) -> Array:
        # All the work is in here, so that none is done for a tangent that nobody uses.
        b = jnp.where(free, b, 0)
        generic = jnp.where(free, generic_b(), 0)
        if x.size <= LARGEST_DIRECT:
            u, solved = _direct(objective, x, free, b, generic)
        else:
            u, solved = _iterative(hvp, free, b, generic, objective.eps)
        return jnp.where(count(b != 0) == 0, 0, jnp.where(solved, u, jnp.nan))

    return lax.custom_linear_solve(hvp, b, solve, symmetric=True)


def _free_hessian(objective: Objective, x: Array, free: Array) -> Array:
    return library(x).where(outer(free, free), objective.hessian(x), 0)


def _direct(
    objective: Objective, x: Array, free: Array, b: Array, generic: Array
) -> tuple[Array, Array]:
    """Cholesky where H is plainly positive definite, and eigenvectors elsewhere."""
    H = member_by_member(_free_hessian, objective, x, free)
    d = divide(1.0, jnp.sqrt(jnp.abs(jnp.diag(H))), 1.0)
    balanced = outer(d, d) * H + jnp.diag((~free).astype(x.dtype))
    eye = jnp.eye(x.size, dtype=x.dtype)
    root = solve_triangular(jnp.linalg.cholesky(balanced), eye, lower=True)
    u = d * matmul(matmul(root, d * b), root)
    # The trace of the inverse bounds the smallest eigenvalue from below.
    finite = all_finite(H)
    delicate = finite & ~(dot(root, root) * _SMALL_EIGENVALUE < 1)
    return where_needed(
        delicate, _spectral, (objective, x, free, b, generic, d, balanced), (u, finite)
    )


def spectrum(
    objective: Objective, x: Array, g: Array, free: Array, d: Array, balanced: Array
) -> tuple[Array, Array, Array]:
    """The eigenvalues of the Hessian in the units d, their directions in x, and which are null."""
    xp = library(balanced)
    values, vectors = xp.linalg.eigh(balanced)
    size, basis = xp.abs(values), d[:, None] * vectors
    largest = xp.max(size)
    null = size <= 4 * objective.eps * x.size**0.5 * largest

    # Beside a curved valley of minimisers, a zero eigenvalue shows as one of the size of the
    # error in x. Unlike a small true one, it collapses after a Newton correction.
    small = size <= _SMALL_EIGENVALUE
    slopes = matmul(xp.where(free, g, 0), basis)
    nearer = x - matmul(basis, xp.where(small, 0, slopes / values))
    corrected = xp.sum(basis * matmul(_free_hessian(objective, nearer, free), basis), axis=0)
    return values, basis, null | (small & (xp.abs(corrected) < 0.1 * size))


def _spectral(
    objective: Objective, x: Array, free: Array, b: Array, generic: Array, d: Array, balanced: Array
) -> tuple[Array, Array]:
    values, basis, null = spectrum(objective, x, objective.gradient(x), free, d, balanced)
    directions = jnp.where(null[None, :], basis, 0)
    directions *= divide(1.0, jnp.sqrt(jnp.sum(directions**2, axis=0)))[None, :]
    gram = matmul(directions.T, directions) + jnp.diag((~null).astype(x.dtype))
    projector = matmul(directions, jnp.linalg.solve(gram, directions.T))
    coefficients = matmul(b - matmul(projector, b), basis)
    u = matmul(basis, jnp.where(null, 0, coefficients / jnp.where(null, 1, values)))
    modes = matmul(generic, basis)
    consistent = norm(jnp.where(null, modes, 0)) <= objective.eps**0.25 * norm(modes)
    return u - matmul(projector, u), consistent | (count(null) == 0)


def _solved_by_products(hvp: Product, b: Array, eps: float) -> tuple[Array, Array]:
    """Solve Hu = b, and say whether the true residual is small."""
    b, size = unit(b)
    limit, tolerance = min(10 * b.size, 100_000), max(eps**0.85, 4 * eps)

    def going(it: Iterate) -> Array:
        return (it.squared > tolerance**2) & (it.squared < 1 / eps) & (it.products < limit)

    u = conjugate_gradients(hvp, b, going).s
    return size * u, norm(hvp(u) - b) <= eps**0.5


def _equilibrate(hvp: Product, like: Array) -> Array:
    """d such that the rows of diag(d)·H·diag(d) have norms near 1, from products alone."""
    samples = 3

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        d, k = carry
        rows = sum(
            jnp.abs(d * hvp(d * pseudorandom_like(like, samples * k + i))) for i in range(samples)
        )
        return d * divide(1.0, jnp.sqrt(rows / samples), 1.0), k + 1

    return while_loop(lambda carry: carry[1] < 6, sweep, (jnp.ones_like(like), jnp.int32(0)))[0]


def _iterative(
    hvp: Product, free: Array, b: Array, generic: Array, eps: float
) -> tuple[Array, Array]:
    d = _equilibrate(hvp, generic)

    def balanced(v: Array) -> Array:
        return d * hvp(d * v)

    # What a solve cannot give back of a generic vector lies in the null space.
    sample = jnp.where(free, pseudorandom_like(generic, 99), 0)
    lost = sample - _solved_by_products(balanced, balanced(sample), eps)[0]
    singular = norm(lost) > eps**0.25 * norm(sample)

    def preconditioned() -> tuple[Array, Array]:
        u, solved = _solved_by_products(balanced, d * b, eps)
        return d * u, solved

    def minimum_norm() -> tuple[Array, Array]:
        # Without a preconditioner the iterates stay in the range of H.
        in_range, projected = _solved_by_products(hvp, hvp(b), eps)
        u, solved = _solved_by_products(hvp, in_range, eps)
        _, consistent = _solved_by_products(balanced, d * generic, eps)
        return u, projected & solved & consistent

    return cond(singular, minimum_norm, preconditioned)
