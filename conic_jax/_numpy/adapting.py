"""Finding the way to call a user's function: as it is, through JAX's functions, or on the host."""

import enum
import linecache
import traceback
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data.units import unit_of
from .._numerics.aliases import PyTree, Unit, UserCallable
from .._numerics.context import setting
from .._numerics.host import library
from .._numerics.trees import extract, is_array, is_concrete, is_data, record, static
from .._numerics.warning import warn
from .._problem.closures import Fingerprint, fingerprint_of, is_library
from . import hosting
from .direct import Calling, Direct, Form, as_numpy_expects, as_outputs, widened
from .dispatch import through_jax
from .hosting import Host

# The traced values must be within this power of eps of NumPy's, as a fraction of their largest.
_AGREEMENT = 0.4


class Lead(enum.Enum):
    """What runs the loop that will call a function."""

    HOST = enum.auto()  # Python, so only a function that is written with JAX is traced.
    EITHER = enum.auto()  # JAX if the function can be traced, and otherwise Python.
    JAX = enum.auto()


@record
class UserFunction:
    """A function that can be traced. On the host it has a `handle` and the `form` of its output."""

    function: UserCallable | None
    handle: Array | None
    calling: Calling = static()
    is_numpy: bool = static()
    form: Form | None = static()

    def __call__(self, params: PyTree, rest: PyTree) -> PyTree:
        if self.function is None:
            assert self.handle is not None and self.form is not None
            return hosting.called(self.handle, self.form, params, rest)
        function = through_jax(self.function) if self.is_numpy else self.function
        return self.calling(function, params, rest)


Adapted = UserFunction | Direct


class Example(NamedTuple):
    """The inputs of one call. `box` gives the flat bounds, and is asked only for the host."""

    params: PyTree
    rest: PyTree
    box: Callable[[], np.ndarray | None] = lambda: None

    def concrete(self) -> tuple[PyTree, PyTree]:
        """With stand-ins for what is traced."""

        def value(leaf: object) -> object:
            if isinstance(leaf, jax.core.Tracer):
                return np.full(leaf.shape, leaf.dtype.kind in "fc", leaf.dtype)
            return leaf

        return jax.tree.map(value, self[:2])

    def inside_box(self) -> tuple[PyTree, PyTree]:
        """`concrete`, with the parameters within their bounds."""
        (params, rest), box = self.concrete(), self.box()
        if box is None:
            return params, rest
        moving, rebuild = extract(params, lambda v: is_array(v) and v.dtype.kind in "fc")
        start = np.clip(np.concatenate([np.ravel(v) for v in moving]), *box)
        return rebuild(Form.of(moving).split(start, cast=False)), rest

    @property
    def kinds(self) -> tuple[object, ...]:
        leaves, treedef = jax.tree.flatten(self[:2])
        return treedef, *((v.dtype, v.ndim) if is_array(v) else type(v) for v in leaves)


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


def _agrees(counterpart: UserFunction, example: Example) -> bool:
    """Compare with NumPy beside the start, at which a zero may hide a term or the fit be exact."""
    params, rest = example.concrete()
    moving, rebuild = extract(params, lambda v: is_array(v) and v.dtype.kind in "fc")
    params = rebuild(
        np.where(v == 0, 0.01, np.asarray(v) * (1 + 2**-7)).astype(v.dtype) for v in moving
    )
    of_arrays, arrays = _flat(counterpart, (params, rest))
    try:
        assert counterpart.function is not None
        wanted = as_outputs(_on_host(counterpart.function, counterpart.calling, params, rest))
        with jax.ensure_compile_time_eval():
            found = list(map(np.asarray, jax.jit(of_arrays)(*arrays)))
    except Exception:  # It reads traced values, or something that only the wrapper has.
        return True
    ours, theirs = (
        np.concatenate([np.ravel(v) for v in jax.tree.leaves(u)]) for u in (found, wanted)
    )
    if ours.shape != theirs.shape:
        return False
    eps, finite = (
        max((jnp.finfo(v.dtype).eps for v in found if v.dtype.kind in "fc"), default=0),
        np.isfinite(theirs),
    )
    largest = np.max(np.abs(theirs[finite]), initial=0)
    return bool(np.all(np.abs(ours[finite] - theirs[finite]) <= eps**_AGREEMENT * largest))


