"""Entries of xdata that cannot be used: which of them the model reads, and whose points they are.

The model is asked by changing its inputs, since that works however it is written or called.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import EitherArray, Numbers, PyTree, XData
from conic_jax._core.libraries import library
from conic_jax._core.trees import extract, is_array, is_concrete
from conic_jax._inputs.arrays import known
from conic_jax._numpy.direct import as_numpy_expects, widened
from conic_jax._trace.cache import compiled_program
from conic_jax._trace.point_axes import resized
from conic_jax._trace.pointwise import prove
from conic_jax._trace.program import Program, traced_program

from .model import FitModel

# Of an array with more flawed columns than this, the model is taken to read all.
_MOST_ASKED = 16
# With these in place of an entry, a model that reads it changes, also if it only compares it.
_EXTREMES = np.nan, 1e30, -1e30
_ROUNDINGS = 64


def _largest(values: Numbers) -> Array:
    sizes = jnp.where(jnp.isfinite(values), abs(values), 0)
    return sizes.max(axis=-1, keepdims=True) if values.ndim else sizes


class ModelValues:
    """The model's values at fixed parameters, for the arrays of xdata. `own` marks those by row."""

    def __init__(self, model: FitModel, p: EitherArray, x: XData, own: list[bool]) -> None:
        self.leaves, treedef = jax.tree.flatten(x)
        self.own, self._direct = own, model.direct is not None
        self._places = [i for i, leaf in enumerate(self.leaves) if is_array(leaf)]

        def one(*arrays: Numbers) -> Numbers:
            leaves = dict(enumerate(self.leaves)) | dict(zip(self._places, arrays, strict=True))
            return model(
                jax.tree.unflatten(treedef, leaves.values()),
                widened(p) if self._direct else jnp.asarray(p),
            )

        def row_by_row(*arrays: Numbers) -> Numbers:
            pairs = list(zip(arrays, axes, strict=True))
            rows = range(next((len(v) for v, axis in pairs if axis == 0), 1))
            with as_numpy_expects():
                found = [
                    one(*(widened(v[k] if axis == 0 else v) for v, axis in pairs)) for k in rows
                ]
            return np.stack(found) if any(own) else found[0]

        axes = tuple(0 if own[i] else None for i in self._places)
        self._function = row_by_row if self._direct else jax.vmap(one, axes) if any(own) else one

    @functools.cached_property
    def _compiled(self) -> Callable[[list[EitherArray]], Array]:
        if self._direct:
            return lambda arrays: self._function(*arrays)
        program, captured = traced_program(self._function, *(self.leaves[i] for i in self._places))
        return lambda arrays: compiled_program(program)(captured, *arrays)[0]

    def __call__(self, leaves: list[PyTree]) -> EitherArray:
        values = self._compiled(
            [
                jax.lax.stop_gradient(leaves[i]) if isinstance(leaves[i], Array) else leaves[i]
                for i in self._places
            ]
        )
        return values if isinstance(values, jax.core.Tracer) else np.asarray(values)

    def changed(self, leaves: list[PyTree], flags: dict[int, EitherArray]) -> EitherArray:
        """Which values depend on the flagged entries of these leaves."""
        base: Numbers = self(leaves)
        found: EitherArray = np.zeros(base.shape, bool)
        # Inside a program each evaluation is fused in its own way, and so rounds differently.
        slack = 0 if is_concrete(base) else _ROUNDINGS * jnp.finfo(base.dtype).eps * _largest(base)
        for extreme in _EXTREMES:
            other = list(leaves)
            for i, flag in flags.items():
                xp = library(flag, leaves[i])
                number = (
                    extreme if leaves[i].dtype.kind == "f" else int(np.nan_to_num(np.sign(extreme)))
                )
                other[i] = xp.where(flag, number, leaves[i]).astype(leaves[i].dtype)
            values = self(other)
            # On the host, a vast number that overflows at one point spoils them all.
            shows = (values == values) | (base == base) if np.isnan(extreme) else values == values
            with np.errstate(all="ignore"):
                found = found | ((values != base) & ~(abs(values - base) <= slack) & shows)
        return found


class _Array(NamedTuple):
    """An array of xdata. Its axes `over` the points may be none, and the others count columns."""

    place: int
    flawed: EitherArray
    over: tuple[int, ...]
    across: tuple[int, ...]

    def columns(self) -> list[np.ndarray]:
        """A mask for each column that may have a flaw."""
        shape = [size if axis in self.across else 1 for axis, size in enumerate(self.flawed.shape)]
        others = tuple(set(range(self.flawed.ndim)) - set(self.across))
        some = self.flawed.any(axis=others).ravel()
        chosen = range(some.size) if isinstance(some, jax.core.Tracer) else np.flatnonzero(some)
        if len(chosen) > _MOST_ASKED:
            return [np.ones(shape, bool)]
        return [np.arange(some.size).reshape(shape) == j for j in chosen]


