"""Refusing data that float32 would ruin, in a call that cannot be made in float64."""

from typing import Any

import jax
import numpy as np

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import setting

# So many lines of an array are enough to judge it by.
_SAMPLE = 256


def narrowing_harm(array: Any, axis: int | None = None, rows: bool = False) -> str | None:
    """What float32 would do to the array, if that matters.

    It compares the rounding of each line along `axis`, or the longest, with its spread. If the
    lines are `rows` of a batch, a flat one must not count against the others.
    """
    wide = isinstance(array, np.ndarray) and array.dtype in (np.float64, np.int64)
    if setting("enable_x64") or not wide or array.size < 2:
        return None
    lines = np.moveaxis(array, np.argmax(array.shape) if axis is None else axis, -1)
    lines = np.atleast_2d(lines)
    lines = lines[:: len(lines) // _SAMPLE + 1].astype(float)
    # With the lines side by side, NumPy reduces short ones many times faster.
    lines = np.where(np.isfinite(lines), lines, np.nan).reshape(-1, lines.shape[-1]).T.copy()
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        narrow = lines.astype(np.float32)
        narrow[np.abs(narrow) < np.finfo(np.float32).tiny] = 0  # As XLA does.
        error = np.fmax.reduce(np.abs(narrow - lines))
        highest, lowest = np.fmax.reduce(lines), np.fmin.reduce(lines)
        spread = (highest - lowest) / 4
    varies = spread > 1e-12 * np.fmax(highest, -lowest)  # By more than its own rounding.
    # Where whole units are lost, as in a clock's seconds, far less rounding does harm.
    ruined = varies & (error > np.where(error > 0.5, 1e-5, 1e-3) * spread)
    if np.mean(ruined) <= (0.5 if rows else 0):
        return None
    most, extent = np.nanmax(error), 4 * np.nanmax(spread)
    return f"would move its values by up to {most:.3g} on a range of {extent:.3g}"


def check_narrowing(array: object, name: str, axis: int | None = None, rows: bool = False) -> None:
    if (harm := narrowing_harm(array, axis, rows)) is not None:
        raise ValueError(
            f"{name} does not fit in float32, which {harm}. Outside an eager call of a "
            "function that runs in float64, JAX's default holds. Call "
            f'jax.config.update("jax_enable_x64", True) first, or subtract an offset from {name} '
            "and rescale it."
        )


def check_tree(tree: PyTree, name: str, batch: bool) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        check_narrowing(leaf, name + jax.tree_util.keystr(path), rows=batch)


def beyond_range(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Which values would become zero or infinite in this dtype."""
    sizes, limits = np.abs(array), np.finfo(dtype)
    small, large = sizes < float(limits.tiny), sizes > float(limits.max)
    return (small & (sizes > 0)) | (large & (sizes < np.inf))


def check_range(array: Any, name: str, dtype: np.dtype) -> None:
    narrowed = isinstance(array, np.ndarray) and array.dtype.itemsize > dtype.itemsize
    if narrowed and (lost := beyond_range(array, dtype)).any():
        raise ValueError(
            f"{name} holds {array[lost][0]:.3g}, which float32 cannot hold. Call "
            'jax.config.update("jax_enable_x64", True) first, or change the units.'
        )
