"""Running a search for many members: in one Mosaic GPU kernel, or side by side in XLA."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import PyTree
from conic_jax._core.control import while_loop
from conic_jax._core.either import choose
from conic_jax._core.internals import HAS_KERNEL_LAYOUTS, kernel_interpreter
from conic_jax._core.trees import extract
from conic_jax._linalg.vectors import count

from .entries import Complex, Stored, Unsupported
from .moves import filled
from .replay import Replay

# The members of a block of threads, which wait for each other.
BLOCK = 128
# An impatient search gives up on this fraction of a block, so that the others need not wait.
_GIVEN_UP = 1 / 8
# A member's inputs may have so many numbers in all.
_MOST_INPUTS = 2**13
# Mosaic GPU serves Ampere and later.
_LEAST_CAPABILITY = 8.0


class Search(NamedTuple):
    """One member's loop. `data` is all that it reads, and `state` is what it carries."""

    begin: Callable[[PyTree], PyTree]
    going: Callable[[PyTree], Array]
    advance: Callable[[PyTree, PyTree], PyTree]
    finish: Callable[[PyTree, PyTree], PyTree]


# From the data, the lanes that have a member, and whether to wait for all: to what each one's
# search gave. The arrays of the data that differ by member, and the results, have the lanes first.
Launch = Callable[[PyTree, Array, Array], PyTree]


def in_xla(search: Search, mapped: tuple[bool, ...]) -> Launch:
    """Run the search in XLA's lanes. `mapped` marks the leaves that differ by member."""

    def launch(data: PyTree, live: Array, patient: Array) -> PyTree:
        columns, with_columns = extract(data, mapped)
        enough = jnp.where(patient, 0, int(live.size * _GIVEN_UP**2))

        def advance(columns: list[Array], live: Array, state: PyTree) -> PyTree:
            return choose(live, search.advance(with_columns(columns), state), state)

        def going(states: PyTree) -> Array:
            return live & jax.vmap(search.going, -1)(states)

        # With the lanes last, neighbouring threads read neighbouring numbers.
        columns = [jnp.moveaxis(v, 0, -1) for v in columns]
        states = while_loop(
            lambda states: count(going(states)) > enough,
            lambda states: jax.vmap(advance, -1, -1)(columns, going(states), states),
            jax.vmap(lambda v: search.begin(with_columns(v)), -1, -1)(columns),
        )
        return jax.vmap(lambda v, state: search.finish(with_columns(v), state), -1)(columns, states)

    return launch


class _SearchJaxprs(NamedTuple):
    """The jaxprs of a `Search`, and the form of its result."""

    begin: Any
    going: Any
    advance: Any
    finish: Any
    result: PyTree

    @classmethod
    def of(cls, search: Search, data: PyTree) -> "_SearchJaxprs":
        begin, state = jax.make_jaxpr(search.begin, return_shape=True)(data)
        finish, result = jax.make_jaxpr(search.finish, return_shape=True)(data, state)
        advance = jax.make_jaxpr(search.advance)(data, state)
        return cls(begin, jax.make_jaxpr(search.going)(state), advance, finish, result)

    def replayed(
        self, replay: Replay, data: list[np.ndarray], live: Array, enough: Array
    ) -> list[Array]:
        def going(replay: Replay, state: list[np.ndarray]) -> Array:
            return replay.operation("and", live, replay.run(self.going, state)[0].item())

        def advance(replay: Replay, state: list[np.ndarray]) -> list[np.ndarray]:
            return replay.run(self.advance, [*data, *state])

        start = replay.run(self.begin, data)
        end = replay.repeated(going, advance, start, self.begin.out_avals, enough)
        return replay.packed(replay.run(self.finish, [*data, *end]))


def _storable(dtype: Any) -> np.dtype:
    if not isinstance(dtype, np.dtype) or dtype.kind == "c" or 1 < dtype.itemsize < 4:
        raise Unsupported(f"It cannot store {dtype}.")
    return np.dtype(np.int32) if dtype.itemsize == 1 else dtype


