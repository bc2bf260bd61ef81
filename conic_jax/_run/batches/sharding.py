"""A batch on a mesh: each device solves its own shard, and none talks to another."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from conic_jax._core.aliases import PyTree

from .members import Members

R = TypeVar("R")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Placement:
    """The mesh, and those of its axes over which the members are spread."""

    mesh: jax.sharding.Mesh | jax.sharding.AbstractMesh
    axes: tuple[str, ...]


def placement(members: Members) -> Placement | None:
    """Where the batch lies, or None if it is on one device or already inside `shard_map`."""
    found = None
    for column in members.columns():
        traced = isinstance(column, jax.core.Tracer)
        sharding = jax.typeof(column).sharding if traced else getattr(column, "sharding", None)
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
            continue
        mesh = sharding.mesh
        if AxisType.Manual in mesh.axis_types:
            return None
        axes = sharding.spec[0] if sharding.spec else None
        if axes:
            return Placement(mesh, (axes,) if isinstance(axes, str) else tuple(axes))
        # Under jit an automatic mesh does not say how an array is split, so use all of it.
        hidden = traced and AxisType.Explicit not in mesh.axis_types
        found = Placement(mesh, mesh.axis_names if hidden and members.size % mesh.size == 0 else ())
    return found


def is_typed_by_mesh(arrays: list[Array]) -> bool:
    return any(AxisType.Explicit in jax.typeof(v).sharding.mesh.axis_types for v in arrays)


def spread_alike(columns: list[Array]) -> list[Array]:
    """The columns, all split as the first that is split, which `vmap` asks of an explicit mesh."""
    kinds = [jax.typeof(v).sharding for v in columns]
    first = next((kind for kind in kinds if kind.spec and kind.spec[0]), None)
    if first is None:
        return columns
    return jax.sharding.reshard(columns, first.update(spec=PartitionSpec(first.spec[0])))


def shard_by_shard(
    function: Callable[..., R], placement: Placement, members: Members, *shared: PyTree
) -> R:
    """`function(members, *shared)` on each shard, with its own members."""
    mesh, split = placement.mesh, PartitionSpec(placement.axes or None)
    size = members.size // math.prod(mesh.shape[axis] for axis in placement.axes)
    arrays, treedef = jax.tree.flatten((members.data, shared))
    flags = itertools.zip_longest(arrays, members.mapped)
    specs = [split if mapped else PartitionSpec() for _, mapped in flags]
    if AxisType.Explicit in mesh.axis_types:
        arrays = jax.sharding.reshard(arrays, [NamedSharding(mesh, spec) for spec in specs])

    def on_shard(arrays: list[Array]) -> R:
        data, shared = jax.tree.unflatten(treedef, arrays)
        return function(Members(data, members.mapped, size), *shared)

    mapped = jax.shard_map(on_shard, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)
    return mapped(arrays)


def check_progress(in_program: bool) -> None:
    if in_program:
        raise ValueError(
            "progress=True needs an eager call on one device: under jit, vmap or grad, or on a "
            "mesh, the batch is one compiled program. Drop progress, or use callback."
        )
