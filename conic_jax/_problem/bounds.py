"""Reading the user's `bounds`, and turning them into a `Box`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from conic_jax._core.aliases import Bounds, EitherArray, Numbers, PyTree
from conic_jax._core.libraries import library
from conic_jax._core.trees import constant, is_array
from conic_jax._inputs.layout import Layout, is_number
from conic_jax._inputs.tables import Table

from .box import Box, has_room


class Sides(NamedTuple):
    """The user's bounds, as one array for each moving leaf of x0."""

    lower: list[EitherArray]
    upper: list[EitherArray]

    def box(self, layout: Layout, by_row: bool = False) -> Box:
        """The flat box. If it is `by_row`, a side may have an axis over members in front."""
        pairs = zip(self.lower, self.upper, layout.slots, strict=True)
        boxes = [rounded_box(low, high, slot.dtype) for low, high, slot in pairs]

        def flat(leaves: Sequence[EitherArray]) -> Array:
            pairs = zip(leaves, layout.slots, strict=True)
            return layout.join([jnp.broadcast_to(v, slot.shape) for v, slot in pairs])

        return Box._make(map(layout.join_rows if by_row else flat, zip(*boxes, strict=True)))


def rounded_box(lower: EitherArray, upper: EitherArray, dtype: np.dtype) -> Box:
    """Round a box inward to this dtype. A fixed value that it cannot hold goes to the nearest."""
    xp = library(lower, upper)
    with np.errstate(over="ignore"):
        lower, upper = (
            xp.asarray(v).astype(jax.dtypes.canonicalize_dtype(v.dtype)) for v in (lower, upper)
        )
        inner = _round(lower, dtype, np.inf), _round(upper, dtype, -np.inf)
        if all(jnp.finfo(dtype).bits >= jnp.finfo(v.dtype).bits for v in (lower, upper)):
            return Box(*inner)
        crossed = (lower <= upper) & (inner[0] > inner[1])
        return Box(*(xp.where(crossed, lower.astype(dtype), side) for side in inner))


def _round(bound: EitherArray, dtype: np.dtype, inward: float) -> Numbers:
    """Cast to dtype, rounding towards `inward`."""
    xp, cast, info = library(bound), bound.astype(dtype), jnp.finfo(dtype)
    if info.bits >= jnp.finfo(bound.dtype).bits:
        return cast
    exact, held = constant((bound, cast))
    # XLA would drop a cast there and back.
    rounded = (
        held.astype(exact.dtype) if xp is np else lax.reduce_precision(exact, info.nexp, info.nmant)
    )
    outside = ((rounded < exact) if inward > 0 else (rounded > exact)) & xp.isfinite(held)
    finite = xp.where(outside, held, xp.zeros_like(held))
    nudge = xp.nextafter(finite, xp.full_like(held, inward)) - finite
    return cast + xp.where(outside, nudge, xp.zeros_like(held))


_PAIRS = (
    "bounds looks like SciPy's sequence of (min, max) pairs, but here it is (lower, upper). Pass "
    "a tuple of two arrays, such as bounds=(np.array([0, 0]), np.array([1, 1])), or a "
    "scipy.optimize.Bounds."
)


def _is_scalar(item: Any) -> bool:
    return item is None or is_number(item) or (is_array(item) and item.ndim == 0)


def _is_pair(item: Any) -> bool:
    if is_array(item):
        return item.shape == (2,)
    return type(item) in (tuple, list) and len(item) == 2 and all(map(_is_scalar, item))


class NotTwoSides(TypeError, ValueError):
    """The bounds are of the wrong type or length."""


def two_sides(bounds: Any) -> tuple[PyTree, PyTree]:
    """The lower and the upper side, of a pair or of SciPy's `Bounds`."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores a scalar side with shape (1,).
        return tuple(np.squeeze(v) if np.size(v) == 1 else v for v in (bounds.lb, bounds.ub))
    listed = np.iterable(bounds) and hasattr(bounds, "__len__")
    if not listed or isinstance(bounds, Mapping | str) or len(bounds) != 2:
        found = (
            f"{len(bounds)} items" if isinstance(bounds, tuple | list) else type(bounds).__name__
        )
        raise NotTwoSides(
            f"bounds must be (lower, upper), not {found}. Each side is a number, one number a "
            "parameter, or a dict by name."
        )
    return bounds[0], bounds[1]


def refuse_pairs(bounds: Any, size: int) -> None:
    """Refuse SciPy's (min, max) pairs, which for two variables look like two sides."""
    listed = isinstance(bounds, tuple | list) or (is_array(bounds) and bounds.ndim > 0)
    if listed and len(bounds) and all(map(_is_pair, bounds)):
        tuples = any(type(item) is tuple for item in bounds) and size == 2
        if len(bounds) != 2 or not isinstance(bounds, tuple) or tuples:
            raise ValueError(_PAIRS)


