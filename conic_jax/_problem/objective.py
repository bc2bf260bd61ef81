"""The user's function, traced once, as a pytree that gives values and derivatives at a flat x."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
from jax import Array
from jax.tree_util import PyTreeDef

from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.trees import extract, record, static
from conic_jax._inputs.layout import Layout
from conic_jax._trace.program import Program

from .constraint_rows import Constraints, LinearisedRows, Rows

T = TypeVar("T")
Jac = None | bool | str | UserCallable


class Point(NamedTuple):
    """One evaluation of the objective.

    For a sum of squares, `factor`ᵀ`factor` is JᵀJ. If there are `constraints`, they are
    `LinearisedRows`.
    """

    x: Array
    f: Array
    g: Array
    aux: PyTree
    factor: Any = None
    constraints: Any = None


@record
class SumOfSquares:
    """What a function returns in place of f to give its flat gradient and the factor of JᵀJ."""

    value: Array
    gradient: Array
    factor: Array | None
    eps: float = static()


@record
class Objective:
    """A pure function of x and of this pytree's leaves.

    `captured` holds what `fun` closes over and `inputs` what it is passed. With both in the
    open, a derivative rule can reach them and a batch can swap one member for another.
    """

    captured: list[Array]
    inputs: list[Array]
    program: Program = static()
    outputs: PyTreeDef = static()
    mode: str = static()
    eps: float = static()
    varying: frozenset[str] = static()  # Under shard_map, the axes along which x must differ.
    constraints: Constraints | None = dataclasses.field(default=None, kw_only=True)

    @property
    def work(self) -> float:
        """Roughly, the elements that one value touches."""
        return self.program.work

    def _run(self, x: Array) -> tuple[Array, tuple[PyTree, PyTree]]:
        flat = self.program(self.captured, x, *self.inputs)
        return self.outputs.unflatten(flat)

    def value(self, x: Array) -> Array:
        return self._run(x)[0]

    def aux(self, x: Array) -> PyTree:
        return self._run(x)[1][0]

    def rows_at(self, x: Array) -> Rows:
        """The constraints, which it must have."""
        assert self.constraints is not None
        return self.constraints.rows(x, self.inputs)

    def linearised(self, x: Array) -> LinearisedRows:
        assert self.constraints is not None
        return self.constraints.linearised(x, self.inputs)

    def __call__(self, x: Array) -> Point:
        if self.mode == "supplied":
            f, (aux, g) = self._run(x)
            if isinstance(g, SumOfSquares):
                return Point(x, f, g.gradient, aux, g.factor)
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

    def _value_twice(self, x: Array) -> tuple[Array, tuple[Array, PyTree]]:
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

    def in_any_mode(self, x: Array) -> Self:
        """The objective, in forward mode if it has no other."""
        try:
            jax.eval_shape(self.gradient, x)
        except ValueError:
            return dataclasses.replace(self, mode="forward")
        return self

    def given(self, args: PyTree, layout: Layout) -> Self:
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
