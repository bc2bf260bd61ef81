"""The user's function, traced once, as a pytree that gives values and derivatives at a flat x."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.context import vary, varying
from .._numerics.trees import extract, record, static
from .parameters import Layout, list_to_array
from .program import Program

T = TypeVar("T")
Jac = None | bool | str | Callable[..., Any]


class Point(NamedTuple):
    """One evaluation of the objective."""

    x: Array
    f: Array
    g: Array
    aux: Any


@record
class Objective:
    """A pure function of x and of this pytree's leaves.

    `captured` holds what `fun` closes over and `inputs` what it is passed. With both in the
    open, a derivative rule can reach them and a batch can swap one member for another.
    """

    captured: list[Array]
    inputs: list[Array]
    program: Program = static()
    outputs: Any = static()
    mode: str = static()
    eps: float = static()
    varying: frozenset[str] = static()  # Under shard_map, the axes along which x must differ.

    def _run(self, x: Array) -> tuple[Array, tuple[Any, Array | None]]:
        flat = self.program(self.captured, x, *self.inputs)
        return self.outputs.unflatten(flat)

    def value(self, x: Array) -> Array:
        return self._run(x)[0]

    def aux(self, x: Array) -> Any:
        return self._run(x)[1][0]

    def __call__(self, x: Array) -> Point:
        if self.mode == "supplied":
            f, (aux, g) = self._run(x)
        elif self.mode == "forward":
            g, (f, aux) = jax.jacfwd(self._value_twice, has_aux=True)(x)
        else:
            try:
                (f, (aux, _)), g = jax.value_and_grad(self._run, has_aux=True)(x)
            except ValueError as error:
                if not any(word in str(error) for word in ("differentia", "JVP")):
                    raise
                raise ValueError(
                    "fun has no reverse-mode derivative. Pass jac='forward' if it holds a "
                    f"while_loop, or give the gradient with jac. JAX says: {error}"
                ) from error
        assert g is not None
        return Point(x, f, g, aux)

    def _value_twice(self, x: Array) -> tuple[Array, tuple[Array, Any]]:
        f, (aux, _) = self._run(x)
        return f, (f, aux)

    def gradient(self, x: Array) -> Array:
        return self(x).g

    def hvp(self, x: Array, v: Array) -> Array:
        """∇²f(x)·v."""
        return second_order(lambda: jax.jvp(self.gradient, (x,), (v,))[1])

    def hessian(self, x: Array) -> Array:
        """∇²f(x)."""
        matrix = second_order(lambda: jax.jacfwd(self.gradient)(x))
        return matrix / 2 + matrix.T / 2

    def given(self, args: Any, layout: Layout) -> "Objective":
        """The function on these arguments, which have the types that it was traced for."""
        return dataclasses.replace(self, inputs=extract((args, layout))[0])


def second_order(differentiate: Callable[[], T]) -> T:
    """Differentiate the gradient, or say why that cannot be done."""
    try:
        return differentiate()
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            "fun has no second derivative that JAX can take, and both differentiating through a "
            "solve and curvature='exact' need one. Write its gradient in JAX or give it a "
            f"custom_jvp; or put stop_gradient on the solve's inputs. JAX says: {error}"
        ) from error


def _pair(output: Any, expected: str) -> tuple[Any, Any]:
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"{expected}, but it returned {jax.tree.structure(output)}.")
    return output[0], output[1]


def _scalar(value: Any) -> Array:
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


def _flat_gradient(gradient: Any, layout: Layout) -> Array:
    leaves = jax.tree.leaves(gradient)
    if len(leaves) == len(layout.roles):
        leaves = layout.moving(leaves)
    elif len(layout.slots) == 1 and isinstance(gradient, list | tuple):
        leaves = [jnp.asarray(list_to_array(gradient))]
    found, wanted = [jnp.shape(leaf) for leaf in leaves], [slot.shape for slot in layout.slots]
    if found != wanted:
        raise ValueError(f"jac must give a gradient shaped like x0, {wanted}, but gave {found}.")
    # JAX's gradient at a complex point is the conjugate of the direction of steepest ascent.
    return layout.join([jnp.conj(leaf) for leaf in leaves])


def trace(
    fun: Callable[..., Any], x: Array, layout: Layout, args: tuple, jac: Jac, has_aux: bool
) -> Objective:
    """Trace `fun` and check what it returns. The objective has yet to be `given` its arguments."""
    inputs, with_inputs = extract((args, layout))
    precision = [layout.eps]

    def flat_fun(x: Array, *arrays: Array) -> tuple[Array, tuple[Any, Array | None]]:
        args, layout = with_inputs(arrays)
        params = layout.unflatten(x)
        output, g, aux = fun(params, *args), None, None
        if jac is True:
            output, gradient = _pair(output, "With jac=True, fun must return (value, gradient)")
            g = _flat_gradient(gradient, layout)
        elif callable(jac):
            g = _flat_gradient(jac(params, *args), layout)
        if has_aux:
            output, aux = _pair(output, "With has_aux=True, fun must return (value, aux)")
        value = _scalar(output)
        precision.append(float(jnp.finfo(value.dtype).eps))
        return value.astype(x.dtype), (aux, g)

    try:
        closed, shapes = jax.make_jaxpr(flat_fun, return_shape=True)(x, *inputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "conic_jax traces fun: write it with jax.numpy, and branch with jnp.where. For a "
            "NumPy objective use conic_jax.adapters.scipy.conic."
        )
        raise
    of_value, of_x = varying(closed.out_avals[0]), varying(x)
    if of_x - of_value:
        raise ValueError(
            "Under shard_map x0 differs between shards, but fun gives them all one value. To "
            "solve for one sharded x, call minimize outside shard_map."
        )
    if of_value - of_x:
        # Under shard_map, each shard has its own problem and so needs its own x.
        return trace(fun, vary(x, of_value), layout, args, jac, has_aux)
    mode = "reverse" if jac is None else jac if isinstance(jac, str) else "supplied"
    captured, outputs = list(map(_on_device, closed.consts)), jax.tree.structure(shapes)
    return Objective(captured, [], Program(closed.jaxpr), outputs, mode, max(precision), of_x)


def _on_device(constant: Any) -> Any:
    """A NumPy constant moves to the device once, and not at each call."""
    if isinstance(constant, Array) or not jax.sharding.get_abstract_mesh().empty:
        return constant
    with jax.ensure_compile_time_eval():
        return jax.device_put(constant)
