"""A user's function in a form that JAX can trace, and an example of its inputs."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.context import is_staging, setting
from conic_jax._core.flat import flatten
from conic_jax._core.internals import INLINE_AT_ONCE
from conic_jax._core.trees import extract, is_array, is_data, is_inexact, record, static

from . import hosting
from .agreement import notes
from .direct import Calling, Direct, Form
from .dispatch import through_jax

T = TypeVar("T")


@record
class UserFunction:
    """A function that can be traced. On the host it has a `handle` and the `form` of its output."""

    function: UserCallable | None
    handle: Array | None
    calling: Calling = static()
    is_numpy: bool = static()
    form: Form | None = static()

    def __call__(self, params: PyTree, rest: PyTree) -> PyTree:
        if self.function is None:
            assert self.handle is not None and self.form is not None
            return hosting.called(self.handle, self.form, params, rest)
        arrays, with_arrays = extract((params, rest), is_data)
        if not all(isinstance(v, jax.core.Tracer) for v in arrays) or not is_staging():
            return self._run(params, rest)
        # One call may trace a function several times. With this `jit` the first trace serves all.
        others, treedef = jax.tree.flatten(with_arrays([None] * len(arrays)))
        key = id(self.function), self.calling, self.is_numpy, treedef, *map(id, others)
        if key not in (known := notes()):
            known[key] = jax.jit(
                lambda arrays: self._run(*with_arrays(arrays)), inline=INLINE_AT_ONCE
            )
        return known[key](arrays)

    def _run(self, params: PyTree, rest: PyTree) -> PyTree:
        assert self.function is not None
        function = through_jax(self.function) if self.is_numpy else self.function
        # By default a GPU keeps three digits of a float32 product, which would pass for noise.
        chosen = setting("default_matmul_precision") is not None and not self.is_numpy
        with contextlib.nullcontext() if chosen else jax.default_matmul_precision("highest"):
            return self.calling(function, params, rest)


Adapted = UserFunction | Direct


def _is_function(node: object) -> bool:
    return isinstance(node, UserFunction)


def has_numpy_trace(tree: PyTree) -> bool:
    """Whether a function in the tree is written with NumPy, and traced."""
    return any(_is_function(v) and v.is_numpy for v in jax.tree.leaves(tree, _is_function))


def as_written(tree: T) -> T:
    """The tree with each traced NumPy function as the user wrote it, to be run by NumPy."""
    return jax.tree.map(
        lambda v: dataclasses.replace(v, is_numpy=False) if _is_function(v) else v,
        tree,
        is_leaf=_is_function,
    )


class Example(NamedTuple):
    """The inputs of one call. `box` gives the flat bounds, and is asked only for NumPy."""

    params: PyTree
    rest: PyTree
    box: Callable[[], np.ndarray | None] = lambda: None

    def concrete(self) -> tuple[PyTree, PyTree]:
        """The inputs, with stand-ins for what is traced."""

        def value(leaf: object) -> object:
            if isinstance(leaf, jax.core.Tracer):
                return np.full(leaf.shape, leaf.dtype.kind in "fc", leaf.dtype)
            return leaf

        return jax.tree.map(value, self[:2])

    def inside_box(self) -> tuple[PyTree, PyTree]:
        """`concrete`, with the parameters within their bounds."""
        (params, rest), box = self.concrete(), self.box()
        if box is None:
            return params, rest
        moving, rebuild = extract(params, is_inexact)
        start = np.clip(flatten(list(map(np.asarray, moving)), float), *box)
        pairs = zip(Form.of(moving).split(start, cast=False), moving, strict=True)
        return rebuild(new.astype(old.dtype) for new, old in pairs), rest

    @property
    def kinds(self) -> tuple[object, ...]:
        leaves, treedef = jax.tree.flatten(self[:2])
        return treedef, *((v.dtype, v.ndim) if is_array(v) else type(v) for v in leaves)
