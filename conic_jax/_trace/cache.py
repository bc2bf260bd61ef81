"""The two stages of a call.

The first traces the user's function. It does so at every call, since a function may read anything:
a file, a setting or a global. The second compiles the solver. It is looked up by what the function
computes, so a new trace of the same thing compiles nothing.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from conic_jax._core.trees import extract, is_data

from .program import Program

T = TypeVar("T")

# These passes only optimise, and in a tiny loop gain less than they cost. XLA skips a name that it
# does not know.
_SPARED = (
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
    "simplify-while-loops",
    "cpu-parallel-task-assigner",
)
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": ",".join(_SPARED)}
_CAPACITY = 256
# Up to so many operations, machine code that is not optimised takes no longer than a call of it
# does, and compiles in half the time.
_TINY = 10_000


def traced(trace: Callable[..., T], *arguments: object) -> T:
    """`trace(*arguments)`, run on the types of their arrays. It must not return any of those."""
    arrays, with_arrays = extract(arguments, is_data)
    results: list[T] = []
    with jax.log_compiles(False):  # Nothing is compiled.
        jax.eval_shape(lambda arrays: results.append(trace(*with_arrays(arrays))), arrays)
    return results.pop()


def is_tiny(work: float) -> bool:
    return work <= _TINY and jax.default_backend() == "cpu"


@functools.lru_cache(_CAPACITY)
def kept(function: Callable, program: Program) -> dict[Hashable, Any]:
    """What has been compiled of this function for this program. It is the one cache of programs.

    The oldest entries go, with their executables.
    """
    return {}


def compiled(function: Callable[..., T], program: Program, tiny: bool = False) -> Callable[..., T]:
    """`jax.jit(function)`, for calls on one program.

    `tiny` leaves the machine code unoptimised. Only an eager call may ask for that.
    """
    versions = kept(function, program)
    if tiny not in versions:
        # JAX keeps its traces by function, so this new one takes them along when it goes.
        own = functools.wraps(function)(lambda *arguments: function(*arguments))
        versions[tiny] = jax.jit(own, compiler_options=_UNOPTIMISED if tiny else None)
    return versions[tiny]


def compiled_program(program: Program) -> Callable[..., list[jax.Array]]:
    """The program itself, compiled."""
    return functools.partial(compiled(Program.__call__, program), program)
