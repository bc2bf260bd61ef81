"""A function of the flat parameters that JAX has traced, with its Jacobian."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.context import vary
from conic_jax._core.internals import varying
from conic_jax._core.trees import extract, record, static
from conic_jax._numpy.direct import Direct
from conic_jax._problem.tracing import placed_once
from conic_jax._trace.columns import Columns
from conic_jax._trace.indeterminate import skipping_nan_products, without_nans
from conic_jax._trace.integers import without_wrapping
from conic_jax._trace.program import Program, program_of
from conic_jax._trace.simplifying import simplified

T = TypeVar("T")


class Residuals(Protocol):
    """The user's function in one form, as a pytree. `rest` is all that it takes besides x."""

    @property
    def direct(self) -> Direct | None:
        """The function, if it is to be called as it is."""

    def values(self, x: Numbers, rest: PyTree) -> tuple[Numbers, PyTree]:
        """One real vector, and any second output."""

    def jacobian(self, x: Numbers, rest: PyTree, size: int) -> Numbers:
        """The user's own for so many values, or None."""


def in_any_mode(first: Callable[[], T], second: Callable[[], T]) -> T:
    """Try one mode of autodiff and then the other, since some functions have only one."""
    try:
        return first()
    except (TypeError, ValueError, NotImplementedError):
        return second()


