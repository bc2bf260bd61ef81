"""A batch on a mesh: each device solves its own shard, and none talks to another."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from .._numerics.trees import extract, is_array
from .members import Members


@dataclasses.dataclass(frozen=True)
class Placement:
    """The mesh, and those of its axes over which the members are spread."""

    mesh: Any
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


def shard_by_shard(
    solve: Callable[..., Any], placement: Placement, settings: Any, members: Members, plan: Any
) -> Any:
    """`solve(settings, members, plan)` on each shard."""
    mesh, split = placement.mesh, PartitionSpec(placement.axes or None)
    shards = math.prod(mesh.shape[axis] for axis in placement.axes)
    arrays, replace = extract((members.data, settings))
    flags = itertools.zip_longest(jax.tree.leaves((members.data, settings)), members.mapped)
    specs = [split if mapped else PartitionSpec() for leaf, mapped in flags if is_array(leaf)]
    if AxisType.Explicit in mesh.axis_types:
        arrays = jax.sharding.reshard(arrays, [NamedSharding(mesh, spec) for spec in specs])

    def on_shard(arrays: list[Array]) -> Any:
        data, settings = replace(arrays)
        return solve(settings, Members(data, members.mapped, members.size // shards), plan)

    return jax.shard_map(on_shard, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)(
        arrays
    )
