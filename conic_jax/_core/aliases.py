"""Names for the kinds of value that pass between the layers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

# Nested containers of arrays, in a structure that only the caller knows.
PyTree: TypeAlias = Any
# The type of x0, and so of the solution.
X = TypeVar("X")
# A function of the user's, from pytrees to a pytree: an objective, a model or a Jacobian.
UserCallable: TypeAlias = Callable[..., PyTree]
# What `host.library` computes with: NumPy's array before a solve, or JAX's if it is traced.
EitherArray: TypeAlias = Array | np.ndarray
# A unit of pint, Astropy or unyt, or None.
Unit: TypeAlias = object
# The batch axes, as `jax.vmap` takes them.
InAxes: TypeAlias = int | None | Sequence["InAxes"] | Mapping[str, "InAxes"]
# What decides random starts.
Key: TypeAlias = Array | np.ndarray | int | None


class SupportsArray(Protocol):
    """A container of another library, such as a pandas Series."""

    def __array__(self) -> np.ndarray: ...


class SciPyBounds(Protocol):
    """`scipy.optimize.Bounds`."""

    lb: np.ndarray
    ub: np.ndarray


# Numbers in any container that `_data` converts. None is a gap.
ArrayInput: TypeAlias = ArrayLike | SupportsArray | Sequence["ArrayInput | None"]
# A start that is read as one array, which is then the type of the solution.
ArrayStart: TypeAlias = ArrayLike | list[float] | list[int] | list[list[float]]
# `(lower, upper)`, or none.
Bounds: TypeAlias = Sequence[PyTree] | SupportsArray | SciPyBounds | None
# The independent variables of a fit: an array, a table, or a pytree of those.
XData: TypeAlias = PyTree
# An array or a scalar of either library, in code that is written once for both.
Numbers: TypeAlias = Any
