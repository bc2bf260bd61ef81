"""Finding the way to call a user's function: as it is, through JAX's functions, or on the host."""

import enum
import functools
import linecache
import traceback
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import PyTree, Unit, UserCallable
from conic_jax._core.context import NeedsFloat32, is_widened, setting
from conic_jax._core.flat import flatten
from conic_jax._core.internals import untransformed
from conic_jax._core.libraries import library
from conic_jax._core.messages import warn
from conic_jax._core.trees import extract, is_concrete, is_data, is_inexact
from conic_jax._inputs.units import unit_of
from conic_jax._trace.cache import compiled_program
from conic_jax._trace.copying import is_library
from conic_jax._trace.program import Program, traced_program

from .agreement import agree, beside, has_disagreed, notes
from .direct import Calling, Direct, Form, as_numpy_expects, as_outputs, widened
from .function import Adapted, Example, UserFunction
from .hosting import Host

_DIFFERS = "Traced, it gives other values than with NumPy"


class SparseOutput(TypeError):
    """A function returned a sparse matrix, which only the `jac` of an eager sum of squares may."""


class Lead(enum.Enum):
    """What runs the loop that will call a function."""

    HOST = enum.auto()  # Python, so only a function that is written with JAX is traced.
    EITHER = enum.auto()  # JAX if the function can be traced, and otherwise Python.
    JAX = enum.auto()


def _flat(
    function: UserFunction, inputs: tuple[PyTree, PyTree]
) -> tuple[Callable[..., list[Array]], list[Array]]:
    arrays, rebuild = extract(inputs, is_data)

    def of_arrays(*arrays: Array) -> list[Array]:
        return list(map(jnp.asarray, jax.tree.leaves(function(*rebuild(arrays)))))

    return of_arrays, arrays


def _failure(function: UserFunction, example: Example) -> Exception | None:
    of_arrays, arrays = _flat(function, example[:2])
    try:
        with jax.log_compiles(False):  # Nothing is compiled.
            jax.eval_shape(of_arrays, *arrays)
    except Exception as error:  # On the host the function will raise its own again.
        return error
    return None


def _on_host(function: UserCallable, calling: Calling, params: PyTree, rest: PyTree) -> PyTree:
    with as_numpy_expects(), jax.ensure_compile_time_eval():
        return calling(function, *jax.tree.map(widened, (params, rest)))


def _joined(outputs: PyTree) -> np.ndarray:
    return flatten(jax.tree.leaves(as_outputs(outputs)), float)


def _agrees(counterpart: UserFunction, example: Example) -> bool:
    """Whether the trace gives NumPy's values at the start, and beside it where no zero hides a
    term.
    """
    start, rest = example.inside_box()
    moving, rebuild = extract(start, is_inexact)
    aside = example._replace(params=rebuild(beside(np.asarray(v)) for v in moving)).inside_box()[0]
    of_arrays, arrays = _flat(counterpart, (start, rest))
    program, captured = traced_program(of_arrays, *arrays)
    if not is_concrete(captured):  # It reads traced values, so NumPy cannot run it.
        return True
    assert counterpart.function is not None
    run, ours, theirs = compiled_program(program), [], []
    for params in start, aside:
        try:
            theirs.append(
                _joined(_on_host(counterpart.function, counterpart.calling, params, rest))
            )
        except Exception:  # On the host it will raise again, if it is at fault.
            return False
        with untransformed():
            ours.append(_joined(run(captured, *extract((params, rest), is_data)[0])))
    kinds = (v.aval.dtype for v in program.jaxpr.outvars if v.aval.dtype.kind in "fc")
    return agree(
        np.stack(ours), np.stack(theirs), max((float(jnp.finfo(v).eps) for v in kinds), default=0)
    )


@functools.lru_cache(256)
def _missing_derivative(program: Program, moving: tuple[bool, ...], order: int) -> str | None:
    """JAX's error, if it cannot take so many derivatives in the `moving` inputs."""

    def function(*operands: Array) -> list[Array]:
        return program(list(operands[: program.x_at]), *operands[program.x_at :])

    def differentiated(function: Callable[..., PyTree], *operands: Array) -> PyTree:
        own, rebuild = extract(list(operands), [False] * program.x_at + list(moving))
        found = jax.jvp(lambda own: function(*rebuild(own)), (own,), (own,))[1]
        return [v for v in found if v.dtype != jax.dtypes.float0]

    try:
        derivative = functools.reduce(
            lambda f, _: functools.partial(differentiated, f), range(order), function
        )
        jax.make_jaxpr(derivative)(*(v.aval for v in program.operands))
    except (TypeError, ValueError, NotImplementedError) as error:
        return f"JAX lacks a derivative of it ({error})"
    return None


def _place(error: Exception, function: object) -> str:
    """The deepest line of the user's own code."""
    frames = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]
    own = getattr(getattr(function, "__code__", None), "co_filename", None)
    filename, line = ([v for v in frames if v[0] == own or not is_library(v[0])] or frames)[-1]
    source = linecache.getline(filename, line).strip()
    return f"JAX cannot trace line {line} of {filename}" + f", `{source}`" * bool(source)


