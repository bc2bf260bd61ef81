"""A Jacobian column by column, each through only the operations that its variable reaches.

Forward mode on a flat x sends a zero along every other path too. That wastes time, and where a
slope is infinite, as that of (t/τ)^β is at t = 0, it turns every column into NaN.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from .._numerics.control import typed_like
from .._numerics.indeterminate import skipping_nan_products
from .._numerics.interpreting import interpret

T = TypeVar("T")
Values = dict[core.Var, Array]


def _picked(eqn: Any, held: np.ndarray) -> list[np.ndarray] | None:
    """If the equation only picks entries out of its input, which of them each output holds."""
    name, params = eqn.primitive.name, eqn.params
    if name == "slice":
        strides = params["strides"] or (1,) * held.ndim
        return [held[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "split":
        return np.split(held, np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        return list(np.moveaxis(held, params["axis"], 0))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [held.reshape(eqn.outvars[0].aval.shape)]
    return None


class Columns:
    """A jaxpr in two parts: one takes x, its input `x_at`, to pieces, and the rest uses those."""

    def __init__(self, jaxpr: Any, x_at: int = 0) -> None:
        self._jaxpr, x = jaxpr, jaxpr.invars[x_at]
        self._size = x.aval.size
        held = {x: np.arange(x.aval.size)}
        self._picking: list[core.JaxprEqn] = []
        self._rest: list[core.JaxprEqn] = []
        for eqn in jaxpr.eqns:
            source = eqn.invars[0] if len(eqn.invars) == 1 else None
            known = isinstance(source, core.Var) and source in held
            outputs = _picked(eqn, held[source]) if known else None
            (self._rest if outputs is None else self._picking).append(eqn)
            held.update(zip(eqn.outvars, outputs or (), strict=False))
        atoms = [*(atom for eqn in self._rest for atom in eqn.invars), *jaxpr.outvars]
        self._pieces = {v: held[v] for v in atoms if isinstance(v, core.Var) and v in held}

    def pieces(self, captured: list[Array], x: Array, inputs: list[Array]) -> Values:
        """The values from which `outputs` go on."""
        jaxpr = self._jaxpr
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*captured, x, *inputs), strict=True))
        pieces = interpret(self._picking, values, list(self._pieces))
        return values | dict(zip(self._pieces, pieces, strict=True))

    def outputs(self, values: Values) -> list[Array]:
        return interpret(self._rest, values, self._jaxpr.outvars)

    def _moving(
        self, j: int, function: Callable[[Values], T], values: Values
    ) -> tuple[list[Array], list[Array], Callable[..., T]]:
        """The pieces that hold variable j, their derivatives in it, and `function` of them."""
        own = {v: held == j for v, held in self._pieces.items() if np.any(held == j)}
        seeds = [jnp.zeros_like(values[v]) + np.asarray(own[v], values[v].dtype) for v in own]

        def moved(*pieces: Array) -> T:
            return function(values | dict(zip(own, pieces, strict=True)))

        return [values[v] for v in own], seeds, moved

    def along(self, j: int, function: Callable[[Values], T], values: Values) -> T:
        """The derivative of `function(values)` in variable j."""
        pieces, seeds, moved = self._moving(j, function, values)
        return jax.jvp(moved, pieces, seeds)[1]

    def slope(self, j: int, output: int, values: Values) -> Array:
        """The derivative of that output in variable j. A NaN in it stands for zero."""
        pieces, seeds, moved = self._moving(j, lambda v: self.outputs(v)[output], values)
        return skipping_nan_products(lambda seeds: jax.jvp(moved, pieces, seeds)[1], seeds, True)

    def gradient(self, values: Values, output: int) -> tuple[list[Array], list[Array]]:
        """The outputs, and by reverse mode the derivatives of one, which has a single entry."""

        def chosen(pieces: list[Array]) -> tuple[Array, list[Array]]:
            outputs = self.outputs(values | dict(zip(self._pieces, pieces, strict=True)))
            return outputs[output].reshape(()), outputs

        slopes, outputs = jax.grad(chosen, has_aux=True)([values[v] for v in self._pieces])
        shares: list[list[Array]] = [[] for _ in range(self._size)]
        for held, slope in zip(self._pieces.values(), slopes, strict=True):
            for j, share in zip(
                np.ravel(held), slope.ravel() if slope.ndim else [slope], strict=True
            ):
                shares[j].append(share)
        zero: Any = np.zeros((), outputs[output].dtype)
        return outputs, [functools.reduce(operator.add, own or [zero]) for own in shares]

    def __call__(self, captured: list[Array], x: Array, inputs: list[Array], output: int) -> Array:
        """The derivative of that output in each variable, stacked."""
        values = self.pieces(captured, x, inputs)
        return jnp.stack(typed_like([self.slope(j, output, values) for j in range(x.size)], x[0]))
