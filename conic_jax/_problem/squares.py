"""An objective that shows its residuals, and so has the Gauss-Newton curvature."""

import math
from collections.abc import Callable
from typing import Literal, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.control import cond
from .._numerics.factoring import square_factor
from .._numerics.linalg import all_finite, combine, matmul, times
from .._numerics.trees import record, static
from .columns import Columns
from .objective import Objective, Point, second_order

T = TypeVar("T")
LARGEST_FACTORED, _LARGEST_JACOBIAN = 500, 2**25
# Up to this n each column of J gets code of its own, and J is held however long it is.
_FEW = 16


@record
class Terms:
    """What a fit's function returns in place of f, which is a sum of terms, each of one residual.

    `slopes` and `curvatures` are the terms' derivatives in their residuals. The model's curvature
    must not be negative, and `weights` are its roots. A curve fit also gives the `data` in the
    units of the residuals, and 1 where a point is `present`. `jacobian` is the user's, if one was
    given, and `eps` is the rounding unit of the residuals.
    """

    values: Array
    slopes: Array
    curvatures: Array
    weights: Array
    data: Array | None
    present: Array | None
    residuals: Array
    jacobian: Array | None
    loss: Literal["linear", "robust", "poisson"] = static()
    eps: float = static()

    @property
    def value(self) -> Array:
        return jnp.sum(self.values)

    @property
    def error_weights(self) -> Array:
        """The weights for the errors. A robust loss gives its own curvature, as in SciPy."""
        if self.loss != "robust":
            return self.weights
        return jnp.sqrt(jnp.maximum(self.curvatures, jnp.finfo(self.curvatures.dtype).eps))


def _either(first: Callable[[], T], second: Callable[[], T]) -> T:
    """A `custom_vjp` has no forward mode, and a `while_loop` no reverse mode."""
    try:
        return first()
    except (TypeError, ValueError, NotImplementedError):
        return second()


