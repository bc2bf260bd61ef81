"""A unit for the residuals of each fit, in which their squares neither underflow nor overflow.

It is a power of two, so it rounds nothing, and for data of an ordinary size it is 1.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._data.arrays import known
from .._data.narrowing import beyond_range
from .._iteration.state import StepInfo
from .._numerics.host import library, on_host
from .._numerics.trees import constant, is_concrete
from .._solve.history import History
from .assessment import Assessment
from .curve import Points, Rules

Trials = TypeVar("Trials", StepInfo, History)


def _ordinary(dtype: np.dtype) -> int:
    """Data within 2 to ± this keep their rounding above the solver's floor, which is eps⁴ in f."""
    return jnp.finfo(dtype).nmant * 7 // 8


def _is_surely_ordinary(y: Any, sigma: Any, batch: bool) -> bool:
    """A test that costs a large batch one pass over its data."""
    if type(y) is not np.ndarray or library(sigma) is not np or y.size == 0:
        return False
    rows, most = y.reshape(len(y) if batch else 1, -1), 2.0 ** _ordinary(y.dtype)
    with np.errstate(all="ignore"):
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        low, high = float(lengths.min()) / rows.shape[1] ** 0.5, float(lengths.max())
        if sigma is not None:
            low, high = low / sigma.max(), high / sigma.min()
    return bool(low * most > 1 and 0 < high < most)


def _units(y: Any, weights: Any, axes: tuple[int, ...]) -> Any:
    """NaN where the rounding of y is too small for its dtype."""
    xp, limits, ordinary = library(y, weights), jnp.finfo(y.dtype), _ordinary(y.dtype)

    def largest(values: Any) -> Any:
        return xp.where(xp.isfinite(values), xp.abs(values), 0).max(axis=axes)

    height, power = largest(y), xp.frexp(largest(y * weights))[1]
    excess = xp.clip(power - xp.clip(power, -ordinary, ordinary), limits.minexp, -limits.minexp)
    lost = (height > 0) & (height < limits.tiny / limits.eps)
    return xp.where(lost, np.nan, xp.ldexp(xp.ones_like(height), excess)).astype(y.dtype)


_jitted_units = jax.jit(_units, static_argnums=2)


def with_units(points: Points, axes: Points, rules: Rules, batch: bool) -> tuple[Points, Points]:
    """The points with their unit, and their batch axes, unless it is known to be 1."""
    y, sigma = constant((points.y, points.sigma))
    if rules.loss == "poisson" or (not rules.correlated and _is_surely_ordinary(y, sigma, batch)):
        return points, axes
    xp, over = library(y, sigma), tuple(range(batch, y.ndim))
    with np.errstate(all="ignore"):
        weights = np.ones((), y.dtype) if sigma is None else 1 / sigma
        if rules.correlated:
            weights = xp.abs(sigma).max(axis=-1).reshape(*sigma.shape[:-2], *y.shape[batch:])
        units = (_units if xp is np else _jitted_units)(y, xp.broadcast_to(weights, y.shape), over)
    if not batch and known(xp.isnan(units)):
        cure = 'call jax.config.update("jax_enable_x64", True)' * (y.dtype == np.float32)
        raise ValueError(
            f"ydata is too small to be fitted in {y.dtype}. Change its units"
            f"{cure and ', or '}{cure}."
        )
    if not isinstance(units, jax.core.Tracer) and not known(units != 1):
        return points, axes
    return points._replace(unit=units), axes._replace(unit=0)


def in_users_units(trials: Trials, unit: Any) -> Trials:
    """What the solver says of its trials. The radius is a length in the residuals."""
    f, grad_norm = trials.f * unit * unit, trials.grad_norm * unit * unit
    return trials._replace(f=f, grad_norm=grad_norm, delta=trials.delta * unit)


def restored(fit: Assessment, unit: Any, rules: Rules) -> Assessment:
    """With its history and errors in the user's units. The cost stays in the solver's."""

    def absolute(root: Any, stderr: Any, unit: Any) -> tuple[Any, Any]:
        """The solver took an error of one unit, where the user gave 1."""
        finite = library(stderr).isfinite(stderr)
        return root / unit[..., None, None], stderr / library(stderr).where(
            finite, unit[..., None], 1
        )

    def history(trials: History, unit: Any) -> History:
        return in_users_units(trials, unit[..., None])

    if fit.result.history is not None:
        trials = on_host(history, fit.result.history, unit)
        fit = fit._replace(result=dataclasses.replace(fit.result, history=trials))
    if rules.scaled:
        return fit
    root, stderr = on_host(absolute, fit.errors.root, fit.stderr, unit)
    return fit._replace(errors=fit.errors._replace(root=root), stderr=stderr)


def squared(function: Callable[..., Any], *trees: Any) -> Any:
    """`function(*trees)`, a square. If float32 cannot hold it, it comes in NumPy's float64."""
    leaves = jax.tree.leaves(trees)
    at_hand = is_concrete(leaves) and all(getattr(v, "is_fully_addressable", True) for v in leaves)
    if at_hand and leaves[0].dtype == np.float32:
        wide = jax.tree.map(lambda v: np.asarray(v, float if v.dtype.kind == "f" else None), trees)
        with np.errstate(all="ignore"):
            values = function(*wide)
        if beyond_range(values, np.dtype(np.float32)).any():
            return values
    return on_host(function, *trees)
