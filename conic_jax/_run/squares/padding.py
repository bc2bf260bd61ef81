"""A pointwise function on padded data, so that few programs serve all lengths.

The padding repeats the last point. It is therefore finite wherever the data are.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from conic_jax._core.aliases import EitherArray, Numbers
from conic_jax._core.libraries import aligned_empty, committed_device
from conic_jax._linalg.lanes import LARGEST_UNROLLED
from conic_jax._trace.point_axes import Axes, resized, shape_of
from conic_jax._trace.pointwise import Pointwise, prove
from conic_jax._trace.program import Program

from .traced import Traced

# The points that lanes take at a time. XLA unrolls so many, and then vectorises over the lanes.
TILE = 4
# The least size: one fit's time is mostly its call's, and a batch pays for its padding.
LEAST_FOR_ONE, LEAST_FOR_MANY = 256, 32
# The points of a block. On a CPU their part of J stays in the cache, though the library's products
# for many parameters gain by twice as many. An accelerator needs work to outweigh its launches.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 1024, 2**17
# A pass over one point repeats what the points share. It may cost this many times a point's share.
_MOST_REPEATED = 8


def block_size(parameters: int) -> int:
    on_cpu = _CPU_BLOCK * (2 if parameters > LARGEST_UNROLLED else 1)
    return on_cpu if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK


def padded_size(points: int, block: int, least: int | None) -> int:
    """The length to pad to: a power of two, or from eight blocks on one of four in an octave.

    A traced call has no `least`. It is compiled for its own shapes, and is padded only to tiles.
    """
    octave = 1 << (points - 1).bit_length()
    if least is not None:
        step = max(least, octave if octave <= 8 * block else octave // 8)
    else:
        step = block if points > 2 * block else TILE
    return -(-points // step) * step


def lengthened(array: EitherArray, axis: int, size: int, fill: float | None = None) -> Numbers:
    """Lengthen an axis to `size`. New entries are the `fill`, or repeat the last."""
    points, before = array.shape[axis], (slice(None),) * axis
    if points == size:
        return array
    if isinstance(array, jax.core.Tracer):
        widths = [(0, (size - points) * (i == axis)) for i in range(array.ndim)]
        return (
            jnp.pad(array, widths, "edge")
            if fill is None
            else jnp.pad(array, widths, constant_values=fill)
        )
    real = np.asarray(array)
    dtype = jax.dtypes.canonicalize_dtype(real.dtype)
    longer = aligned_empty(resized(real.shape, (axis,), size), dtype)
    longer[*before, :points] = real
    longer[*before, points:] = real[*before, -1:] if fill is None else fill
    device = committed_device(array)
    return longer if device is None else jax.device_put(longer, device)


class Padding(NamedTuple):
    """The way from a pointwise function on so many `points` to one on `size` of them."""

    proof: Pointwise
    points: int
    size: int
    block: Program
    point: Program | None

    def _padded(self, index: int, array: Any) -> Any:
        """The array for this operand of the proof. It may have an axis over members in front."""
        jaxpr, axes = self.proof.jaxpr, self.proof.axes[index]
        shape = shape_of((*jaxpr.constvars, *jaxpr.invars)[index])
        lead = np.shape(array)[: np.ndim(array) - len(shape)]
        if axes is None:  # What is not read must not make two programs differ.
            return np.zeros(lead, bool)
        if not axes:
            return array
        if len(axes) > 1:
            array = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
            array = array.reshape(lead + resized(shape, axes, self.points))
        return lengthened(array, len(lead) + axes[0], self.size)

    def inputs(self, inputs: list[Any]) -> list[Any]:
        return [self._padded(i, v) for i, v in enumerate(inputs, self.block.x_at + 1)]

    def function(self, whole: Traced) -> Traced:
        """The padded function, which takes one block of the points."""
        axes = [axes[0] if axes else None for axes in self.proof.axes]
        del axes[self.block.x_at]
        captured = [self._padded(i, v) for i, v in enumerate(whole.captured)]
        programs: dict[str, Any] = {"program": self.block, "point": self.point}
        return dataclasses.replace(whole, captured=captured, axes=tuple(axes), **programs)


def padding(function: Traced, size: int, block: int) -> Padding | None:
    """The padding to `size` points in blocks of `block`, if the function is pointwise."""
    has_aux = function.outputs.children()[2].num_leaves
    if function.varying or not function.program.is_local or function.size < 2 or has_aux:
        return None
    return _padding(function.program, function.size, size, block)


@functools.lru_cache(256)
def _padding(program: Program, points: int, size: int, block: int) -> Padding | None:
    proof = prove(program.jaxpr, [(0,)] * len(program.jaxpr.outvars))
    if proof is None or proof.axes[program.x_at] != ():
        return None
    point, many = (_resized(proof, program.x_at, k) for k in (1, block))
    cheap = point.work * points <= _MOST_REPEATED * program.work < math.inf
    return Padding(proof, points, size, many, point if cheap else None)


def _resized(proof: Pointwise, x_at: int, size: int) -> Program:
    def kind(var: Any, axes: Axes | None) -> object:
        if axes is None:
            return jax.ShapeDtypeStruct((), bool)
        return var.aval.update(shape=resized(var.aval.shape, axes, size))

    kinds = map(kind, (*proof.jaxpr.constvars, *proof.jaxpr.invars), proof.axes)
    run, operands = lambda *operands: proof(operands, size), list(kinds)
    jaxpr = jax.make_jaxpr(run)(*operands).jaxpr
    if jaxpr.constvars:  # A jitted function inside held arrays of its own, and must do so again.
        jaxpr = jax.make_jaxpr(jax.jit(run))(*operands).jaxpr
    return Program(jaxpr, x_at)
