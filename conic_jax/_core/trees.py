"""Making pytrees, taking some leaves out of one, and putting others back in their place."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeGuard, TypeVar, dataclass_transform

import jax
import numpy as np

from .aliases import EitherArray, PyTree

T = TypeVar("T")
_NUMPY = (np.ndarray, np.generic)


def static() -> Any:
    """A field of a `record` that is a setting, and no leaf."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_array(leaf: object) -> TypeGuard[EitherArray]:
    """Whether JAX can trace this leaf as an array."""
    if isinstance(leaf, _NUMPY):
        return leaf.dtype.kind not in "OUSMm"
    return isinstance(leaf, jax.Array)


def is_data(leaf: object) -> bool:
    """Arrays and Python floats are traced. Integers, strings and the like are settings."""
    return is_array(leaf) or isinstance(leaf, (float, complex))


def is_inexact(leaf: object) -> bool:
    """Whether this is an array of real or complex numbers, which a solver can move."""
    return is_array(leaf) and jax.numpy.issubdtype(leaf.dtype, np.inexact)


def is_concrete(tree: PyTree) -> bool:
    """Whether no leaf is traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def constant(tree: T) -> T:
    """`lax.stop_gradient`, at no cost for arrays that are not traced."""
    return jax.tree.map(
        lambda v: jax.lax.stop_gradient(v) if isinstance(v, jax.core.Tracer) else v, tree
    )


def extract(
    tree: PyTree, wanted: Callable[[Any], bool] | Sequence[bool] = is_array
) -> tuple[list[Any], Callable[[Iterable[Any]], Any]]:
    """The wanted leaves, by a test or a flag for each, and a function that replaces them."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(tree)
    flags = list(map(wanted, leaves)) if callable(wanted) else wanted
    pairs = list(zip(leaves, flags, strict=True))

    def replace(values: Iterable[Any]) -> PyTree:
        given = iter(values)
        return treedef.unflatten([next(given) if flag else leaf for leaf, flag in pairs])

    return [leaf for leaf, flag in pairs if flag], replace


@dataclasses.dataclass(frozen=True)
class _Mark:
    """Stands for an array. A tree may hold the marks of an earlier call, at a lower `level`."""

    level: int


def _top_level(tree: PyTree) -> int:
    return max((v.level for v in jax.tree.leaves(tree) if isinstance(v, _Mark)), default=0)


def without_data(tree: PyTree) -> tuple[PyTree, list[Any]]:
    """The tree with a mark in the place of each leaf that `is_data`, and those leaves."""
    arrays, with_arrays = extract(tree, is_data)
    return with_arrays([_Mark(_top_level(tree) + 1)] * len(arrays)), arrays


def with_data(tree: PyTree, arrays: Sequence[Any]) -> PyTree:
    """The inverse of `without_data`."""
    level = _top_level(tree) if arrays else None
    return extract(tree, lambda v: isinstance(v, _Mark) and v.level == level)[1](arrays)


def by_leaf(prefix: PyTree, tree: PyTree) -> list[Any]:
    """For each leaf of the tree, the item of the prefix above it. None counts as an item."""
    items: list[Any] = []

    def spread(item: object, part: PyTree) -> None:
        items.extend([item] * len(jax.tree.leaves(part)))

    jax.tree.map(spread, prefix, tree, is_leaf=lambda item: item is None)
    return items
