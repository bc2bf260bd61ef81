"""A pointwise sum of terms on padded data, whole or a block of points at a time.

Its programs know only the padded size, so that all the lengths which pad alike compile once. The
padding repeats the last point. It is therefore finite wherever the data are, and a mask removes it.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from .._numerics.aliases import EitherArray, PyTree
from .._numerics.factoring import joined_factor
from .._numerics.host import aligned_empty, committed_device
from .._numerics.trees import record, static
from .objective import Point
from .point_axes import Axes, resized, shape_of
from .pointwise import Pointwise, prove
from .program import Program
from .squares import LARGEST_FACTORED, SumOfTerms, Terms

T = TypeVar("T")
# A pass over one point repeats what the points share. It may cost this many times a point's share.
_MOST_REPEATED = 8


@record
class PaddedTerms(SumOfTerms):
    """The first of `captured` is the true number of points, and `point` is the program for one.

    `axes` has, for each of the other captured arrays and then each input, its axis over the points
    or None. `point` is None if the points share too much work to be taken one by one.
    """

    point: Program | None = static()
    axes: tuple[int | None, ...] = static()

    @property
    def count(self) -> Array:
        return self.captured[0]

    @property
    def arrays(self) -> list[Array]:
        """Those that `axes` describes."""
        return [*self.captured[1:], *self.inputs]

    def split(self, arrays: list[T]) -> tuple[list[T], list[T]]:
        """Such a list, as the captured arrays and the inputs of `point`."""
        first = len(self.captured) - 1
        return arrays[:first], arrays[first:]

    @property
    def has_jacobian(self) -> bool:
        return self.variables <= LARGEST_FACTORED


def cut(arrays: list[Array], axes: Sequence[int | None], first: Array, size: int) -> list[Array]:
    """The arrays at `size` points, from the `first` on."""

    def part(v: Array, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(v, first, size, axis, allow_negative_indices=False)

    return [v if axis is None else part(v, axis) for v, axis in zip(arrays, axes, strict=True)]


@record
class BlockedTerms(PaddedTerms):
    """Its program takes one of `blocks` equal parts of the points, and J is never held whole."""

    blocks: int = static()

    @property
    def size(self) -> int:
        return self.blocks * super().size

    @property
    def work(self) -> float:
        return self.blocks * self.program.work

    def _block(self, index: Array) -> PaddedTerms:
        size = super().size
        captured, inputs = self.split(cut(self.arrays, self.axes, index * size, size))
        whole = PaddedTerms(**{v.name: getattr(self, v.name) for v in fields(PaddedTerms)})
        return replace(whole, captured=[self.count - index * size, *captured], inputs=inputs)

    def _scan(
        self, function: Callable[[PaddedTerms], T], start: Callable, step: Callable
    ) -> tuple[PyTree, PyTree]:
        # Reverse mode evaluates each block again, and so keeps none of them.
        part = jax.checkpoint(lambda index: function(self._block(index)), prevent_cse=False)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, jnp.int32(0)))
        indices = lax.iota(jnp.int32, self.blocks)
        return lax.scan(lambda carry, index: step(carry, part(index)), start(zeros), indices)

    def fold(self, function: Callable[[Any], T], join: Callable[[T, T], T]) -> T:
        return self._scan(function, lambda zeros: zeros, lambda a, b: (join(a, b), None))[0]

    def total(self, function: Callable[[Any], T]) -> T:
        def step(sums: tuple[T, T], part: T) -> tuple[tuple[T, T], None]:
            return _add(sums, part), None

        return self._scan(function, lambda zeros: (zeros, zeros), step)[0][0]

    def _joined(self, function: Callable[[PaddedTerms], T]) -> T:
        """Arrays whose first axis is over the points, for all of them."""
        parts = self._scan(function, lambda _: None, lambda _, part: (None, part))[1]
        return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), parts)

    def __call__(self, x: Array) -> Point:
        def step(carry: tuple[PyTree, Array | None], block: Point) -> tuple[PyTree, None]:
            factor = None if carry[1] is None else joined_factor(carry[1], block.factor)
            return (_add(carry[0], (block.f, block.g)), factor), None

        def start(zeros: Point) -> tuple[PyTree, Array | None]:
            return ((zeros.f, zeros.g),) * 2, zeros.factor

        ((f, g), _), factor = self._scan(lambda block: block(x), start, step)[0]
        return Point(x, f, g, self.aux(x), factor)

    def aux(self, x: Array) -> PyTree:
        return self._block(jnp.int32(0)).aux(x)

    def terms(self, x: Array) -> Terms:
        return self._joined(lambda block: block.terms(x))

    def rows(self, x: Array) -> Array:
        return self._joined(lambda block: block.rows(x).T).T

    def value(self, x: Array) -> Array:
        return self.total(lambda block: block.value(x))

    def gradient(self, x: Array) -> Array:
        return self.total(lambda block: block.gradient(x))

    def hvp(self, x: Array, v: Array) -> Array:
        return self.total(lambda block: block.hvp(x, v))

    def hessian(self, x: Array) -> Array:
        return self.total(lambda block: block.hessian(x))

    def bend(self, x: Array, v: Array) -> Array:
        return self.total(lambda block: block.bend(x, v))

    def model_product(self, x: Array, v: Array) -> Array:
        return self.total(lambda block: block.model_product(x, v))


def _add(sums: tuple[T, T], part: T) -> tuple[T, T]:
    """Kahan's summation, on sums and what they have lost. Hundreds of blocks would blur float32."""

    def lost(old: Array, new: Array, term: Array) -> Array:
        return lax.stop_gradient(jnp.where(jnp.isfinite(new), term - (new - old), 0))

    terms = jax.tree.map(jnp.add, part, sums[1])
    new = jax.tree.map(jnp.add, sums[0], terms)
    return new, jax.tree.map(lost, sums[0], new, terms)


