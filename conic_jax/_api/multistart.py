"""The public function for many starts on one problem."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from conic_jax._calls import arguments
from conic_jax._calls import starts as filling
from conic_jax._calls.constraints import ConstraintsInput
from conic_jax._calls.entry import public
from conic_jax._calls.minimising import read_problem, solve_many, with_statements
from conic_jax._core.aliases import Bounds, EitherArray, Key, PyTree, UserCallable
from conic_jax._core.trees import extract, is_array
from conic_jax._inputs.labels import check_same_order, sides_by_label
from conic_jax._inputs.layout import as_arrays, layout_of, list_to_array
from conic_jax._problem.bounds import read_bounds, refuse_pairs, two_sides
from conic_jax._problem.objective import Jac
from conic_jax._run.minimiser import minima
from conic_jax._run.minimiser.minima import MultistartResult
from conic_jax._solver.methods import Method
from conic_jax._trace.cache import compiled


def _template(lower: PyTree, upper: PyTree) -> PyTree:
    """An x0 of the form that the bounds have."""
    sides = [as_arrays(side) for side in (lower, upper)]
    if jax.tree_util.all_leaves(sides[:1]):
        sides.reverse()

    def leaf(first: EitherArray, second: EitherArray) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(first), np.shape(second))
        return np.zeros(shape, jnp.result_type(first.dtype.type(0) + second.dtype.type(0)))

    try:
        return jax.tree.map(lambda u, part: jax.tree.map(lambda v: leaf(u, v), part), *sides[::-1])
    except ValueError as error:
        raise ValueError(
            f"The two sides of bounds must have one form, that of x: {error}"
        ) from None


def _drawn(bounds: Bounds, count: int, key: Key) -> PyTree:
    refuse_pairs(bounds, size=2)
    sides = (None, None) if bounds is None else two_sides(bounds)
    sides = tuple(map(list_to_array, sides))
    open_side = any(v is None for v in jax.tree.leaves(sides, is_leaf=lambda v: v is None))
    filling.finite_box(
        None
        if open_side
        else [
            np.asarray(v, float) if isinstance(v, np.ndarray) else v for v in jax.tree.leaves(sides)
        ]
    )
    layout = layout_of(_template(*sides))
    filling.check_room(count, layout.size, results=True)
    box = read_bounds(bounds, layout).box(layout)
    return layout.unflatten(
        filling.place(filling.unit_points(count, layout.size, key, layout.dtype), *box)
    )


def _given(given: PyTree, bounds: Bounds) -> PyTree:
    starts = arguments.read_tree(given, "starts")
    if type(starts) is list and starts and type(list_to_array(starts)) is list:
        starts = jax.tree.map(
            lambda *v: jnp.stack(list(map(jnp.asarray, v))), *map(as_arrays, starts)
        )
    starts = as_arrays(starts)
    sizes = {v.shape[:1] for v in jax.tree.leaves(starts) if is_array(v)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError("starts must be a count, or points: like x, with an axis in front.")
    if not isinstance(starts, dict):
        first = given[0] if type(given) is list else given
        check_same_order(first, "the first start", given, "Another start")
        check_same_order(first, "starts", bounds, "bounds")
    return starts


@public(data=["args"], start=["bounds", "starts"])
def multistart(
    fun: UserCallable,
    bounds: Bounds,
    args: PyTree = (),
    starts: PyTree = 64,
    key: Key = None,
    *,
    constraints: ConstraintsInput = None,
    method: str | Method = "conic",
    gtol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    jac: Jac = None,
    has_aux: bool = False,
    progress: bool = False,
) -> MultistartResult:
    """Minimise from many starts, as one batch. The other arguments are those of `minimize`.

    Args:
        bounds: `(lower, upper)`, in the form of x. The solves stay inside.
        starts: How many to spread over the box, evenly, or evenly in the logarithm where a
            positive range spans more than three decades. Or your own, with an axis in front: then
            `bounds` may be infinite or None.
        key: A JAX key or an integer, which decides the starts. None is 0.

    Returns:
        The `Result` of the lowest success, or else of the best failure, with `minima`.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> best = cj.multistart(lambda x: (x**2 - 1) ** 2 + x / 2, (-2.0, 2.0), starts=8)
    >>> [round(float(minimum.x), 2) for minimum in best.minima]
    [-1.06, 0.93]
    """
    if filling.is_count(starts, key):
        sides = bounds if isinstance(bounds, tuple | list) else ()
        names = [name for side in sides if isinstance(side, dict) for name in side]
        bounds = arguments.read_tree(sides_by_label(bounds, names), "bounds")
        x0 = _drawn(bounds, starts, key)
    else:
        x0 = _given(starts, bounds)
    args = arguments.read_args(args)
    settings = arguments.read_settings(x0, method, gtol, maxiter, has_aux)
    axes = (0, *(None,) * len(args))
    if constraints is not None:
        settings, args, axes = with_statements(constraints, settings, x0, args, axes, bounds)
    results = solve_many(settings, fun, x0, args, axes, jac, bounds, progress=progress)
    columns, rebuild = extract(x0)
    first = rebuild(v[0] for v in columns)
    objective, data, _ = read_problem(settings, fun, first, args, jac, bounds)
    flat = data.layout.moving(jax.tree.leaves(x0))
    best = compiled(minima.summarise, objective.program)(objective, data, flat, results)
    return dataclasses.replace(best, minima=best.minima._trimmed())
