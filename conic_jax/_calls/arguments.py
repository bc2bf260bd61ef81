"""A call to one of the public functions, checked and put in one form."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from conic_jax._core.aliases import Bounds, PyTree, UserCallable
from conic_jax._core.messages import require
from conic_jax._core.trees import extract, is_array, is_data
from conic_jax._inputs.containers import with_plain_arrays
from conic_jax._inputs.labels import sides_by_label
from conic_jax._inputs.layout import Layout, as_arrays, layout_of
from conic_jax._inputs.tables import Table
from conic_jax._problem.bounds import Sides, read_bounds
from conic_jax._problem.objective import Jac
from conic_jax._run.minimiser.posing import Functions
from conic_jax._run.minimiser.settings import Data, Settings, Start
from conic_jax._solver.loop import Limits
from conic_jax._solver.methods import Chosen, Conic, Method, has_exact_curvature, read_method
from conic_jax._solver.state import State

from . import memory

DEFAULT_MAXITER = 5000


def read_args(args: PyTree) -> tuple:
    """The further arguments as a tuple. A lone one, or a named tuple, need not be wrapped."""
    return with_plain_arrays(args if type(args) is tuple else (args,), "args", foreign=False)


def read_tree(tree: PyTree, name: str) -> PyTree:
    return tree if isinstance(tree, jax.Array) else with_plain_arrays(tree, name, foreign=True)


def read_x0(x0: PyTree) -> PyTree:
    return x0 if isinstance(x0, State) else as_arrays(read_tree(x0, "x0"))


def read_jac(fun: object, jac: object) -> Jac:
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}. The order is (fun, x0).")
    if jac is None or jac is False:
        return None
    if jac is True or callable(jac) or (isinstance(jac, str) and jac == "forward"):
        return jac
    raise ValueError(f"jac must be None, 'forward', True or a callable, not {jac!r}.")


def _read_limit(value: Any, name: str, kinds: str, wanted: str) -> Any:
    if (type(value) is int or (type(value) is float and "f" in kinds)) and value >= 0:
        return value
    if isinstance(value, jax.core.Tracer):
        if value.shape == () and value.dtype.kind in kinds:
            return value
    elif isinstance(value, numbers.Real) or (is_array(value) and value.shape == ()):
        number = np.asarray(value).item()
        whole = number >= 0 and number != np.inf and number == int(number)
        if not isinstance(number, bool) and number >= 0 and ("f" in kinds or whole):
            return number
    raise ValueError(f"{name} must be None or {wanted}, zero or more, not {value!r}.")


@functools.lru_cache(16)
def _on_device(count: int) -> jax.Array:
    """A count on the device, kept because to move even one number there takes time."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.int32(count))


def read_limits(gtol: Any, maxiter: Any, method: Method) -> Limits:
    """Check `gtol` and `maxiter`, and fill in the method's defaults."""
    gtol = method._default_gtol if gtol is None else _read_limit(gtol, "gtol", "fiu", "a number")
    if maxiter is None:
        maxiter = DEFAULT_MAXITER
    maxiter = _read_limit(maxiter, "maxiter", "iu", "a whole number")
    if isinstance(maxiter, jax.Array):
        maxiter = maxiter.astype(jnp.int32)
    else:
        maxiter = min(int(maxiter), 2**31 - 1)
        maxiter = (
            _on_device(maxiter) if jax.sharding.get_abstract_mesh().empty else np.int32(maxiter)
        )
    gtol = np.float64(gtol) if isinstance(gtol, int | float) else gtol
    return Limits(gtol, maxiter)


def read_settings(
    x0: PyTree,
    method: str | Method,
    gtol: ArrayLike | None,
    maxiter: ArrayLike | None,
    has_aux: bool,
    history: bool | str = False,
) -> Settings:
    """Check the arguments that the members of a batch share."""
    method = read_method(method)
    if not (isinstance(history, bool) or (isinstance(history, str) and history == "x")):
        raise ValueError(f"history must be False, True or 'x', not {history!r}.")
    if isinstance(x0, State):
        own = read_method(x0._method)
        if (asked := own.asked() if isinstance(own, Chosen) else own) != method:
            raise ValueError(
                f"x0 is a state of another method. Pass method={asked} to go on with it, or "
                "start afresh from state.params."
            )
        method = own
    limits = read_limits(gtol, maxiter, method)
    return Settings(limits, None, method, read_flag(has_aux, "has_aux"), history)


def order(settings: Settings) -> int:
    """How many derivatives of the objective the method takes."""
    return 1 + has_exact_curvature(settings.method)


def read_flag(flag: object, name: str) -> bool:
    if not isinstance(flag, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {flag!r}.")
    return bool(flag)


def check_observers(callback: object, progress: object) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be None or callable, not {type(callback).__name__}.")
    if read_flag(progress, "progress"):
        require("tqdm", "progress")


def read_functions(
    fun: UserCallable, jac: Jac, args: tuple, settings: Settings, layout: Layout
) -> Functions:
    whole_x = settings.method._has_matrix(layout.size)
    return Functions.of(fun, jac, settings.has_aux, args, whole_x)


def read_data(settings: Settings, x0: PyTree, args: tuple, bounds: Bounds) -> Data:
    """The arrays of one problem."""
    x0 = read_x0(x0)
    if isinstance(x0, State) and x0.x.ndim != 1:
        raise ValueError("x0 is the state of a batch. Go on with minimize_batch, or use jax.vmap.")
    layout = layout_for(x0)
    memory.check_curvature(settings.method, layout)
    start = x0 if isinstance(x0, State) else Start(layout.moving(jax.tree.leaves(x0)), layout)
    return Data(start, extract(args, is_data)[0], read_sides(bounds, layout, settings.method))


def read_sides(
    bounds: Bounds, layout: Layout, method: Method, batch: int | None = None
) -> Sides | None:
    if bounds is None:
        return None
    if not isinstance(method, Conic):
        raise ValueError(f"{type(method).__name__} takes no bounds. Use method='conic'.")
    root = layout.treedef.node_data()
    bounds = sides_by_label(bounds, root[1] if root and root[0] in (dict, Table) else ())
    return read_bounds(read_tree(bounds, "bounds"), layout, batch)


def layout_for(x0: PyTree) -> Layout:
    return x0._layout if isinstance(x0, State) else layout_of(x0)
