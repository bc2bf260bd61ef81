"""The members of a batch, and picking one out."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.context import vary, varying
from .._numerics.trees import extract, record, static
from .._solve.settings import Data


@record
class Members:
    """`mapped` says, for each leaf of `data`, whether its first axis runs over the members."""

    data: Data
    mapped: tuple[bool, ...] = static()
    size: int = static()

    def columns(self) -> list[Array]:
        """The mapped leaves."""
        return extract(self.data, self.mapped)[0]

    @property
    def own_bytes(self) -> int:
        """The size of one member's rows of the columns."""
        return sum(math.prod(v.shape[1:]) * v.dtype.itemsize for v in self.columns())

    def with_columns(self, columns: list[Array]) -> Data:
        return extract(self.data, self.mapped)[1](columns)

    def having_spent(self, spent: Any) -> "Members":
        """The members after a quick stage that took so many evaluations of each."""
        return Members(self.data._replace(spent=spent), (*self.mapped, True), self.size)

    def pick(self, index: Array | int) -> Data:
        return self.with_columns(
            [lax.dynamic_index_in_dim(v, index, keepdims=False) for v in self.columns()]
        )

    def blank(self) -> Data:
        """A member of zeros, which has the types of any."""
        return self.with_columns(
            [vary(jnp.zeros(v.shape[1:], v.dtype), varying(v)) for v in self.columns()]
        )

    def varying_alike(self) -> "Members":
        """Inside `shard_map` each shard keeps its own pace, so what it picks differs by shard."""
        axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
        if not axes:
            return self
        axes = frozenset().union(*map(varying, jax.tree.leaves(self.data)))
        return replace(self, data=self.with_columns([vary(v, axes) for v in self.columns()]))