@record
class SumOfTerms(Objective):
    """The outputs of its program end with those of `Terms`.

    Whatever has an entry for each residual should be reduced through `fold`, so that a large sum
    can hold a block of them at a time.
    """

    def fold(self, function: Callable[[Self], T], join: Callable[[T, T], T]) -> T:
        """`function` of each block of the terms, joined. Zeros must be neutral to `join`."""
        return function(self)

    def total(self, function: Callable[[Self], T]) -> T:
        """The sum of `function` over the blocks."""
        return function(self)

    def terms(self, x: Array) -> Terms:
        return self._run(x)[1][1]

    def residuals(self, x: Array) -> Array:
        return self.terms(x).residuals

    @property
    def residuals_at(self) -> int:
        """The place of the residuals among the program's outputs."""
        return -2 if self.mode == "supplied" else -1

    @property
    def size(self) -> int:
        """The number of residuals."""
        return self.program.jaxpr.outvars[self.residuals_at].aval.size

    @property
    def count(self) -> Array | int:
        """The number of those that are no padding."""
        return self.size

    @property
    def variables(self) -> int:
        return self.program.operands[self.program.x_at].aval.size

    @property
    def has_jacobian(self) -> bool:
        """Whether the Jacobian is small enough to hold and to factorise."""
        n = self.variables
        return n <= _FEW or (n <= LARGEST_FACTORED and self.size * n <= _LARGEST_JACOBIAN)

    def _rows(self, x: Array) -> tuple[Array, Array]:
        """Jᵀ, and where it had to be mended."""

        def forward() -> Array:
            basis = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x)[None, :]
            return jax.vmap(lambda v: jax.jvp(self.residuals, (x,), (v,))[1])(basis)

        def reverse() -> Array:
            return jax.jacrev(self.residuals)(x).T

        if self.mode == "supplied":
            rows = cast(Array, self.terms(x).jacobian).T
            return rows, jnp.zeros_like(rows, bool)
        program = self.program
        if x.size > _FEW or program.work == math.inf or program.reverse_only:
            wide = self.size < x.size
            rows = _either(reverse, forward) if wide else _either(forward, reverse)
            return rows, jnp.zeros_like(rows, bool)
        columns = Columns(program.jaxpr, program.captures)
        rows = columns(self.captured, x, self.inputs, -1)
        # What is left are limits such as 0·∞ or ∞/∞, at which a finite residual has levelled off.
        level = jnp.isnan(rows) & columns.are_apart
        return jnp.where(level, 0, rows), level

    def rows(self, x: Array) -> Array:
        """Jᵀ, by the mode of autodiff that takes fewer passes."""
        return self._rows(x)[0]

    def _plain_gradient(self, x: Array) -> Array:
        if self.mode == "supplied":
            return times(self.rows(x), self.terms(x).slopes)
        return _either(lambda: jax.grad(self.value)(x), lambda: jax.jacfwd(self.value)(x))

    def __call__(self, x: Array) -> Point:
        aux, terms = self._run(x)[1]
        if not self.has_jacobian:
            return Point(x, terms.value, self._plain_gradient(x), aux)
        rows = self.rows(x)
        # Only a bound can hold a variable whose slope is infinite, and the model leaves it out.
        weighted = jnp.where(jnp.isfinite(rows), rows * terms.weights[None, :], 0)
        factor = square_factor(lax.stop_gradient(weighted))
        g = by_rows = times(rows, terms.slopes)
        if self.program.sheer:
            # Reverse mode adds the points up before it meets an infinite slope, and keeps its sign.
            g = cond(all_finite(g), lambda: by_rows, lambda: self._plain_gradient(x))
            g = jnp.where(jnp.isfinite(by_rows), by_rows, g)
        return Point(x, terms.value, g, aux, factor)

    def gradient(self, x: Array) -> Array:
        if not self.has_jacobian:
            return self._plain_gradient(x)
        rows, level = self._rows(x)
        return jnp.sum(jnp.where(level, 0, rows * self.terms(x).slopes[None, :]), axis=1)

    def hvp(self, x: Array, v: Array) -> Array:
        return second_order(lambda: jax.jvp(self._plain_gradient, (x,), (v,))[1])

    def hessian(self, x: Array) -> Array:
        if x.size > _FEW:
            return jax.vmap(self.hvp, (None, 0))(x, jnp.eye(x.size, dtype=x.dtype))
        (rows, level), terms = self._rows(x), self.terms(x)
        bends = second_order(lambda: jax.jacfwd(self.rows)(x))
        bends = jnp.where(jnp.isnan(bends) & level.any(axis=0)[None, :, None], 0, bends)
        matrix = matmul(rows * terms.curvatures[None, :], rows.T)
        matrix += jnp.sum(bends * terms.slopes[None, :, None], axis=1)
        return matrix / 2 + matrix.T / 2

    def second_along(self, x: Array, v: Array) -> Array:
        """The residuals' second derivative along v."""

        def along(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda x: jax.jvp(function, (x,), (v,))[1]

        second = along(along(self.residuals))(x)
        return jnp.where(jnp.isnan(second), 0, second)

    def bend(self, x: Array, v: Array) -> Array:
        """Jᵀ times `second_along`, with the weights, if JAX has one."""

        def pulled() -> Array:
            return times(self.rows(x), self.second_along(x, v) * self.terms(x).weights ** 2)

        zero = jnp.zeros_like(x)
        return zero if self.program.reverse_only else _either(pulled, lambda: zero)

    def model_product(self, x: Array, v: Array) -> Array:
        """JᵀJv, with the weights."""
        if self.mode == "supplied":
            rows = self.rows(x)
            return times(rows, self.terms(x).weights ** 2 * combine(v, rows))
        residuals, pull = jax.vjp(self.residuals, x)
        (image,) = jax.linear_transpose(lambda u: pull(u)[0], residuals)(v)
        return pull(self.terms(x).weights ** 2 * image)[0]