def _placed(
    place: int, flawed: EitherArray, own: bool, curve: tuple[int, ...], leading: bool
) -> _Array:
    """Find an array's axes over the points: its last, as in SciPy, or its first if `leading`."""
    axes = tuple(range(own, flawed.ndim))
    options = [axes[len(axes) - k :] for k in range(min(len(curve), len(axes)), 0, -1)]
    options.insert(0 if leading else len(options), axes[: len(curve)])
    shapes = ((v, tuple(flawed.shape[axis] for axis in v)) for v in options)
    over = next((v for v, shape in shapes if v and shape == curve[-len(v) :]), ())
    return _Array(place, flawed, over, tuple(axis for axis in axes if over and axis not in over))


def _filled(leaf: EitherArray, flawed: EitherArray, over: tuple[int, ...]) -> EitherArray:
    """Give each flaw the value of another point, at which the model is sure to be defined."""
    xp = library(leaf, flawed)
    other = xp.where(flawed, -np.inf, leaf).max(axis=over or None, keepdims=True)
    return xp.where(flawed, xp.where(other > -np.inf, other, 1), leaf).astype(leaf.dtype)


class Flaws(NamedTuple):
    """The `leaves` of xdata with their flaws filled, and by leaf those that the model `reads`."""

    leaves: list[PyTree]
    reads: dict[int, EitherArray]
    arrays: list[_Array]

    @classmethod
    def of(
        cls,
        model_values: ModelValues,
        flawed: dict[int, EitherArray],
        curve: tuple[int, ...],
        leading: bool,
    ) -> "Flaws":
        arrays = [
            _placed(i, flags, model_values.own[i], curve, leading) for i, flags in flawed.items()
        ]
        leaves, reads = list(model_values.leaves), {}
        for array in arrays:
            leaves[array.place] = _filled(leaves[array.place], array.flawed, array.over)
        for array in arrays:
            read: EitherArray = np.zeros((1,) * array.flawed.ndim, bool)
            for column in array.columns():
                whole = np.broadcast_to(column, array.flawed.shape)
                read = read | (column & model_values.changed(leaves, {array.place: whole}).any())
            reads[array.place] = array.flawed & read
        return cls(leaves, reads, arrays)

    def points(self, model_values: ModelValues, shape: tuple[int, ...]) -> EitherArray:
        """Where in ydata the flaws lie that are read."""
        gaps: EitherArray = np.zeros(shape, bool)
        for place, _, over, across in self.arrays:
            if over:
                own = self.reads[place].any(axis=across)
                lead = own.shape[: model_values.own[place]]
                ones = (1,) * (len(shape) - len(lead) - len(over))
                gaps = gaps | own.reshape(*lead, *ones, *own.shape[len(lead) :])
        return gaps

    def spread(self, model_values: ModelValues, gaps: EitherArray, y: EitherArray) -> EitherArray:
        """The points that have a y and no flaw of their own, yet depend on one."""
        if not any(isinstance(v, jax.core.Tracer) or known(v) for v in self.reads.values()):
            return np.zeros(y.shape, bool)
        changed = model_values.changed(self.leaves, self.reads)
        if any(model_values.own):
            changed = changed.reshape(len(y), *(1,) * (y.ndim - changed.ndim), *changed.shape[1:])
        return library(changed).broadcast_to(changed, y.shape) & ~gaps & (y == y)


def pointwise_form(model: FitModel, p: EitherArray, x: XData) -> Program | None:
    """The model's program for two points, if it can be proved to take each point by itself."""
    arrays, with_arrays = extract(x)
    program, _ = traced_program(
        lambda p, *arrays: model(with_arrays(arrays), p).ravel(), p, *arrays
    )
    if (proof := prove(program.jaxpr, [(0,)])) is None or proof.axes[program.x_at] != ():
        return None
    pairs = zip(program.operands, proof.axes, strict=True)
    kinds = [
        v.aval.update(shape=() if k is None else resized(v.aval.shape, k, 2)) for v, k in pairs
    ]
    if any(proof.axes[: program.x_at]):  # It holds an array over the points that is not in x.
        return None
    return traced_program(lambda *operands: proof(operands, 2), *kinds)[0]


def without_nans(x: XData) -> XData:
    """One curve's xdata as an example, which plain Python can take."""

    def filled(leaf: Any) -> object:
        real = isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f"
        return _filled(leaf, flawed, ()) if real and (flawed := ~np.isfinite(leaf)).any() else leaf

    return jax.tree.map(filled, x)
