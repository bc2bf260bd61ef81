"""Integer arithmetic that does not wrap round on its way to a real number.

JAX's integers have 32 bits by default, so the square of 50,000 is negative. Here a result of such
arithmetic has a floating-point shadow. Where that is out of the integer's range, it is what gets
converted or compared. Indices and bits stay as they are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from conic_jax._core.aliases import PyTree
from conic_jax._core.internals import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, bind

from .interpreter import interpret_body

_MAY_WRAP = frozenset(
    "add sub mul neg integer_pow square reduce_sum reduce_prod cumsum cumprod dot_general".split()  # noqa: SIM905
)
# These mean the same on floats. Each maps to the operands that hold values, and not indices.
_PASSING = dict.fromkeys(
    """abs sign max min rem div clamp reduce_max reduce_min broadcast_in_dim reshape squeeze
    transpose slice rev concatenate stack pad copy convert_element_type""".split(),  # noqa: SIM905
    slice(None),
) | {"select_n": slice(1, None), "gather": slice(1), "dynamic_slice": slice(1)}
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})


class _Shadowed(NamedTuple):
    """An integer, and a function that traces its floating-point shadow if that is asked for."""

    whole: Array
    shadow: Callable[[], Array]

    def wrapped(self) -> Array:
        limits = jnp.iinfo(self.whole.dtype)
        # The margin is for the shadow's rounding.
        return (self.shadow() > 0.999 * float(limits.max)) | (
            self.shadow() < 0.999 * float(limits.min) - 0.5
        )


def _whole(value: Array | _Shadowed) -> Array:
    return value.whole if isinstance(value, _Shadowed) else value


def _real(value: Array | _Shadowed, dtype: DTypeLike = float) -> Array:
    exact = jnp.asarray(_whole(value)).astype(dtype)
    if not isinstance(value, _Shadowed):
        return exact
    return jnp.where(value.wrapped(), value.shadow().astype(dtype), exact)


def _is_integer(var: Var | Literal) -> bool:
    dtype = getattr(var.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "iu"


def _may_wrap(jaxpr: Jaxpr) -> bool:
    return any(
        _may_wrap(eqn.params["jaxpr"].jaxpr)
        if eqn.primitive.name == "jit"
        else eqn.primitive.name in _MAY_WRAP and _is_integer(eqn.outvars[0])
        for eqn in jaxpr.eqns
    )


def _shadow(eqn: JaxprEqn, operands: list[Array | _Shadowed]) -> Array:
    name, inputs = eqn.primitive.name, list(map(_whole, operands))
    values = _PASSING.get(name, slice(None))
    inputs[values] = map(_real, operands[values])
    if name == "convert_element_type":
        return inputs[0]
    params = {
        k: None if k in ("preferred_element_type", "out_dtype") else v
        for k, v in eqn.params.items()
    }
    result = bind(eqn.replace(params=params), inputs)
    return jnp.trunc(result) if name == "div" else result


class _Rewriter:
    def __init__(self) -> None:
        self.changed = False

    def apply(self, eqn: JaxprEqn, operands: list[Array | _Shadowed]) -> PyTree:
        name = eqn.primitive.name
        shadowed = [v for v in operands if isinstance(v, _Shadowed)]
        if name == "jit" and (shadowed or _may_wrap(eqn.params["jaxpr"].jaxpr)):
            return interpret_body(eqn.params["jaxpr"], operands, self.apply)
        result = bind(eqn, list(map(_whole, operands)))
        if name in _MAY_WRAP or (shadowed and name in _PASSING):
            if _is_integer(eqn.outvars[0]) and all(map(_is_integer, eqn.invars[-1:])):
                return _Shadowed(result, functools.cache(lambda: _shadow(eqn, operands)))
            if name == "convert_element_type" and jnp.issubdtype(result.dtype, jnp.floating):
                self.changed = True
                return _real(operands[0], result.dtype)
        if shadowed and name in _COMPARISONS:
            wrapped = functools.reduce(jnp.logical_or, (v.wrapped() for v in shadowed))
            self.changed = True
            return jnp.where(wrapped, bind(eqn, list(map(_real, operands))), result)
        return result


def without_wrapping(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same jaxpr, unless some integer arithmetic in it leads to a real number or a test."""
    if not _may_wrap(closed.jaxpr):
        return closed
    rewriter = _Rewriter()

    def run(*inputs: Array) -> list[Array]:
        return list(map(_whole, interpret_body(closed, inputs, rewriter.apply)))

    with jax.numpy_dtype_promotion("standard"):
        new = jax.make_jaxpr(run)(*closed.in_avals)
    return new if rewriter.changed else closed
