"""Running the minimiser on an objective that is written with NumPy, or in plain Python."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from conic_jax._core.aliases import Bounds, PyTree, UserCallable
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.trees import extract
from conic_jax._inputs.tables import with_text
from conic_jax._numpy.adapting import adapted
from conic_jax._numpy.agreement import Disagreement, agree, beside, members_to_compare
from conic_jax._numpy.direct import as_numpy_expects, as_outputs, widened
from conic_jax._numpy.function import Adapted, Example, as_written, has_numpy_trace
from conic_jax._problem.box import widest
from conic_jax._problem.objective import Jac
from conic_jax._problem.statements import has_constraints
from conic_jax._problem.tracing import Untraceable
from conic_jax._run.minimiser.result import Result
from conic_jax._solver.methods import Conic
from conic_jax._solver.state import State

from . import arguments
from .in_axes import first_member, member

T = TypeVar("T")


def with_args(function: UserCallable, x: PyTree, args: tuple) -> PyTree:
    return function(x, *with_text(args))


class Traceable:
    """An adapted function, with the arguments of an objective."""

    def __init__(self, function: Adapted) -> None:
        self.function = function

    def __call__(self, x: PyTree, *args: PyTree) -> PyTree:
        return self.function(x, args)


def example_of(
    x0: PyTree, args: tuple, bounds: Bounds, in_axes: PyTree = None, members: int | None = None
) -> Example:
    """The inputs of one problem, or of a batch's first."""
    x0 = arguments.read_x0(x0)
    x0, *own = first_member((x0, *args), in_axes)
    x0 = x0.params if isinstance(x0, State) else x0

    def box() -> np.ndarray | None:
        layout = arguments.layout_for(x0)
        sides = arguments.read_sides(bounds, layout, Conic(), members)
        return widest(sides and sides.box(layout, by_row=True))

    return Example(x0, tuple(own[: len(own) - has_constraints(args)]), box)


def traceable(
    run: Callable[[UserCallable, Jac], T],
    fun: UserCallable,
    jac: Jac,
    example: Callable[[], Example],
    order: int = 1,
    warns: bool = False,
) -> tuple[T, UserCallable]:
    """`run(fun, jac)`, and the `fun` that it got: the user's if JAX can trace it, else adapted.

    So many derivatives of it will be taken. Only a batch `warns` that it runs on the host.
    """
    try:
        return run(fun, jac), fun
    except Untraceable as error:
        cause = error.__cause__
    given, order = example(), order - (jac is True or callable(jac))

    def adapt(function: UserCallable, name: str) -> Traceable:
        named = name if warns else None
        return Traceable(adapted(function, with_args, given, named, order=order, is_objective=True))

    try:
        own = adapt(fun, "fun")
        return run(own, adapt(jac, "jac") if callable(jac) else jac), own
    except Untraceable as error:
        cause = error.__cause__
    except AttributeError:  # It needs JAX's arrays, so JAX's error says what is wrong with it.
        pass
    assert cause is not None
    raise cause


def _values(fun: UserCallable, x: PyTree, args: tuple) -> list[np.ndarray | None]:
    """Evaluate f and the constraints by NumPy. One that is no traced NumPy function gives None."""
    x, args = jax.tree.map(widened, (x, args))
    own, stated = (args[:-1], args[-1]) if has_constraints(args) else (args, None)
    found: list[np.ndarray | None] = [None, None]
    with as_numpy_expects():
        if isinstance(fun, Traceable) and has_numpy_trace(fun.function):
            output = as_written(fun.function)(x, own)
            found[0] = np.ravel(jax.tree.leaves(as_outputs(output))[0])
        if stated is not None and has_numpy_trace(stated):
            found[1] = np.asarray(as_written(stated).rows(x, own, np.dtype(float)).values)
    return found


def _agree_at(fun: UserCallable, state: Any, args: tuple) -> bool:
    """Whether NumPy gives the values that the traced functions gave at this answer."""
    layout, rows = state._layout, state._constraints and state._constraints.rows.values
    try:
        at_x, nearby = (
            _values(fun, layout.assemble(layout.split(v, cast=False)), args)
            for v in (state.x, beside(state.x, state._box))
        )
    except Exception:  # On the host it will raise again, if it is at fault.
        return False
    return all(
        theirs is None or agree(np.ravel(ours), theirs, state._eps, [near])
        for ours, theirs, near in zip((state.f, rows), at_x, nearby, strict=True)
    )


@leniently
def confirmed(result: Result, fun: UserCallable, args: tuple, in_axes: PyTree = None) -> Result:
    """Raises a `Disagreement` if the answers of an eager call are not those of its functions."""
    functions = fun.function if isinstance(fun, Traceable) else None, args[-1:]
    if not has_numpy_trace(functions) or not result.status.size or not is_eager((result, args)):
        return result
    arrays, with_arrays = extract(result._whole(result._rest.on_host())._replace(aux=None))
    state, cases = with_arrays(map(np.asarray, arrays)), []
    if state.x.ndim == 1:
        cases.append((state, args))
    else:
        axes = in_axes[1:] if isinstance(in_axes, tuple | list) else in_axes
        for k in members_to_compare(state.x, state.status != 0):
            cases.append((member(state, 0, k), member(args, axes, k)))
    if not all(_agree_at(fun, *case) for case in cases):
        raise Disagreement
    return result