@record
class Traced:
    """A traced function. Its program gives the values, any Jacobian of the user's, and any aux.

    Attributes:
        eps: The rounding unit of the values.
        varying: Under `shard_map`, the axes along which x must differ.
        axes: If it is pointwise and padded, the axis over the points of each of its `arrays`.
        point: The program for one point, unless the points share too much work.
    """

    captured: list[Array]
    inputs: list[Numbers]
    program: Program = static()
    outputs: PyTreeDef = static()
    eps: float = static()
    varying: frozenset[str] = static()
    axes: tuple[int | None, ...] | None = static()
    point: Program | None = static()

    @property
    def arrays(self) -> list[Array]:
        return [*self.captured, *self.inputs]

    def with_arrays(self, arrays: list[Array]) -> "Traced":
        first = len(self.captured)
        return dataclasses.replace(self, captured=arrays[:first], inputs=arrays[first:])

    @property
    def size(self) -> int:
        """The number of values that the program gives."""
        return self.program.jaxpr.outvars[0].aval.size

    @property
    def supplied(self) -> bool:
        """Whether the user gave the Jacobian."""
        return self.outputs.children()[1].num_leaves > 0

    @property
    def doubts_slopes(self) -> bool:
        return self.supplied or self.program.has_custom_derivatives

    @property
    def drops_nans(self) -> bool:
        """Whether a NaN in a derivative can be told to be a limit such as 0·∞, and so zero."""
        return not self.supplied and self.program.work < math.inf and not self.program.calls_host

    def _run(self, x: Array) -> tuple[Array, Array | None, PyTree]:
        return self.outputs.unflatten(self.program(self.captured, x, *self.inputs))

    def values(self, x: Array) -> Array:
        return self._run(x)[0]

    def aux(self, x: Array) -> PyTree:
        return self._run(x)[2]

    def linear(self, derivative: Callable[[Array], Array], seed: Array, forward: bool) -> Array:
        """A derivative along `seed`, in which a product such as 0·∞ counts as zero."""
        if not self.drops_nans:
            return derivative(seed)
        return without_nans(skipping_nan_products(derivative, seed, forward))

    def pushed(self, function: Callable[[Array], Array], x: Array, v: Array) -> Array:
        return self.linear(lambda v: jax.jvp(function, (x,), (v,))[1], v, forward=True)

    def pulled(self, function: Callable[[Array], Array], x: Array, u: Array) -> Array:
        pull = jax.vjp(function, x)[1]
        return self.linear(lambda u: pull(u)[0], u, forward=False)

    def _finite(self, rows: Array) -> Array:
        """Make infinite slopes zero, as that of √x at zero. The verdict's probes look at those."""
        return jnp.where(jnp.abs(rows) < jnp.inf if self.drops_nans else ~jnp.isinf(rows), rows, 0)

    def at_point(
        self, x: list[Array], arrays: list[Array], tidy: bool
    ) -> tuple[Array, list[Array]]:
        """One value and its row of J, by one reverse pass. The arrays lack their `axes`."""
        assert self.point is not None and self.axes is not None
        point, axes = self.point, self.axes
        own, rebuild = extract(arrays, [axis is not None for axis in axes])

        def plainly(x: list[Array], own: list[Array]) -> tuple[Array, list[Array]]:
            pairs = zip(rebuild(own), axes, strict=True)
            arrays = [v if axis is None else jnp.expand_dims(v, axis) for v, axis in pairs]
            operands = arrays[: point.x_at], jnp.stack(x), arrays[point.x_at :]
            if self.supplied:
                value, row = point(*operands[:2], *operands[2])
                return value[0], list(jnp.unstack(row[0]))
            columns = Columns(point.jaxpr, point.captures)
            return columns.gradient(columns.pieces(*operands))

        return simplified(plainly, x, own) if tidy else plainly(x, own)

    def linearised(self, x: Array, tidy: bool = False) -> tuple[Array, Array, None]:
        """The values and Jᵀ. If asked, the arithmetic is made `tidy` for a loop that repeats it."""
        if self.point is not None:
            each = jax.vmap(
                functools.partial(self.at_point, list(jnp.unstack(x)), tidy=tidy),
                (list(self.axes or ()),),
                axis_size=self.size,
            )
            values, rows = each(self.arrays)
            return values, self._finite(jnp.stack(rows)), None
        values, jacobian, _ = self._run(x)

        def forward() -> Array:
            basis = jnp.eye(x.size, dtype=x.dtype) + jnp.zeros_like(x)[None, :]
            return jax.vmap(functools.partial(self.pushed, self.values, x))(basis)

        def reverse() -> Array:
            basis = jnp.eye(self.size, dtype=x.dtype) + jnp.zeros_like(values)[None, :]
            return jax.vmap(functools.partial(self.pulled, self.values, x))(basis).T

        if jacobian is not None:
            return values, self._finite(jacobian.T), None
        modes = (reverse, forward) if self.size < x.size else (forward, reverse)
        return values, self._finite(in_any_mode(*modes)), None

    def in_lanes(self, x: Array, own: list[bool], points: int) -> tuple[Array, Array]:
        """The values and Jᵀ at so many points, for lanes. `own` marks the arrays that have them."""
        at_point = functools.partial(self.at_point, tidy=True)
        of_lanes = jax.vmap(at_point, (0, [-1 if flag else None for flag in own]))
        each = jax.vmap(of_lanes, (None, list(self.axes or ())), axis_size=points)
        values, rows = each(list(jnp.unstack(x)), self.arrays)
        return values, jnp.stack(list(map(self._finite, rows)))


def trace(function: Residuals, x: Array, rest: PyTree, eps: float) -> Traced:
    """Trace a function of the flat x, whose coarsest parameter rounds to `eps`."""
    inputs, with_inputs = extract(rest)
    precision = [eps]

    def outputs(x: Array, *inputs: Array) -> tuple[Array, Array | None, PyTree]:
        values, aux = function.values(x, with_inputs(inputs))
        precision.append(float(jnp.finfo(values.dtype).eps))
        jacobian = function.jacobian(x, with_inputs(inputs), values.size)
        return values.astype(x.dtype), None if jacobian is None else jacobian.astype(x.dtype), aux

    closed, shapes = jax.make_jaxpr(outputs, return_shape=True)(x, *inputs)
    if more := varying(closed.out_avals[0]) - varying(x):
        # Under shard_map, each shard has its own problem and so needs its own x.
        return trace(function, vary(x, more), rest, eps)
    closed = without_wrapping(closed)
    program = program_of(closed)
    return Traced(
        captured=list(map(placed_once, closed.consts)),
        inputs=[],
        program=program,
        outputs=jax.tree.structure(shapes),
        eps=max(*precision, program.eps),
        varying=varying(x),
        axes=None,
        point=None,
    )