def _kernel(
    traced: _SearchJaxprs, mapped: tuple[bool, ...], width: int, interpreted: bool
) -> Callable:
    """Build the kernel, which takes the live lanes, how many may be given up, and the data."""
    from jax.experimental import pallas
    from jax.experimental.pallas import mosaic_gpu

    layout = mosaic_gpu.Layout.WG_STRIDED((BLOCK,), 1)
    load: Callable[..., Array] = mosaic_gpu.load
    inputs, outputs = traced.begin.in_avals, traced.finish.out_avals

    def spread(number: Any) -> Array:
        """A loop's carry must keep its layout, and that of a constant is another."""
        if number.dtype == bool:
            return spread(number.astype(np.int32)) > 0
        vector = jnp.full(BLOCK, number)
        return mosaic_gpu.layout_cast(vector, layout) if HAS_KERNEL_LAYOUTS else vector

    def body(live: Any, enough: Any, *refs: Any) -> None:
        mine, replay = pallas.ds(lax.axis_index("block") * BLOCK, BLOCK), Replay(spread)

        def read(ref: Any, own: bool, dtype: np.dtype, place: Any) -> Array:
            if not own:
                found = spread(ref[place])
            elif not HAS_KERNEL_LAYOUTS:
                found = ref[place, mine]
            else:
                found = load(ref.at[place, mine], layout=layout, optimized=False)
            return found > 0 if dtype.kind == "b" else found

        def entries(ref: Any, own: bool, kind: Any) -> np.ndarray:
            reader = functools.partial(read, ref, own, kind.dtype)
            if kind.dtype.kind == "c":
                pairs = (Complex(reader(2 * k), reader(2 * k + 1)) for k in range(kind.size))
                return filled(kind.shape, pairs)
            return filled(kind.shape, (Stored(reader, k) for k in range(kind.size)))

        data = list(map(entries, refs, mapped, inputs))
        found = iter(traced.replayed(replay, data, read(live, True, np.dtype(bool), 0), enough[0]))
        for ref in refs[len(inputs) :]:
            for k in range(ref.shape[0]):
                ref[k, mine] = next(found)

    # Lane semantics lower ten times as quickly as the default.
    semantics = mosaic_gpu.LoweringSemantics.Lane
    return mosaic_gpu.kernel(
        body,
        out_type=[jax.ShapeDtypeStruct((v.size, width), _storable(v.dtype)) for v in outputs],
        grid=(width // BLOCK,),
        grid_names=("block",),
        compiler_params=mosaic_gpu.CompilerParams(
            lowering_semantics=semantics, reduction_scratch_bytes=2048
        ),
        interpret=kernel_interpreter() if interpreted else None,
    )


def _is_served() -> bool:
    """Whether the GPU is recent enough. A program that is compiled without one assumes so."""
    return float(getattr(jax.devices()[0], "compute_capability", np.inf)) >= _LEAST_CAPABILITY


def in_kernel(
    search: Search, mapped: tuple[bool, ...], data: PyTree, width: int, interpreted: bool
) -> Launch:
    """Run the search in one kernel, of a multiple of `BLOCK` lanes. Raises if none can be made."""
    leaves, treedef = jax.tree.flatten(data)
    pairs = zip(map(jax.typeof, leaves), mapped, strict=True)
    kinds = [
        jax.ShapeDtypeStruct(v.shape[own:], v.dtype, weak_type=v.weak_type) for v, own in pairs
    ]
    if sum(math.prod(v.shape) for v in kinds) > _MOST_INPUTS or not _is_served():
        raise Unsupported("The inputs are too large, or the GPU is too old.")
    traced = _SearchJaxprs.of(search, jax.tree.unflatten(treedef, kinds))

    def operands(data: PyTree, live: Array, patient: Array) -> list[Array]:
        enough = jnp.where(patient, 0, int(BLOCK * _GIVEN_UP)).astype(np.int32)
        arrays = map(jnp.asarray, (live, enough, *jax.tree.leaves(data)))
        real = (jnp.stack([v.real, v.imag], -1) if v.dtype.kind == "c" else v for v in arrays)
        pairs = zip(real, (True, False, *mapped), strict=True)
        flat = (v.reshape(width, -1).T if own else v.ravel() for v, own in pairs)
        return [v.astype(_storable(v.dtype)) for v in flat]

    kernel: Any = jax.jit(_kernel(traced, mapped, width, interpreted))
    pairs = zip(kinds, mapped, strict=True)
    blank = [jax.ShapeDtypeStruct((width,) * own + v.shape, v.dtype) for v, own in pairs]
    flags = jax.ShapeDtypeStruct((width,), bool), jax.ShapeDtypeStruct((), bool)
    shapes = jax.eval_shape(operands, blank, *flags)
    # It is traced and lowered here and now, where a failure can still be caught.
    if interpreted:
        kernel.eval_shape(*shapes)
    else:
        kernel = jax.export.export(kernel, platforms=["cuda"])(*shapes).call

    def launch(data: PyTree, live: Array, patient: Array) -> PyTree:
        pairs = zip(kernel(*operands(data, live, patient)), traced.finish.out_avals, strict=True)
        found = [v.T.reshape(width, *kind.shape).astype(kind.dtype) for v, kind in pairs]
        return jax.tree.unflatten(jax.tree.structure(traced.result), found)

    return launch
