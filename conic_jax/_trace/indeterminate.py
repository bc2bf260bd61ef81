"""Derivatives in which a product such as 0·∞ counts as zero.

Autodiff meets those where a value has levelled off: in 1 / (1 + exp(u)) once exp overflows, or in
(x / c)^n at x = 0. Such a NaN would swallow the other terms of any sum that it joins.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.aliases import PyTree
from conic_jax._core.internals import ClosedJaxpr, JaxprEqn, bind

from .interpreter import interpret_body

T = TypeVar("T")

_PRODUCTS = frozenset({"mul", "div", "neg"})
# These add no two entries.
_PASSING = frozenset(
    """select_n broadcast_in_dim reshape squeeze transpose slice dynamic_slice gather rev pad
    concatenate stack split unstack convert_element_type copy""".split()  # noqa: SIM905
)


# A tangent times one of these may overflow, though a later factor would bring it back.
_STEEP = frozenset({"exp", "exp2", "cosh", "sinh"})


class _Tangent(NamedTuple):
    """A tangent, as `value` times a `factor` that gathers the factors from a steep one on."""

    value: Array
    is_product: bool
    factor: Array | None = None


class _Steep(NamedTuple):
    value: Array


Operand = Array | _Tangent | _Steep


def without_nans(v: Array) -> Array:
    return jnp.where(jnp.isnan(v), 0, v)


def _value(operand: Operand) -> Array:
    if isinstance(operand, _Tangent) and operand.factor is not None:
        return lax.mul(operand.value, operand.factor)
    return operand.value if isinstance(operand, _Tangent | _Steep) else operand


def _summand(operand: Operand) -> Array:
    suspect = isinstance(operand, _Tangent) and operand.is_product
    return without_nans(_value(operand)) if suspect else _value(operand)


def _product(eqn: JaxprEqn, operands: list[Operand], tangent: _Tangent) -> _Tangent:
    if eqn.primitive.name == "mul" and (steep := [v for v in operands if isinstance(v, _Steep)]):
        return _Tangent(_value(tangent), True, steep[0].value)
    if tangent.factor is None:
        return _Tangent(bind(eqn, list(map(_value, operands))), True)
    factors = [tangent.factor if v is tangent else _value(v) for v in operands]
    return tangent._replace(factor=bind(eqn, factors))


def _run(closed: ClosedJaxpr, inputs: Sequence[Operand], forward: bool) -> list[Operand]:
    def apply(eqn: JaxprEqn, operands: list[Operand]) -> Operand | list[Operand]:
        name = eqn.primitive.name
        tangents = [v for v in operands if isinstance(v, _Tangent)]
        if not tangents:
            result = bind(eqn, list(map(_value, operands)))
            return _Steep(result) if forward and name in _STEEP else result
        if name == "jit":
            return _run(eqn.params["jaxpr"], operands, forward)
        if name in _PRODUCTS and len(tangents) == 1:
            return _product(eqn, operands, tangents[0])
        passing = name in _PASSING
        result = bind(eqn, list(map(_value if passing else _summand, operands)))
        is_product = passing and any(v.is_product for v in tangents)

        def marked(v: Array) -> Operand:
            return _Tangent(v, is_product) if jnp.issubdtype(v.dtype, jnp.inexact) else v

        return list(map(marked, result)) if eqn.primitive.multiple_results else marked(result)

    return interpret_body(closed, inputs, apply)


def skipping_nan_products(derivative: Callable[[PyTree], T], seed: PyTree, forward: bool) -> T:
    """`derivative(seed)`, which is linear, with each product that is NaN left out of its sums.

    An output that is a product may still be NaN, and then stands for zero too.
    """
    closed, shapes = jax.make_jaxpr(derivative, return_shape=True)(seed)
    outputs = _run(closed, [_Tangent(v, False) for v in jax.tree.leaves(seed)], forward)
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(_value(v)) for v in outputs])