def as_sides(bounds: Any) -> Bounds:
    """Read a pair of pairs as (lower, upper), which is its one meaning for SciPy's fitters."""
    if type(bounds) not in (tuple, list) or len(bounds) != 2:
        return bounds
    return tuple(list(v) if type(v) is tuple and all(map(_is_scalar, v)) else v for v in bounds)


def _per_leaf(side: PyTree, name: str, layout: Layout, missing: float) -> list[EitherArray]:
    """Spread one side, a prefix of x0, over the moving leaves."""

    def as_array(item: Any) -> EitherArray:
        if isinstance(item, Array):
            return item if jnp.issubdtype(item.dtype, jnp.inexact) else item.astype(float)
        if type(item) in (list, tuple):
            parts = [as_array(v) for v in item]
            return (jnp if any(isinstance(v, Array) for v in parts) else np).asarray(parts)
        array = np.asarray(missing if item is None else item)
        return array if array.dtype.kind == "c" else array.astype(float)

    def spread(prefix: PyTree, part: PyTree) -> list[PyTree]:
        indices = jax.tree.leaves(part)
        if isinstance(part, int) or prefix is None or jax.tree_util.all_leaves([prefix]):
            return [prefix] * len(indices)
        if type(prefix) is dict and type(part) in (dict, Table) and set(prefix) <= set(part):
            keys = sorted(part) if type(part) is dict else part
            return [leaf for key in keys for leaf in spread(prefix.get(key), part[key])]
        (items, kind), (parts, wanted) = (_children(node) for node in (prefix, part))
        if kind != wanted and not (type(prefix) is list and len(items) == len(parts)):
            raise ValueError(f"it holds {kind} where x0 holds {wanted}")
        return [leaf for pair in zip(items, parts, strict=True) for leaf in spread(*pair)]

    # One vector may bound a pytree of scalars, which has no other unambiguous form at n = 2.
    scalars = len(layout.slots) > 1 and all(slot.shape == () for slot in layout.slots)
    if scalars and is_array(side) and side.shape == (layout.size,):
        return list(as_array(side))
    try:
        numbered = layout.treedef.unflatten(range(len(layout.roles)))
        return [as_array(leaf) for leaf in layout.moving(spread(side, numbered))]
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The {name} side of bounds does not match x0: {error}. Give a scalar, None, or a "
            "pytree or prefix of x0."
        ) from error


def _children(node: PyTree) -> tuple[list[PyTree], PyTreeDef]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(have in (1, want) for have, want in pairs)


def read_bounds(bounds: Bounds, layout: Layout, batch: int | None = None) -> Sides:
    """Check `bounds` against x0. In a batch, a bound may have one more axis, in front."""
    if any(slot.is_complex for slot in layout.slots):
        raise TypeError(
            "bounds cannot order complex parameters. Optimise the real and imaginary parts."
        )
    refuse_pairs(bounds, layout.size)
    lower, upper = two_sides(bounds)
    sides = Sides(
        _per_leaf(lower, "lower", layout, -np.inf), _per_leaf(upper, "upper", layout, np.inf)
    )
    for low, high, slot in zip(*sides, layout.slots, strict=True):
        for name, bound in (("lower", low), ("upper", high)):
            per_member = bound.ndim == len(slot.shape) + 1 and bound.shape[0] == batch
            if not _fits(bound.shape[per_member:], slot.shape):
                hint = "" if batch is None else f", or {(batch, *slot.shape)} to differ by member"
                raise ValueError(
                    f"The {name} side of bounds has shape {bound.shape}, which does not match "
                    f"x0. Give a scalar or shape {slot.shape}{hint}."
                )
            if jnp.iscomplexobj(bound):
                raise TypeError(f"The {name} side of bounds is complex. Give real numbers.")
        if all(map(_is_known, (low, high))):
            _check_values(np.asarray(low), np.asarray(high))
    return sides


def _is_known(bound: EitherArray) -> bool:
    return not isinstance(bound, jax.core.Tracer) and getattr(bound, "is_fully_addressable", True)


def _check_values(lower: np.ndarray, upper: np.ndarray) -> None:
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise ValueError("bounds holds a NaN. Use None or an infinity for a missing bound.")
    if not has_room(lower, upper).all():
        raise ValueError("bounds leaves no room: make lower <= upper, with a finite value between.")