def _way(function: UserCallable, calling: Calling, example: Example, order: int) -> bool | str:
    """Whether it needs JAX's functions in the place of NumPy's, or else why it needs the host."""
    as_it_is = UserFunction(function, None, calling, False, None)
    if (error := _failure(as_it_is, example)) is None:
        return False
    if is_widened() and not isinstance(error, jax.errors.JAXTypeError):
        with jax.enable_x64(False):
            if _failure(as_it_is, example) is None:
                raise NeedsFloat32
    if has_disagreed():
        return _DIFFERS
    of_arrays, arrays = _flat(UserFunction(function, None, calling, True, None), example[:2])
    try:
        program = traced_program(of_arrays, *arrays)[0]
    except Exception as error:
        return _place(error, function)
    own = extract(example.params, is_data)[0]
    moving = tuple(i < len(own) and is_inexact(v) for i, v in enumerate(arrays))
    return _missing_derivative(program, moving, order) or True


def _is_plain_numpy(function: UserCallable, calling: Calling, example: Example) -> bool:
    """Whether it runs on NumPy's arrays without JAX. Any calls of JAX are recorded, and not run."""

    def call() -> None:
        with np.errstate(all="ignore"):
            output = calling(function, *jax.tree.map(widened, example.inside_box()))
        plain.append(library(*jax.tree.leaves(output)) is np)

    plain: list[bool] = []
    try:
        return not jax.make_jaxpr(call)().eqns and plain[0]
    except Exception:  # It may need JAX's arrays. If it is at fault, it will raise again.
        return False


def direct(
    function: UserCallable,
    calling: Calling,
    example: Example,
    form: Form | None = None,
    unit: Unit = ...,
) -> Direct:
    """Wrap the function to be called as it is. `form` and `unit` are as in `adapted`."""
    if form is None or is_concrete(example[:2]):  # Stand-ins might make it raise.
        output = _on_host(function, calling, *example.inside_box())
        if hasattr(output, "tocsc"):
            raise SparseOutput(
                "The function returned a sparse matrix. Only the jac of an eager least_squares "
                "without constraints may, so return its toarray()."
            )
        plain = type(output) is np.ndarray and output.dtype.kind in "fc"
        if unit is not ... and (found := unit_of(output)) is not None and str(found) != str(unit):
            raise ValueError(f"model returns the unit '{found}'. Return that of ydata, or none.")
        form = Form.of(output if plain else as_outputs(output))
    if not form.leaves or any(v.dtype.kind not in "biufc" for v in form.leaves):
        raise TypeError(f"The function must return numbers, but it returned {output!r}.")
    # An output may be whole at the start by chance, as a sum over no terms is.
    if not any(v.dtype.kind in "fc" for v in form.leaves):
        form = form._replace(leaves=tuple(v._replace(dtype=np.dtype(float)) for v in form.leaves))
    return Direct(function, calling, form)


def _hosted(function: Direct, example: Example, is_objective: bool) -> UserFunction:
    host = Host(function, *example.concrete(), example.box(), is_objective)
    form = function.form
    handle = jax.device_put(host.handle())
    leaves = tuple(v._replace(dtype=jax.dtypes.canonicalize_dtype(v.dtype)) for v in form.leaves)
    return UserFunction(None, handle, function.calling, False, form._replace(leaves=leaves))


def adapted(
    function: UserCallable,
    calling: Calling,
    example: Example,
    name: str | None,
    lead: Lead = Lead.JAX,
    form: Form | None = None,
    unit: Unit = ...,
    compared: bool = True,
    order: int = 1,
    is_objective: bool = False,
) -> Adapted:
    """The function in the way that suits the `lead`. One with a `name` warns if that slows it.

    Args:
        form, unit: That of the output, if it is known, and the one that it may have.
        compared: Whether to compare a trace with NumPy here. Otherwise the caller does.
        order: How many derivatives will be taken.
        is_objective: Whether only its first output needs them.
    """
    if lead is Lead.HOST and _is_plain_numpy(function, calling, example):
        return direct(function, calling, example, form, unit)
    key, known = (id(function), calling, example.kinds, order, has_disagreed()), notes()
    if key not in known:  # The note holds the function, so that no other takes its id.
        known[key] = _way(function, calling, example, order), function
    way = known[key][0]
    if isinstance(way, bool):
        traceable = UserFunction(function, None, calling, way, None)
        if not (way and compared) or _agrees(traceable, example):
            return traceable
        way = _DIFFERS + ", perhaps because float32 cannot hold them" * (not setting("enable_x64"))
    as_it_is = direct(function, calling, example, form, unit)
    if name is not None and lead is not Lead.HOST:
        warn(
            f"{way}. So {name} is called on the host, with differences for its derivatives. That "
            "is slow, and has no grad. To trace it, use whole-array calls of NumPy or jax.numpy, "
            "with np.where for branches.",
            UserWarning,
        )
    return _hosted(as_it_is, example, is_objective) if lead is Lead.JAX else as_it_is