class Padding(NamedTuple):
    """The way from a pointwise objective on `points` points to one on `size` of them."""

    proof: Pointwise
    points: int
    size: int
    block: Program
    point: Program | None

    def padded(self, index: int, array: EitherArray) -> Any:
        """The array for this operand of the proof. It may have an axis over members in front."""
        jaxpr, axes = self.proof.jaxpr, self.proof.axes[index]
        shape = shape_of((*jaxpr.constvars, *jaxpr.invars)[index])
        lead = np.shape(array)[: np.ndim(array) - len(shape)]
        if axes is None:  # What is not read must not make two programs differ.
            return np.zeros(lead, bool)
        if not axes or (len(axes) == 1 and self.size == self.points):
            return array
        flat, axis = lead + resized(shape, axes, self.points), len(lead) + axes[0]
        if isinstance(array, jax.core.Tracer):
            widths = [(0, (self.size - self.points) * (i == axis)) for i in range(len(flat))]
            return jnp.pad(array.reshape(flat), widths, "edge")
        real, before = np.asarray(array).reshape(flat), (slice(None),) * axis
        dtype = jax.dtypes.canonicalize_dtype(real.dtype)
        longer = aligned_empty(lead + resized(shape, axes, self.size), dtype)
        longer[*before, : self.points], longer[*before, self.points :] = real, real[*before, -1:]
        device = committed_device(array)
        return longer if device is None else jax.device_put(longer, device)

    def objective(self, whole: SumOfTerms) -> PaddedTerms:
        first = len(whole.captured)
        captured = [np.int32(self.points), *map(self.padded, range(first), whole.captured)]
        axes = [axes[0] if axes else None for axes in self.proof.axes]
        del axes[first]  # That of x.
        same = whole.outputs, whole.mode, whole.eps, whole.varying
        padded: Any = captured, [], self.block, *same, self.point, tuple(axes)
        blocks = self.size // self.block.jaxpr.outvars[whole.residuals_at].aval.size
        return PaddedTerms(*padded) if blocks == 1 else BlockedTerms(*(*padded, blocks))


def padding(objective: SumOfTerms, size: int, block: int) -> Padding | None:
    """The padding to `size` points in blocks of `block`, if the objective is pointwise."""
    return _padding(objective.program, objective.outputs, objective.size, size, block)


@functools.lru_cache(256)
def _padding(
    program: Program, outputs: PyTreeDef, points: int, size: int, block: int
) -> Padding | None:
    jaxpr = program.jaxpr
    aux = outputs.unflatten(jaxpr.outvars)[1][0]
    if points < 2 or jax.tree.leaves(aux):
        return None
    proof = prove(jaxpr, [None, *[(0,)] * (len(jaxpr.outvars) - 1)])
    if proof is None or proof.axes[program.x_at] != ():
        return None
    point, many = (_resized(proof, outputs, program.x_at, k) for k in (1, block))
    if many.jaxpr.constvars:  # A jitted function inside holds arrays of its own.
        return None
    cheap = point.work * points <= _MOST_REPEATED * program.work < np.inf
    return Padding(proof, points, size, many, point if cheap else None)


def _resized(proof: Pointwise, outputs: PyTreeDef, x_at: int, size: int) -> Program:
    """The program for so many points. For more than one, it first captures how many are real."""
    jaxpr, counted = proof.jaxpr, size > 1

    def function(*operands: Array) -> list[Array]:
        _, (aux, terms) = outputs.unflatten(proof(operands[counted:], size))
        terms = _masked(terms, operands[0]) if counted else terms
        return jax.tree.leaves((terms.value, (aux, terms)))

    def kind(var: Any, axes: Axes | None) -> object:
        if axes is None:
            return jax.ShapeDtypeStruct((), bool)
        return var.aval.update(shape=resized(var.aval.shape, axes, size))

    kinds = [*map(kind, (*jaxpr.constvars, *jaxpr.invars), proof.axes)]
    traced = jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((), np.int32)] * counted, *kinds)
    return Program(traced.jaxpr, counted + x_at)


def _masked(terms: Terms, count: Array) -> Terms:
    """The terms from `count` on vanish with their derivatives, so their weights may stay."""

    def mask(v: Array) -> Array:
        return jnp.where(lax.broadcasted_iota(jnp.int32, v.shape, 0) < count, v, 0)

    weights = {"curvatures": terms.curvatures, "weights": terms.weights}
    return replace(jax.tree.map(mask, terms), **weights)
