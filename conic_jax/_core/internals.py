"""All that this package takes from JAX beyond its stable interface.

No other module may import `jax.extend`, `jax.interpreters` or `jax._src`, or ask for JAX's version.
`tests/test_jax_internals.py` has a test for each assumption that is made here.
"""

import contextlib
import functools
import os
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.interpreters import batching, mlir, xla

__all__ = ["ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Var", "jaxpr_as_fun"]

# From 0.11 XLA compiles a small loop on a CPU into one kernel. Before, each operation in it is a
# task of its own.
FUSES_SMALL_LOOPS = jax.__version_info__ >= (0, 11)
# JAX 0.10 can only interpret our GPU kernel: it has no square root there, and no layouts.
HAS_KERNEL_LAYOUTS = jax.__version_info__ >= (0, 11)
# With this `jit` inlines its function while it is traced, so the arrays that it closes over become
# constants of the caller. Where JAX has `Inline`, True would leave them inside the cached program.
INLINE_AT_ONCE: Any = getattr(getattr(jax, "Inline", None), "JAX_EARLY", True)
# For each operation that calls a function, the parameter that holds the body.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
# The same for the calls that bring a derivative rule of their own.
CALLS_WITH_RULES = dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
# JAX wraps the function of a callback in one of this name, anew at each trace.
CALLBACK_WRAPPER = "_flat_callback"


def bind(eqn: JaxprEqn, inputs: Sequence[Any]) -> Any:
    """Apply the operation of an equation to these inputs."""
    return eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))


def evaluate(jaxpr: Jaxpr, operands: Sequence[Any]) -> list[Array]:
    """Run a jaxpr on its constants, followed by its inputs."""
    constants = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, operands[:constants], *operands[constants:])


def body_and_constants(body: Any) -> tuple[Jaxpr, list[Any]]:
    """Split a jaxpr that may or may not be closed over constants."""
    return getattr(body, "jaxpr", body), list(getattr(body, "consts", ()))


def inner_jaxprs(eqn: JaxprEqn) -> list[Jaxpr]:
    """The bodies and branches that an equation holds."""
    return list(core.jaxprs_in_params(eqn.params))


def with_constants_as_inputs(closed: ClosedJaxpr) -> Jaxpr:
    """Since JAX 0.12 a jaxpr holds its constants, and a cache must not keep them alive."""
    inner = closed.jaxpr
    inputs = [*inner.constvars, *inner.invars]
    info = inner.debug_info.with_unknown_names()
    return Jaxpr([], inputs, inner.outvars, inner.eqns, inner.effects, info)


def is_from_jax(body: ClosedJaxpr) -> bool:
    """Whether the function that was traced to this body is one of JAX's own."""
    return "/jax/" in body.jaxpr.debug_info.func_src_info.replace(os.sep, "/")


def scan_operands(eqn: JaxprEqn, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Split the inputs of a scan into what its trips share, carry, and take a row of."""
    params = eqn.params
    if "ft_in" in params:  # JAX 0.12.
        shared, carried = map(len, params["ft_in"].unpack()[:2])
    else:
        shared, carried = params["num_consts"], params["num_carry"]
    return inputs[:shared], inputs[shared : shared + carried], inputs[shared + carried :]


def untransformed() -> contextlib.AbstractContextManager:
    """A context in which operations run at once, whatever transformation surrounds it."""
    return jax.core.eval_context()


def is_transformed() -> bool:
    """Whether this is inside `jit`, `vmap`, `grad` or the like, whatever values they trace."""
    present = core.get_opaque_trace_state()
    with untransformed():
        return present != core.get_opaque_trace_state()


def varying(value: object) -> frozenset[str]:
    """The axes of a `shard_map` along which an array, or a type, differs between shards."""
    kind = getattr(value, "manual_axis_type", None) or jax.typeof(value).manual_axis_type
    return frozenset(kind.varying)


def new_primitive(
    name: str, by_platform: Mapping[str | None, Callable], types: Callable, batched: Callable
) -> Callable[..., list[Array]]:
    """An operation that is lowered by tracing the function for its platform, or that for None.

    `types` gives those of its outputs, and `batched` is its rule for `vmap`. Outside `jit` it runs
    the function for a CPU, on any device.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    # JAX 0.12 would ask for a rule to expand such operations as `searchsorted` in a jaxpr among the
    # parameters. The lowering does that when it traces the function.
    vars(primitive)["is_high"] = lambda *_, **__: False
    primitive.def_impl(by_platform["cpu"])
    primitive.def_abstract_eval(types)
    batching.primitive_batchers[primitive] = batched
    for platform, function in by_platform.items():
        mlir.register_lowering(primitive, mlir.lower_fun(function), platform)
    return primitive.bind


@functools.cache
def convert_by_precision() -> None:
    """From now on, have JAX keep its conversion of a NumPy array for each precision.

    JAX converts an array only once while any trace holds it, whatever x64 has become. So data that
    the user's `jit` has read would reach a float64 call rounded, and data that a float64 call has
    read would break that `jit`. This handler differs from JAX's own only in the key of its cache.
    """
    typed = type(xla.canonicalize_dtype_handlers[np.ndarray](np.zeros(1)))
    sources: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
    results: weakref.WeakValueDictionary = weakref.WeakValueDictionary()

    def convert(array: np.ndarray) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        key = id(array), dtype
        result = results.get(key)
        if result is None or sources.get(key) is not array:
            result = results[key] = typed(np.asarray(array, dtype))
            sources[key] = array
        return result

    xla.canonicalize_dtype_handlers[np.ndarray] = convert


def kernel_interpreter() -> object:
    """The setting that makes Pallas interpret a Mosaic GPU kernel. It takes long to import."""
    from jax._src.pallas.mosaic_gpu.interpret.params import InterpretGPUParams

    return InterpretGPUParams()
