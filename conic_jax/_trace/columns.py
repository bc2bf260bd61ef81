"""The derivatives of one value in each variable, as separate numbers.

Reverse mode on a flat x would pad each of them to a whole vector, and then add the vectors up.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.internals import JaxprEqn, Var

from .indeterminate import skipping_nan_products, without_nans
from .interpreter import interpret

Values = dict[Var, Array]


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
        self._picking: list[JaxprEqn] = []
        self._rest: list[JaxprEqn] = []
        for eqn in jaxpr.eqns:
            source = eqn.invars[0] if len(eqn.invars) == 1 else None
            known = isinstance(source, Var) and source in held
            outputs = _picked(eqn, held[source]) if known else None
            (self._rest if outputs is None else self._picking).append(eqn)
            held.update(zip(eqn.outvars, outputs or (), strict=False))
        atoms = [*(atom for eqn in self._rest for atom in eqn.invars), *jaxpr.outvars]
        self._pieces = {v: held[v] for v in atoms if isinstance(v, Var) and v in held}

    def pieces(self, captured: list[Array], x: Array, inputs: list[Array]) -> Values:
        """The values from which `outputs` go on."""
        jaxpr = self._jaxpr
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*captured, x, *inputs), strict=True))
        pieces = interpret(self._picking, values, list(self._pieces))
        return values | dict(zip(self._pieces, pieces, strict=True))

    def outputs(self, values: Values) -> list[Array]:
        return interpret(self._rest, values, self._jaxpr.outvars)

    def gradient(self, values: Values) -> tuple[Array, list[Array]]:
        """The first output, which has one entry, and its derivatives. NaN among those is zero."""
        pieces = [values[v] for v in self._pieces]
        output, pull = jax.vjp(
            lambda own: self.outputs(values | dict(zip(self._pieces, own, strict=True)))[0], pieces
        )
        (slopes,) = skipping_nan_products(pull, jnp.ones_like(output), forward=False)
        shares: list[list[Array]] = [[] for _ in range(self._size)]
        for held, slope in zip(self._pieces.values(), slopes, strict=True):
            for j, share in zip(
                np.ravel(held), slope.ravel() if slope.ndim else [slope], strict=True
            ):
                shares[j].append(share)
        zero = jnp.zeros((), pieces[0].dtype if pieces else output.dtype)

        def total(own: list[Array]) -> Array:
            return own[0] if len(own) == 1 else sum(map(without_nans, own), zero)

        return output.reshape(()), list(map(total, shares))
