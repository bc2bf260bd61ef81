"""Reading `sigma_x`: one array of errors for each array of xdata that has any."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from conic_jax._core.aliases import EitherArray, PyTree, XData
from conic_jax._core.libraries import library
from conic_jax._core.trees import by_leaf, is_array, is_concrete
from conic_jax._inputs.arrays import as_numbers, copied, known
from conic_jax._run.squares.problem import variable_axis

from .gaps import ModelValues, pointwise_form
from .model import FitModel, Points
from .points import refuse

_MIXES = (
    "sigma_x needs a model whose value at each point depends on that point's x alone, and this one "
    "mixes the points. Pass what it takes from all of them, such as a mean, as a constant."
)


def _has_points(leaf: Any, own: bool, curve: tuple[int, ...]) -> bool:
    if not is_array(leaf) or leaf.dtype.kind != "f":
        return False
    return leaf.shape[own:] == curve or variable_axis(leaf.shape[own:], curve) is not None


def _by_leaf(sigma_x: PyTree, x: XData, usable: list[bool]) -> list[PyTree]:
    """What was given for each array of xdata."""
    if isinstance(x, Mapping) and isinstance(sigma_x, Mapping):
        if unknown := set(sigma_x) - set(x):
            raise ValueError(f"sigma_x names {unknown}, but xdata has {list(x)}.")
        return [sigma_x.get(path[0].key) for path, _ in jax.tree.leaves_with_path(x)]
    if type(x) is tuple and type(sigma_x) in (tuple, list) and len(sigma_x) == len(usable):
        return list(sigma_x)
    if isinstance(sigma_x, Mapping) or not (
        is_array(x) or sum(usable) == 1 or np.isscalar(sigma_x)
    ):
        raise ValueError("sigma_x must be a number, or have the structure of xdata.")
    return [sigma_x if flag or not any(usable) else None for flag in usable]


def _spread(
    given: Any, shape: tuple[int, ...], curve: tuple[int, ...], rows: int | None
) -> EitherArray:
    """Broadcast the errors of an array to its shape for one fit, or to that with rows in front."""
    axis = variable_axis(shape, curve)
    if axis is not None and type(given) in (list, tuple) and len(given) == shape[axis]:
        each = [_spread(0.0 if v is None else v, curve, curve, rows) for v in given]
        xp, widest = library(*each), max((v.shape for v in each), key=len)
        return xp.stack([xp.broadcast_to(v, widest) for v in each], axis - len(shape) * (axis == 0))
    array = as_numbers(given, "sigma_x")
    xp = library(array)
    if axis is not None and array.shape == (shape[axis],) != curve:
        return _spread(list(array), shape, curve, rows)
    for lead in [()] if rows is None else [(), (rows,)]:
        rest = array.shape[len(lead) :]
        if array.shape[: len(lead)] != lead:
            continue
        if rest == shape:
            return array
        if rest == curve and axis is not None:
            return xp.broadcast_to(xp.expand_dims(array, axis or len(lead)), lead + shape)
        if set(rest) <= {1} and (rest or not lead):
            return xp.broadcast_to(array.reshape(lead + (1,) * len(shape)), lead + shape)
    hint = "" if rows is None else f" To differ by row, put an axis of {rows} in front."
    raise ValueError(f"sigma_x has shape {array.shape}. Give a number or shape {shape}.{hint}")


def _check_signs(errors: EitherArray, own: bool, y: EitherArray, batch: bool) -> None:
    """Refuse errors that are negative or not finite, except at points that are left out."""
    bad: Any = ~((errors >= 0) & (errors < np.inf))
    if known(bad):
        if (axis := variable_axis(errors.shape[own:], y.shape[batch:])) is not None:
            bad = bad.any(axis=axis or int(own))
        bad = library(bad, y).broadcast_to(bad, y.shape)
        present = y == y if is_concrete(y) else np.broadcast_to(known(errors < 0), y.shape)
        refuse(bad & present, "sigma_x must be zero or more, and finite, but is not{}.")


def _mixes_points(
    model: FitModel, p: EitherArray, x: XData, places: list[int], curve: tuple[int, ...]
) -> EitherArray:
    """Whether x at one point changes the model at another, by a proof or else by trying."""
    if model.direct is None and pointwise_form(model, p, x) is not None:
        return np.zeros((), bool)
    leaves = jax.tree.leaves(x)
    values, mixes = ModelValues(model, p, x, [False] * len(leaves)), np.zeros((), bool)
    even = np.indices(curve).sum(axis=0) % 2 == 0
    for moved in even, ~even:
        flags: dict[int, EitherArray] = {}
        for i in places:
            axis = variable_axis(leaves[i].shape, curve)
            flags[i] = moved if axis is None else np.expand_dims(moved, axis)
        changed = values.changed(leaves, flags)
        mixes = mixes | (library(changed).broadcast_to(changed, curve) & ~moved).any()
    return mixes


def with_x_errors(
    sigma_x: PyTree,
    model: FitModel,
    example: tuple[EitherArray, XData],
    points: Points,
    axes: Points,
    rows: int | None,
) -> tuple[Points, Points]:
    """The points with their `sigma_x`, and their batch axes. `example` has one fit's p and x."""
    if model.function.function is None:
        raise ValueError(
            "Under jit, vmap or grad, sigma_x needs the model's slopes in x. Write one that JAX "
            "can trace."
        )
    (y, _, x, *_), batch = points, rows is not None
    curve, leaves = y.shape[batch:], jax.tree.leaves(x)
    own = [axis == 0 for axis in by_leaf(axes.x, x)]
    usable = [_has_points(leaf, flag, curve) for leaf, flag in zip(leaves, own, strict=True)]
    errors, by_row = {}, {}
    for i, given in enumerate(_by_leaf(sigma_x, x, usable)):
        if given is None:
            continue
        if not usable[i]:
            raise ValueError("sigma_x is for arrays of xdata that hold floats, one for each point.")
        shape = leaves[i].shape[own[i] :]
        errors[i] = _spread(given, shape, curve, rows)
        by_row[i] = 0 if errors[i].ndim > len(shape) else None
        _check_signs(errors[i], by_row[i] == 0, y, batch)
    if not errors:
        raise ValueError("sigma_x gives errors for no array of xdata. Give some, or drop it.")
    if known(mixes := _mixes_points(model, *example, list(errors), curve)):
        raise ValueError(_MIXES)
    y = y if is_concrete(mixes) else jnp.where(mixes, np.inf, y)
    return points._replace(y=y, sigma_x=copied(errors, y.dtype)), axes._replace(sigma_x=by_row)
