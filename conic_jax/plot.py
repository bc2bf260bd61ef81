"""Pictures of a solve, of a fit and of a profile, drawn with matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from conic_jax._calls.arguments import read_args
from conic_jax._calls.entry import public
from conic_jax._calls.objectives import with_args
from conic_jax._core.aliases import Bounds, PyTree, UserCallable
from conic_jax._core.messages import require
from conic_jax._numpy.adapting import adapted
from conic_jax._numpy.function import Example
from conic_jax._results import drawing
from conic_jax._results.fit import Fit
from conic_jax._run.history import History
from conic_jax._run.minimiser.result import Result
from conic_jax._solver.state import State
from conic_jax.subproblem._model import StepKind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["contour", "convergence", "fit", "path", "profile"]


# A legend with more terms would cover the curve.
_MOST_NAMED = 6


def _history(result: Result, with_x: bool) -> History:
    if result.history is None or (with_x and result.history.x is None):
        wanted = "x" if with_x else True
        raise ValueError(f"This plot needs a history. Solve with history={wanted!r}.")
    return jax.tree.map(np.asarray, result.history.trimmed())


def _axes(ax: Axes | None) -> Axes:
    return require("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def convergence(result: Result, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Draw ‖g‖, the height of f above its last value, Δ and the rejections. Returns the axes.

    With a `label` only ‖g‖ is drawn, under that name, to compare several solves on one `ax`.

    >>> from matplotlib.figure import Figure
    >>> import conic_jax as cj
    >>> from conic_jax import plot
    >>> result = cj.minimize(lambda x: (x - 3) ** 4, 1.0, history=True)
    >>> plot.convergence(result, ax=Figure().subplots()).get_xlabel()
    'trial step'
    """
    history, ax = _history(result, with_x=False), _axes(ax)
    ax.plot(history.nit, history.grad_norm, label=label or "gradient norm")
    if label is None:
        ax.plot(history.nit, history.f - history.f[-1], label="f − final f")
        ax.plot(history.nit, history.delta, ":", color="0.4", label="radius")
        steps = (history.kind != StepKind.NONE) & (history.kind != StepKind.PROBE)
        if (rejected := steps & ~history.accepted).any():
            ax.plot(
                history.nit[rejected], history.grad_norm[rejected], "x", c="C3", label="rejected"
            )
    else:
        ax.set_ylabel("gradient norm")
    ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel("trial step")
    ax.legend()
    return ax


@public(data=["args"], start=["state"])
def _heights(fun: UserCallable, state: State, args: PyTree, grid: np.ndarray) -> jax.Array:
    args = read_args(args)
    function = adapted(fun, with_args, Example(state.params, args), None)

    def value(x: jax.Array) -> jax.Array:
        leaves = jax.tree.leaves(function(state._layout.unflatten(x), args))
        return leaves[0].reshape(())  # Any aux or gradient comes after the value.

    return jax.jit(jax.vmap(jax.vmap(value)))(grid)


def path(fun: UserCallable, result: Result, args: PyTree = (), *, ax: Axes | None = None) -> Axes:
    """Draw a solve in two variables over the contours of `fun`, with its trust regions.

    Returns the axes. The solve needs `history="x"`. Each region is drawn as a ball of radius Δ in
    the units in which it ended, and contours only inside its bounds.

    >>> from matplotlib.figure import Figure
    >>> import conic_jax as cj
    >>> from conic_jax import plot
    >>> fun = lambda x: (x[0] - 1) ** 2 + 5 * x[1] ** 2
    >>> result = cj.minimize(fun, [3.0, 2.0], history="x")
    >>> plot.path(fun, result, ax=Figure().subplots()).get_xlabel()
    'x[0]'
    """
    history, state = _history(result, with_x=True), result.state
    points = np.asarray(history.x)
    if points.shape[1] != 2:
        raise ValueError(f"path draws two variables, not {points.shape[1]}. Use convergence.")
    ax = _axes(ax)
    extent = np.ptp(points, axis=0)
    margin = 0.25 * np.where(extent > 0, extent, 1)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    box = state._box
    first, last = (np.asarray(v if box is None else box.project(v)) for v in (low, high))
    grid = np.stack(np.meshgrid(*np.linspace(first, last, 200).T), axis=-1)

    heights = np.ma.masked_invalid(_heights(fun, state, args, grid.astype(points.dtype)))
    # Levels at quantiles show a narrow valley as well as its walls.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.08, 0.98, 12) ** 2))
    ax.contour(grid[..., 0], grid[..., 1], heights, levels, colors="0.7", linewidths=0.7)

    ellipse = require("matplotlib.patches", "plot").Ellipse
    for centre, delta, kind in zip(points, history.delta, history.kind[1:], strict=False):
        if kind == StepKind.PROBE:
            continue
        width, height = 2 * delta * np.asarray(state.scale)
        ax.add_patch(ellipse(centre, width, height, fill=False, color="C0", alpha=0.25, lw=0.8))
    ax.plot(*points.T, ".-", color="C1", label="path")
    ax.plot(*points[0], "ko", label="start")
    ax.plot(*points[-1], "*", color="C3", markersize=13, label="end")
    ax.plot([], [], color="C0", alpha=0.5, lw=0.8, label="trust regions")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x[0]", ylabel="x[1]")
    ax.legend()
    return ax


