"""Constraints as the user stated them. They travel as the last of `args`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import EitherArray, PyTree
from conic_jax._core.trees import extract, record, static
from conic_jax._inputs.layout import Layout
from conic_jax._trace.integers import without_wrapping
from conic_jax._trace.program import program_of

from .constraint_rows import Constraints, Rows


class Statement(NamedTuple):
    """`function(x, args)`, where `args` are its `own` if it has any, and else the objective's."""

    function: Callable[[PyTree, PyTree], PyTree]
    own: tuple | None
    lower: EitherArray
    upper: EitherArray


def check_limits(
    index: int, shape: tuple[int, ...], lower: EitherArray, upper: EitherArray
) -> None:
    for limit in lower, upper:
        if np.size(limit) != 1 and np.shape(limit) not in (shape, (math.prod(shape),)):
            raise ValueError(
                f"constraints[{index}] returns shape {shape}, but one of its limits has "
                f"shape {np.shape(limit)}. Give a number or that shape. A limit that differs in a "
                "batch goes in args."
            )


def not_real(index: int, output: PyTree) -> TypeError:
    return TypeError(
        f"constraints[{index}] must return real numbers, but it returned {output!r}. Return the "
        "quantity to limit, and not a comparison."
    )


def flat_rows(index: int, output: PyTree, lower: EitherArray, upper: EitherArray) -> list[Array]:
    """One constraint's values and limits, each flat."""
    listed = type(output) in (list, tuple) and output
    if any(jnp.result_type(v) == np.bool_ for v in jax.tree.leaves(listed or ())):
        raise not_real(index, output)
    values: Any = jnp.concatenate([jnp.ravel(jnp.asarray(v)) for v in output]) if listed else output
    if not isinstance(values, Array | np.ndarray | np.generic | float) or (
        not jnp.issubdtype(jnp.result_type(values), jnp.floating)
    ):
        raise not_real(index, output)
    values = jnp.atleast_1d(jnp.asarray(values))
    check_limits(index, values.shape, lower, upper)
    return [
        values.ravel(),
        *(jnp.broadcast_to(jnp.ravel(v), (values.size,)) for v in (lower, upper)),
    ]


@record
class Statements:
    """The user's functions do not see the `hidden` last arguments of the objective."""

    items: tuple[Statement, ...]
    hidden: int = static()

    def rows(self, params: PyTree, args: tuple, dtype: np.dtype) -> Rows:
        given = args[: len(args) - self.hidden]
        each = [
            flat_rows(i, function(params, given if own is None else own), *limits)
            for i, (function, own, *limits) in enumerate(self.items)
        ]
        if not any(values.size for values, *_ in each):
            raise ValueError("constraints return no values at all. Drop them.")
        return Rows(
            *(jnp.concatenate([v.astype(dtype) for v in part]) for part in zip(*each, strict=True))
        )


def has_constraints(args: tuple) -> bool:
    return bool(args) and isinstance(args[-1], Statements)


def trace_constraints(x: Array, layout: Layout, args: tuple) -> Constraints:
    """Trace the constraints, on the same inputs as the objective."""
    inputs, with_inputs = extract((args, layout))

    def rows(x: Array, *arrays: Array) -> Rows:
        args, layout = with_inputs(arrays)
        return args[-1].rows(layout.unflatten(x), args[:-1], x.dtype)

    closed = without_wrapping(jax.make_jaxpr(rows)(x, *inputs))
    return Constraints(list(closed.consts), program_of(closed))
