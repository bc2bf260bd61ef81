"""Code for a CPU and code for an accelerator, chosen when the program is lowered."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from .aliases import PyTree
from .context import callers_settings, on_mesh

T = TypeVar("T")
Flat = Callable[..., list[Array]]

_choice = core.Primitive("by_platform")
_choice.multiple_results = True


def by_platform(cpu: Callable[..., T], accelerator: Callable[..., T], *operands: PyTree) -> T:
    """As `lax.platform_dependent`, but `accelerator` is traced only for a program that needs it.

    The functions must not close over traced values, and cannot be differentiated.
    """
    arrays, treedef = jax.tree.flatten(operands)
    if any(map(on_mesh, arrays)):  # Their types hold only inside the caller's context.
        return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
    closed, shapes = jax.make_jaxpr(cpu, return_shape=True)(*operands)
    if closed.effects:
        return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)
    settings = callers_settings()

    def later(*arrays: Array) -> list[Array]:
        with settings():
            return jax.tree.leaves(accelerator(*jax.tree.unflatten(treedef, arrays)))

    return jax.tree.unflatten(
        jax.tree.structure(shapes), _choice.bind(*arrays, cpu=closed, other=later)
    )


def _batched(
    arrays: list[Array], axes: list, cpu: core.ClosedJaxpr, other: Flat
) -> tuple[list[Array], list[int]]:
    mapped = (jax.vmap(function, tuple(axes)) for function in (core.jaxpr_as_fun(cpu), other))
    outputs = by_platform(*mapped, *arrays)
    return outputs, [0] * len(outputs)


def _on_cpu(*arrays: Array, cpu: core.ClosedJaxpr, other: Flat) -> list[Array]:
    return core.jaxpr_as_fun(cpu)(*arrays)


_choice.def_impl(_on_cpu)  # Without jit, it runs anywhere.
_choice.def_abstract_eval(lambda *_, cpu, other: cpu.out_avals)
batching.primitive_batchers[_choice] = _batched
mlir.register_lowering(_choice, mlir.lower_fun(_on_cpu), platform="cpu")
mlir.register_lowering(_choice, mlir.lower_fun(lambda *arrays, cpu, other: other(*arrays)))