def fit(fit: Fit, *, level: float = 0.95, prediction: bool = False, ax: Axes | None = None) -> Axes:
    """Draw the data, the curve and its confidence band, over a panel of residuals.

    Returns the upper axes. With several independent variables the points are drawn in order.
    Complex data are drawn as their two parts. With `prediction` the band is that of a new point.
    The terms of a ready model are dashed, and events are drawn as a histogram.

    >>> from matplotlib.figure import Figure
    >>> import conic_jax as cj
    >>> from conic_jax import plot
    >>> line = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
    >>> plot.fit(line, ax=Figure().subplots()).get_ylabel()
    'y'
    """
    whole, ax = drawing.of_fit(fit, level, prediction), _axes(ax)
    below = require("mpl_toolkits.axes_grid1", "plot").make_axes_locatable(ax)
    below = below.append_axes("bottom", size="33%", pad=0.1, sharex=ax)
    series = [(whole, "data", "0.2", "C0")]
    if np.iscomplexobj(whole.y):
        series = [
            (whole.part("real"), "real part", "C0", "C0"),
            (whole.part("imag"), "imaginary part", "C1", "C1"),
        ]
    names = "fit" if fit.success else "fit (failed)", "prediction" if prediction else "confidence"
    for seen, name, dots, line in series:
        style: dict[str, Any] = {"fmt": "o", "color": dots, "markersize": 3.5, "elinewidth": 0.8}
        ax.errorbar(seen.x, seen.y, seen.sigma, seen.sigma_x, label=name, **style)
        ax.plot(seen.grid, seen.curve, color=line, label=names[0] if line == "C0" else None)
        below.errorbar(seen.x, seen.residuals, seen.sigma, **style)
    for i, (name, curve) in enumerate(whole.components.items()):
        named = len(whole.components) <= _MOST_NAMED
        ax.plot(whole.grid, curve, "--", color=f"C{1 + i % 9}", lw=1, label=name if named else None)
    ax.set_ylim(ax.get_ylim())  # The band may be far taller than the data.
    for seen, _, _, line in series:
        band = np.clip(seen.band, *ax.get_ylim())
        label = f"{100 * level:g}% {names[1]} band" if line == "C0" else None
        ax.fill_between(seen.grid, *band, color=line, alpha=0.25, linewidth=0, label=label)
    ax.set_ylabel("y")
    ax.tick_params(labelbottom=False)
    ax.legend()
    below.axhline(0, color="C0", linewidth=1)
    below.set(xlabel=whole.label, ylabel="residual")
    return ax


def profile(
    nll: UserCallable | Fit,
    x: PyTree = None,
    args: PyTree = (),
    level: float = 0.95,
    *,
    bounds: Bounds = None,
    which: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw one parameter's profile and interval, beside the parabola of its standard error.

    Returns the axes. The arguments are those of `profile_intervals`. A `Fit` stands for `nll`, `x`,
    `args` and `bounds`.

    >>> from matplotlib.figure import Figure
    >>> import jax.numpy as jnp
    >>> from conic_jax import plot
    >>> nll = lambda p: p["rate"] - 3 * jnp.log(p["rate"])
    >>> plot.profile(nll, {"rate": 3.0}, ax=Figure().subplots()).get_xlabel()
    'rate'
    """
    (label, seen), ax = drawing.of_profile(nll, x, args, level, bounds, which), _axes(ax)
    ax.plot(seen.values, seen.rises, color="C0", label="profile")
    if 0 < seen.stderr < np.inf:
        parabola = ((seen.values - seen.centre) / seen.stderr) ** 2 / 2
        ax.plot(seen.values, parabola, "--", color="0.5", label="from the standard error")
    ax.axhline(seen.height, color="C1", linewidth=1)
    ends = np.clip(seen.ends, seen.values[0], seen.values[-1])
    name = f"{100 * level:g}%: {seen.ends[0]:.4g} to {seen.ends[1]:.4g}"
    ax.axvspan(*ends, color="C1", alpha=0.12, linewidth=0, label=name)
    floor = min(np.nanmin(seen.rises), 0) - 0.05 * seen.height
    ax.set(xlabel=label, ylabel="rise in −log likelihood", ylim=(floor, 2 * seen.height))
    ax.legend(loc="upper center")
    return ax


def contour(
    fit: Fit,
    first: str | int,
    second: str | int,
    level: float | Sequence[float] = (0.68, 0.95),
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw `fit.contour` of two parameters at each level, round the estimate. Returns the axes.

    >>> from matplotlib.figure import Figure
    >>> import conic_jax as cj
    >>> from conic_jax import plot
    >>> line = cj.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
    >>> plot.contour(line, "a", "b", ax=Figure().subplots()).get_ylabel()
    'b'
    """
    levels = np.ravel(level).tolist()
    seen, ax = drawing.of_contours(fit, (first, second), levels), _axes(ax)
    for share, outline in zip(levels, seen.outlines, strict=True):
        ax.plot(*np.vstack([outline, outline[:1]]).T, label=f"{100 * share:g}%")
    ax.plot(*seen.centre, "k+", label="estimate")
    ax.set(xlabel=seen.labels[0], ylabel=seen.labels[1])
    ax.legend()
    return ax
