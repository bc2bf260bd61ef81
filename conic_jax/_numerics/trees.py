"""Taking some leaves out of a pytree, and putting others back in their place."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace this leaf as an array."""
    numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OUSMm"
    return numpy or isinstance(leaf, jax.Array)


def is_data(leaf: Any) -> bool:
    """Arrays and Python floats are traced. Integers, strings and the like are settings."""
    return is_array(leaf) or isinstance(leaf, float | complex)


def extract(
    tree: Any, wanted: Callable[[Any], bool] | Sequence[bool] = is_array
) -> tuple[list[Any], Callable[[Iterable[Any]], Any]]:
    """The wanted leaves, by a test or a flag for each, and a function that replaces them."""
    leaves, treedef = jax.tree.flatten(tree)
    flags = list(map(wanted, leaves)) if callable(wanted) else wanted
    pairs = list(zip(leaves, flags, strict=True))

    def replace(values: Iterable[Any]) -> Any:
        given = iter(values)
        return jax.tree.unflatten(treedef, [next(given) if flag else leaf for leaf, flag in pairs])

    return [leaf for leaf, flag in pairs if flag], replace
