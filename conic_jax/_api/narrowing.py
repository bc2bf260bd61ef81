"""Refusing data that JAX's default float32 would ruin."""

from typing import Any

import jax
import numpy as np

from .._numerics.context import setting

# So many lines of an array are enough to judge it by.
_SAMPLE = 256


def check_narrowing(array: Any, name: str, axis: int | None = None, rows: bool = False) -> None:
    """Compare the rounding of each line along `axis`, or the longest, with its spread.

    If the lines are `rows` of a batch, a flat one must not count against the others.
    """
    wide = isinstance(array, np.ndarray) and array.dtype in (np.float64, np.int64)
    if setting("enable_x64") or not wide or array.size < 2:
        return
    lines = np.moveaxis(array, np.argmax(array.shape) if axis is None else axis, -1)
    lines = np.atleast_2d(lines)
    lines = lines[:: len(lines) // _SAMPLE + 1].astype(float)
    # With the lines side by side, NumPy reduces short ones many times faster.
    lines = np.where(np.isfinite(lines), lines, np.nan).reshape(-1, lines.shape[-1]).T.copy()
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        error = np.fmax.reduce(np.abs(lines.astype(np.float32) - lines))
        highest, lowest = np.fmax.reduce(lines), np.fmin.reduce(lines)
        spread = (highest - lowest) / 4
    varies = spread > 1e-12 * np.fmax(highest, -lowest)  # By more than its own rounding.
    # Where whole units are lost, as in a clock's seconds, far less rounding does harm.
    ruined = varies & (error > np.where(error > 0.5, 1e-5, 1e-3) * spread)
    if np.mean(ruined) > (0.5 if rows else 0):
        raise ValueError(
            f"{name} does not fit in float32, JAX's default, which would move its values by up to "
            f"{np.nanmax(error):.3g} on a range of {4 * np.nanmax(spread):.3g}. Call "
            f'jax.config.update("jax_enable_x64", True) first, or subtract an offset from {name} '
            "and rescale it."
        )


def check_args(args: tuple, batch: bool) -> None:
    for path, leaf in jax.tree.leaves_with_path(args):
        check_narrowing(leaf, "args" + jax.tree_util.keystr(path), rows=batch)
