"""Calling a function as it is, on NumPy's arrays in float64."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from conic_jax._core.aliases import EitherArray, PyTree, UserCallable
from conic_jax._core.flat import Slot, unflatten
from conic_jax._core.trees import is_data
from conic_jax._inputs.arrays import as_array
from conic_jax._inputs.units import in_own_unit

# `(function, params, rest)` to the function's output. It must compare by value.
Calling = Callable[[UserCallable, PyTree, PyTree], PyTree]


class Form(NamedTuple):
    """The structure of a pytree of arrays that travels as one real vector."""

    treedef: PyTreeDef
    leaves: tuple[Slot, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Form":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(Slot(v.shape, v.dtype) for v in leaves))

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.leaves)

    def split(self, flat: EitherArray, cast: bool = True) -> PyTree:
        return self.treedef.unflatten(unflatten(flat, self.leaves, cast))


def widened(leaf: Any) -> Any:
    """A copy of an array as NumPy code expects it."""
    if type(leaf) is np.ndarray and leaf.dtype == float and leaf.ndim:
        return leaf.copy()
    if not is_data(leaf) or jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
        return leaf
    array = np.asarray(leaf)
    return array.astype(
        {"f": float, "c": complex, "i": np.int64}.get(array.dtype.kind, array.dtype)
    )[()]


def as_outputs(output: PyTree) -> PyTree:
    """What a function returned on the host, as a pytree of arrays. A list of numbers is one."""

    def is_leaf(node: object) -> bool:
        return type(node) is list and all(np.ndim(v) == 0 for v in node)

    def plain(leaf: Any) -> np.ndarray:
        leaf = leaf.__jax_array__() if hasattr(type(leaf), "__jax_array__") else leaf
        return np.asarray(as_array(in_own_unit(leaf, "The output")[0], "The output"))

    return jax.tree.map(plain, output, is_leaf=is_leaf)


def _is_undefined(error: Exception) -> bool:
    """Whether `math` raised where NumPy would have given NaN or infinity."""
    domain = isinstance(error, ValueError) and str(error).startswith(("math domain", "expected a"))
    return domain or isinstance(error, OverflowError)


@contextlib.contextmanager
def as_numpy_expects() -> Iterator[None]:
    """Turn x64 on and NumPy's warnings off. A trial may overflow, and is then refused."""
    with np.errstate(all="ignore"), jax.enable_x64(True):
        yield


@dataclasses.dataclass(frozen=True)
class Direct:
    """A function whose outputs have this `form`. Call it inside `as_numpy_expects`."""

    function: UserCallable
    calling: Calling
    form: Form

    @functools.cached_property
    def eps(self) -> float:
        return max(float(np.finfo(v.dtype).eps) for v in self.form.leaves if v.dtype.kind in "fc")

    def __call__(self, params: PyTree, rest: PyTree) -> PyTree:
        treedef, kinds = self.form
        try:
            output = self.calling(self.function, params, rest)
        except Exception as error:
            if not _is_undefined(error):
                raise
            return self.form.split(np.full(self.form.size, np.nan), cast=False)
        usual = type(output) is np.ndarray and len(kinds) == 1
        if usual and (output.shape, output.dtype) == (kinds[0].shape, kinds[0].dtype):
            return output.copy()  # The function may fill the same buffer each time.
        outputs, shapes = jax.tree.leaves(as_outputs(output)), [v.shape for v in kinds]
        if (found := [v.shape for v in outputs]) != shapes:
            raise ValueError(f"The function returned shapes {shapes} at first, and then {found}.")
        return treedef.unflatten(map(_conformed, outputs, kinds))


def _conformed(output: np.ndarray, kind: Slot) -> np.ndarray:
    if kind.dtype.kind == "c":
        return output + 0j
    # A real output that turns complex has left its domain.
    return (
        np.where(output.imag == 0, output.real, np.nan)
        if output.dtype.kind == "c"
        else output.copy()
    )
