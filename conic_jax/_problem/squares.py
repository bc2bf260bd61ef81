"""An objective that shows its residuals, and so has the Gauss-Newton curvature."""

import functools
import math
from collections.abc import Callable
from typing import Literal, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.control import cond
from .._numerics.factoring import square_factor
from .._numerics.indeterminate import skipping_nan_products, without_nans
from .._numerics.linalg import all_finite, combine, matmul, times
from .._numerics.trees import record, static
from .columns import Columns
from .objective import Objective, Point, second_order

T = TypeVar("T")
LARGEST_FACTORED, _LARGEST_JACOBIAN = 500, 2**25
# A step with few residuals costs little, but the factor is still square, and the audit inverts it.
_LARGEST_WIDE = 2048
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
        if self.size <= LARGEST_FACTORED < n:
            return n <= _LARGEST_WIDE and self.program.has_whole_x
        return n <= _FEW or (n <= LARGEST_FACTORED and self.size * n <= _LARGEST_JACOBIAN)

    @property
    def is_wide(self) -> bool:
        """Whether there are many variables, and fewer residuals."""
        return self.variables > max(_FEW, self.size)

    @property
    def _drops_nans(self) -> bool:
        """Whether a NaN in a derivative can be told to be a limit such as 0·∞, and so zero."""
        program = self.program
        return self.mode != "supplied" and program.work < math.inf and not program.calls_host

    def _linear(self, derivative: Callable[[Array], Array], seed: Array, forward: bool) -> Array:
        return (
            skipping_nan_products(derivative, seed, forward)
            if self._drops_nans
            else derivative(seed)
        )

    def _nans_dropped(self, derivative: Array) -> Array:
        return without_nans(derivative) if self._drops_nans else derivative

    def _pushed(self, function: Callable[[Array], Array], x: Array, v: Array) -> Array:
        return self._linear(lambda v: jax.jvp(function, (x,), (v,))[1], v, forward=True)

    def _pulled(self, function: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
        pull = jax.vjp(function, x)[1]
        return functools.partial(self._linear, lambda u: pull(u)[0], forward=False)

    def _forward(self, function: Callable[[Array], Array], x: Array) -> Array:
        basis = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x)[None, :]
        return jax.vmap(functools.partial(self._pushed, function, x))(basis)

    def _raw_rows(self, x: Array) -> Array:
        def forward() -> Array:
            return self._forward(self.residuals, x)

        def reverse() -> Array:
            basis = jnp.eye(self.size, dtype=x.dtype) + jnp.zeros_like(self.residuals(x))[None, :]
            return jax.vmap(self._pulled(self.residuals, x))(basis).T

        if self.mode == "supplied":
            return cast(Array, self.terms(x).jacobian).T
        program = self.program
        if x.size > _FEW or not self._drops_nans or program.reverse_only:
            return _either(reverse, forward) if self.size < x.size else _either(forward, reverse)
        return Columns(program.jaxpr, program.captures)(self.captured, x, self.inputs, -1)

    def rows(self, x: Array) -> Array:
        """Jᵀ, by the mode of autodiff that takes fewer passes."""
        return self._nans_dropped(self._raw_rows(x))

    def _plain_gradient(self, x: Array) -> Array:
        if self.mode == "supplied":
            return times(self.rows(x), self.terms(x).slopes)

        def reverse() -> Array:
            return self._pulled(self.value, x)(jnp.ones_like(x[0]))

        return self._nans_dropped(_either(reverse, lambda: self._forward(self.value, x)))

    def __call__(self, x: Array) -> Point:
        aux, terms = self._run(x)[1]
        if not self.has_jacobian:
            return Point(x, terms.value, self._plain_gradient(x), aux)
        rows = self.rows(x)
        # Only a bound can hold a variable whose slope is infinite, and the model leaves it out.
        weighted = jnp.where(jnp.isfinite(rows), rows * terms.weights[None, :], 0)
        factor = square_factor(lax.stop_gradient(weighted))
        g = by_rows = times(rows, terms.slopes)
        if self.program.has_singular_slopes:
            # Reverse mode adds the points up before it meets an infinite slope, and keeps its sign.
            g = cond(all_finite(g), lambda: by_rows, lambda: self._plain_gradient(x))
            g = jnp.where(jnp.isfinite(by_rows), by_rows, g)
        return Point(x, terms.value, g, aux, factor)

    def gradient(self, x: Array) -> Array:
        if not self.has_jacobian:
            return self._plain_gradient(x)
        rows = self._raw_rows(x)
        # Where a residual has levelled off, the derivatives of its slope are NaN too.
        level = jnp.isnan(rows) & self._drops_nans
        products = self._nans_dropped(rows) * self.terms(x).slopes[None, :]
        return jnp.sum(jnp.where(level, 0, products), axis=1)

    def hvp(self, x: Array, v: Array) -> Array:
        return self._nans_dropped(second_order(lambda: self._pushed(self._plain_gradient, x, v)))

    def hessian(self, x: Array) -> Array:
        if x.size > _FEW:
            return jax.vmap(self.hvp, (None, 0))(x, jnp.eye(x.size, dtype=x.dtype))
        rows, terms = self.rows(x), self.terms(x)
        bends = self._nans_dropped(second_order(lambda: self._forward(self.rows, x)))
        matrix = matmul(rows * terms.curvatures[None, :], rows.T)
        matrix += jnp.sum(bends * terms.slopes[None, None, :], axis=2)
        return matrix / 2 + matrix.T / 2

    def second_along(self, x: Array, v: Array) -> Array:
        """The residuals' second derivative along v."""

        def along(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda x: jax.jvp(function, (x,), (v,))[1]

        return without_nans(along(along(self.residuals))(x))

    def bend(self, x: Array, v: Array) -> Array:
        """Jᵀ times `second_along`, with the weights, if JAX has one."""

        def pulled() -> Array:
            u = self.second_along(x, v) * self.terms(x).weights ** 2
            if self.is_wide and self.mode != "supplied" and not self.program.iterates:
                return self._nans_dropped(self._pulled(self.residuals, x)(u))
            return times(self.rows(x), u)

        zero = jnp.zeros_like(x)
        return zero if self.program.reverse_only else _either(pulled, lambda: zero)

    def model_product(self, x: Array, v: Array) -> Array:
        """JᵀJv, with the weights."""
        if self.mode == "supplied":
            rows = self.rows(x)
            return times(rows, self.terms(x).weights ** 2 * combine(v, rows))
        residuals, pull = jax.vjp(self.residuals, x)
        push = jax.linear_transpose(lambda u: pull(u)[0], residuals)
        image = self._nans_dropped(self._linear(lambda v: push(v)[0], v, forward=True))
        weighted = self.terms(x).weights ** 2 * image
        return self._nans_dropped(self._linear(lambda u: pull(u)[0], weighted, forward=False))
