"""A Jacobian column by column, each through only the operations that its variable reaches.

Forward mode on a flat x sends a zero along every other path too. That wastes time, and where a
slope is infinite, as that of (t/τ)^β is at t = 0, it turns every column into NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from .._numerics.control import tie
from .._numerics.interpreting import interpret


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
    """A jaxpr in two parts: one takes its first input x to pieces, and the rest uses those."""

    def __init__(self, jaxpr: Any) -> None:
        self._jaxpr, x = jaxpr, jaxpr.invars[0]
        held = {x: np.arange(x.aval.size)}
        self._picking: list[Any] = []
        self._rest: list[Any] = []
        for eqn in jaxpr.eqns:
            source = eqn.invars[0] if len(eqn.invars) == 1 else None
            known = isinstance(source, core.Var) and source in held
            outputs = _picked(eqn, held[source]) if known else None
            (self._rest if outputs is None else self._picking).append(eqn)
            held.update(zip(eqn.outvars, outputs or (), strict=False))
        atoms = [*(atom for eqn in self._rest for atom in eqn.invars), *jaxpr.outvars]
        self._pieces = {v: held[v] for v in atoms if isinstance(v, core.Var) and v in held}

    @property
    def are_apart(self) -> bool:
        """Whether each piece is one variable, so that no zero is sent along any path."""
        return all(np.size(held) == 1 for held in self._pieces.values())

    def __call__(self, captured: list[Array], x: Array, inputs: list[Array], output: int) -> Array:
        """The derivative of that output in each variable, stacked."""
        jaxpr = self._jaxpr
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*captured, x, *inputs), strict=True))
        pieces = interpret(self._picking, values, list(self._pieces))
        values.update(zip(self._pieces, pieces, strict=True))

        def column(j: int) -> Array:
            own = [v for v, held in self._pieces.items() if np.any(held == j)]

            def rest(*moved: Array) -> Array:
                given = values | dict(zip(own, moved, strict=True))
                return interpret(self._rest, given, [jaxpr.outvars[output]])[0]

            seeds = [
                jnp.zeros_like(values[v]) + np.asarray(self._pieces[v] == j, x.dtype) for v in own
            ]
            return jax.jvp(rest, [values[v] for v in own], seeds)[1]

        return jnp.stack(tie([column(j) for j in range(x.size)], x[0]))
