"""Between parameters as users hold them and the one real vector that the solver moves."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from conic_jax._core import flat
from conic_jax._core.aliases import EitherArray, PyTree
from conic_jax._core.context import setting
from conic_jax._core.flat import Slot
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_array, record, static
from conic_jax._linalg.vectors import replicate

R = TypeVar("R")

# For these a call skips the slower tests of a dtype.
_USUAL = (np.dtype(np.float64), np.dtype(np.float32))


def is_number(leaf: object) -> bool:
    """Whether this is a Python or NumPy number, other than a boolean."""
    return isinstance(leaf, int | float | complex | np.number) and not isinstance(leaf, bool)


def list_to_array(tree: PyTree) -> PyTree:
    """Read a plain list of numbers, nested or not, as one array, as SciPy does."""

    def numeric(item: object) -> bool:
        return is_number(item) or (type(item) is list and bool(item) and all(map(numeric, item)))

    if type(tree) is list and numeric(tree):
        try:
            return np.asarray(tree)
        except ValueError:  # Ragged, so a pytree.
            return tree
    return tree


def _is_module(node: object) -> bool:
    return any(cls.__module__.startswith("equinox.") for cls in type(node).__mro__)


class _Fixed:
    """Marks an array leaf that the solver carries along unchanged."""


@record
class Layout:
    """Where each leaf of x0 sits in the flat vector. Each role is a slot, `_Fixed` or a value."""

    fixed: tuple[Array, ...]
    treedef: PyTreeDef = static()
    roles: tuple[object, ...] = static()

    @functools.cached_property
    def _slots(self) -> list[Slot]:
        return [role for role in self.roles if isinstance(role, Slot)]

    @property
    def slots(self) -> list[Slot]:
        """The slots, narrowed as JAX narrows a float64 result that enters `jit` with x64 off."""
        if setting("enable_x64"):
            return self._slots
        return [Slot(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in self._slots]

    @functools.cached_property
    def size(self) -> int:
        return sum(slot.size for slot in self.slots)

    @property
    def dtype(self) -> np.dtype:
        """The solver's dtype: the widest among the leaves, and at least float32."""
        wide = any(slot.dtype in (np.float64, np.complex128) for slot in self.slots)
        return np.dtype(np.float64 if wide else np.float32)

    @functools.cached_property
    def is_flat(self) -> bool:
        """Whether the one leaf that moves is the flat vector itself."""
        return self.slots == [Slot((self.size,), self.dtype)]

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest leaf."""
        return max(float(jnp.finfo(slot.dtype).eps) for slot in self.slots)

    def resolution(self) -> Array:
        """The rounding unit of each variable: a scalar where they all agree."""
        units = [float(jnp.finfo(slot.dtype).eps) for slot in self.slots]
        if len(set(units)) == 1:
            return jnp.asarray(units[0], self.dtype)
        pairs = zip(self.slots, units, strict=True)
        return jnp.concatenate([jnp.full(slot.size, eps, self.dtype) for slot, eps in pairs])

    def moving(self, leaves: Sequence[R]) -> list[R]:
        """Out of one item for each leaf, those of the leaves that the solver moves."""
        pairs = zip(leaves, self.roles, strict=True)
        return [leaf for leaf, role in pairs if isinstance(role, Slot)]

    def carried(self, leaves: Sequence[R]) -> list[R]:
        """Likewise, those of the arrays that it carries along."""
        return [leaf for leaf, role in zip(leaves, self.roles, strict=True) if role is _Fixed]

    def join(self, leaves: Sequence[Array]) -> Array:
        """The flat vector of the moving leaves. A complex leaf gives real, then imaginary parts."""
        is_whole = len(leaves) == 1 and not self.slots[0].is_complex
        if not is_whole or any(jax.typeof(leaves[0]).sharding.spec[1:]):
            leaves = list(map(replicate, leaves))  # No one sharding describes the flat vector.
        return flat.flatten(self._as_slots(map(jnp.asarray, leaves)), self.dtype)

    def _as_slots(self, leaves: Iterable[EitherArray]) -> list[EitherArray]:
        """A real number in the slot of a complex one, as a gradient may be, gets both parts."""
        pairs = zip(leaves, self.slots, strict=True)
        return [v.astype(slot.dtype) if slot.is_complex else v for v, slot in pairs]

    def join_rows(self, leaves: Sequence[EitherArray]) -> EitherArray:
        """`join` in the leaves' own library. Any of them may have an axis over members in front."""
        xp, pairs = library(*leaves), list(zip(leaves, self.slots, strict=True))
        lead = max((v.shape[: max(v.ndim - len(slot.shape), 0)] for v, slot in pairs), key=len)
        whole = self._as_slots(xp.broadcast_to(v, lead + slot.shape) for v, slot in pairs)
        return flat.flatten(whole, self.dtype, len(lead))

    def split(self, x: Array, cast: bool = True) -> list[Array]:
        """The inverse of `join`. Leading axes of x lead every leaf."""
        return flat.unflatten(x, self.slots, cast)

    def assemble(self, leaves: Sequence[object], others: bool = True) -> PyTree:
        """The pytree of these moving leaves. With `others=False` the rest become None."""
        moving, fixed = iter(leaves), iter(self.fixed)

        def fill(role: object) -> object:
            if isinstance(role, Slot):
                return next(moving)
            return None if not others else next(fixed) if role is _Fixed else role

        return self.treedef.unflatten([fill(role) for role in self.roles])

    def unflatten(self, x: Array) -> PyTree:
        return self.assemble(self.split(x))

    def snap(self, x: Array) -> Array:
        """Round x to what its leaves can hold, so that the solver knows where fun was evaluated."""
        if self.eps == jnp.finfo(self.dtype).eps:
            return x
        formats = [jnp.finfo(slot.dtype) for slot in self.slots]
        pairs = zip(flat.cut(x, [slot.size for slot in self.slots]), formats, strict=True)
        return jnp.concatenate([lax.reduce_precision(v, f.nexp, f.nmant) for v, f in pairs])


