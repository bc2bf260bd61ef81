"""Tracing the user's function to an `Objective`, and checking what it returns."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.context import NeedsFloat32, vary
from conic_jax._core.internals import varying
from conic_jax._core.trees import extract
from conic_jax._inputs.layout import Layout, list_to_array
from conic_jax._trace.integers import without_wrapping
from conic_jax._trace.program import program_of

from .objective import Jac, Objective, SumOfSquares
from .statements import has_constraints, trace_constraints


class Untraceable(Exception):
    """The user's function raised this error's cause while it was traced."""


def _called(function: UserCallable, *arguments: PyTree) -> PyTree:
    try:
        return function(*arguments)
    except NeedsFloat32:
        raise
    except Exception as error:
        raise Untraceable from error


def pair(output: PyTree, expected: str) -> tuple[PyTree, PyTree]:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"{expected}, but it returned {jax.tree.structure(output)}.")
    return output[0], output[1]


def _scalar(value: PyTree) -> Array:
    if isinstance(value, tuple | list | dict) or value is None:
        raise TypeError(
            f"fun must return a real scalar, but it returned a {type(value).__name__}. Pass "
            "has_aux=True for (value, aux), or jac=True for (value, gradient)."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {value.shape}. Sum it (for "
            "residuals, their squares), or use minimize_batch for many problems."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real floating-point scalar, but it returned {value.dtype}. "
            "For a complex value, take jnp.real or jnp.abs."
        )
    return value.reshape(())


def _flat_gradient(gradient: PyTree, layout: Layout) -> Array:
    leaves = jax.tree.leaves(gradient)
    if len(leaves) == len(layout.roles):
        leaves = layout.moving(leaves)
    elif len(layout.slots) == 1 and isinstance(gradient, list | tuple):
        leaves = [jnp.asarray(list_to_array(gradient))]
    found = [jnp.shape(leaf) for leaf in leaves]
    wanted = [slot.shape for slot in layout.slots]
    if found != wanted:
        raise ValueError(f"jac must give a gradient shaped like x0, {wanted}, but gave {found}.")
    # JAX's gradient at a complex point is the conjugate of the direction of steepest ascent.
    return layout.join([jnp.conj(leaf) for leaf in leaves])


def trace(
    fun: UserCallable, x: Array, layout: Layout, args: tuple, jac: Jac, has_aux: bool
) -> Objective:
    """Trace `fun` and check what it returns. The objective has yet to be `given` its arguments."""
    inputs, with_inputs = extract((args, layout))
    precision, constrained = [layout.eps], has_constraints(args)

    def flat_fun(x: Array, *arrays: Array) -> tuple[Array, tuple[PyTree, PyTree]]:
        args, layout = with_inputs(arrays)
        params, args = layout.unflatten(x), args[:-1] if constrained else args
        g: PyTree = None
        output, aux = _called(fun, params, *args), None
        if jac is True:
            output, gradient = pair(output, "With jac=True, fun must return (value, gradient)")
            g = _flat_gradient(gradient, layout)
        elif callable(jac):
            g = _flat_gradient(_called(jac, params, *args), layout)
        if has_aux:
            output, aux = pair(output, "With has_aux=True, fun must return (value, aux)")
        if isinstance(output, SumOfSquares):
            precision.append(output.eps)
            output, g = output.value, output
        value = _scalar(output)
        precision.append(float(jnp.finfo(value.dtype).eps))
        return value.astype(x.dtype), (aux, g)

    closed, shapes = jax.make_jaxpr(flat_fun, return_shape=True)(x, *inputs)
    closed = without_wrapping(closed)
    of_value, of_x = varying(closed.out_avals[0]), varying(x)
    if of_x - of_value:
        raise ValueError(
            "Under shard_map x0 differs between shards, but fun gives them all one value. To "
            "solve for one sharded x, call minimize outside shard_map."
        )
    rows = trace_constraints(x, layout, args) if constrained else None
    if rows is not None:
        of_value = of_value.union(*(varying(v.aval) for v in rows.program.jaxpr.outvars))
    if of_value - of_x:
        # Under shard_map, each shard has its own problem and so needs its own x.
        return trace(fun, vary(x, of_value), layout, args, jac, has_aux)
    mode = "supplied" if shapes[1][1] is not None else jac if isinstance(jac, str) else "reverse"
    captured, outputs = list(map(placed_once, closed.consts)), jax.tree.structure(shapes)
    program = program_of(closed)
    objective = Objective(captured, [], program, outputs, mode, max(*precision, program.eps), of_x)
    return replace(objective, constraints=jax.tree.map(placed_once, rows))


def placed_once(constant: Any) -> Any:
    """Move a NumPy constant to the device now, so that no later call has to."""
    if isinstance(constant, Array) or not jax.sharding.get_abstract_mesh().empty:
        return constant
    with jax.ensure_compile_time_eval():  # On a CPU it could share the user's memory.
        return jax.device_put(constant, may_alias=False)