def _place(error: Exception, function: object) -> str:
    """The deepest line of the user's own code."""
    frames = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]
    own = getattr(getattr(function, "__code__", None), "co_filename", None)
    filename, line = ([v for v in frames if v[0] == own or not is_library(v[0])] or frames)[-1]
    source = linecache.getline(filename, line).strip()
    return f"JAX cannot trace line {line} of {filename}" + f", `{source}`" * bool(source)


def _way(function: UserCallable, calling: Calling, example: Example) -> bool | str:
    """Whether it needs JAX's functions in the place of NumPy's, or else why it needs the host."""
    if _failure(UserFunction(function, None, calling, False, None), example) is None:
        return False
    counterpart = UserFunction(function, None, calling, True, None)
    if (error := _failure(counterpart, example)) is not None:
        return _place(error, function)
    if _agrees(counterpart, example):
        return True
    cure = "" if setting("enable_x64") else ", perhaps because float32 cannot hold them"
    return f"Traced, it gives other values than with NumPy{cure}"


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
    """The function as it is. `form` and `unit` are as in `adapted`."""
    if form is None or is_concrete(example[:2]):  # Stand-ins might make it raise.
        output = _on_host(function, calling, *example.inside_box())
        plain = type(output) is np.ndarray and output.dtype.kind in "fc"
        if unit is not ... and (found := unit_of(output)) is not None and str(found) != str(unit):
            raise ValueError(f"model returns the unit '{found}'. Return that of ydata, or none.")
        form = Form.of(output if plain else as_outputs(output))
    if not form.leaves or any(v.dtype.kind not in "biufc" for v in form.leaves):
        raise TypeError(f"The function must return numbers, but it returned {output!r}.")
    # An output may be whole at the start by chance, as a sum over no terms is.
    if not any(v.dtype.kind in "fc" for v in form.leaves):
        form = form._replace(leaves=tuple(v.update(dtype=np.dtype(float)) for v in form.leaves))
    return Direct(function, calling, form)


def _hosted(function: Direct, example: Example) -> UserFunction:
    host, form = Host(function, *example.concrete(), example.box()), function.form
    leaves = tuple(v.update(dtype=jax.dtypes.canonicalize_dtype(v.dtype)) for v in form.leaves)
    return UserFunction(None, host.handle(), function.calling, False, form._replace(leaves=leaves))


def adapted(
    function: UserCallable,
    calling: Calling,
    example: Example,
    name: str | None,
    lead: Lead = Lead.JAX,
    form: Form | None = None,
    unit: Unit = ...,
    fingerprint: Fingerprint | None = None,
) -> Adapted:
    """The function in the way that suits the `lead`. One with a `name` warns if that slows it.

    `form` is that of the output, if it is known, and `unit` the one that it may have.
    """
    fingerprint, kinds = fingerprint or fingerprint_of(function), example.kinds

    def noted(ask: Callable[[UserCallable, Calling, Example], bool | str]) -> bool | str:
        if (key := (ask, calling, kinds, setting("enable_x64"))) not in fingerprint.notes:
            fingerprint.notes[key] = ask(function, calling, example)
            fingerprint.renew(function)
        return fingerprint.notes[key]

    if lead is Lead.HOST and noted(_is_plain_numpy):
        return direct(function, calling, example, form, unit)
    if isinstance(way := noted(_way), bool):
        return UserFunction(function, None, calling, way, None)
    as_it_is = direct(function, calling, example, form, unit)
    if name is not None and lead is not Lead.HOST:
        warn(
            f"{way}. So {name} is called on the host, with differences for its derivatives. That "
            "is slow, and has no grad. To trace it, use whole-array calls of NumPy or jax.numpy, "
            "with np.where for branches.",
            UserWarning,
        )
    return _hosted(as_it_is, example) if lead is Lead.JAX else as_it_is