def as_arrays(x0: PyTree) -> PyTree:
    """Turn the numbers of x0 into float arrays.

    An Equinox module keeps its Python numbers and integer arrays: there they are settings.
    """

    if isinstance(x0, Array) and x0.dtype in _USUAL:
        return x0

    def convert(leaf: Any) -> Any:
        if is_number(leaf) and not isinstance(leaf, np.generic):
            leaf = np.asarray(leaf, complex if isinstance(leaf, complex) else float)
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
            return leaf.astype(jnp.result_type(float))
        return leaf

    return jax.tree.map(convert, list_to_array(x0), is_leaf=_is_module)


@functools.lru_cache(256)
def _array_layout(shape: tuple[int, ...], dtype: np.dtype) -> Layout:
    return Layout((), jax.tree.structure(0), (Slot(shape, dtype),))


def layout_of(x0: PyTree) -> Layout:
    """The layout of x0, which has been through `as_arrays`."""
    if isinstance(x0, Array) and x0.dtype in _USUAL and x0.size:
        return _array_layout(x0.shape, jax.dtypes.canonicalize_dtype(x0.dtype))
    leaves, treedef = jax.tree.flatten(x0)
    roles: list[object] = []
    for leaf in leaves:
        if is_array(leaf) and (leaf.dtype in _USUAL or jnp.issubdtype(leaf.dtype, jnp.inexact)):
            roles.append(Slot(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)))
        else:
            roles.append(_Fixed if is_array(leaf) else leaf)
    fixed = tuple(leaf for leaf, role in zip(leaves, roles, strict=True) if role is _Fixed)
    layout = Layout(fixed, treedef, tuple(roles))
    if layout.size == 0:
        raise ValueError(
            "x0 holds no numbers to optimise. Pass a number, a non-empty array or a pytree of them."
        )
    return layout


def flat_with_layout(x0: PyTree) -> tuple[Array, Layout]:
    """The flat vector of x0, and the way back."""
    layout = layout_of(x0)
    return layout.join(layout.moving(jax.tree.leaves(x0))), layout
