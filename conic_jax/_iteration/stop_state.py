"""What the default stop and its audit remember between trials."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Phase(enum.IntEnum):
    """What the next trial is. An audit is due, probes, jumps, and is then closed."""

    STEP = 0
    DUE = 1
    PROBE = 2
    JUMP = 3
    CLOSE = 4


class StopState(NamedTuple):
    """The stopping rule's memory."""

    phase: Array
    idle_steps: Array
    least_predicted_fall: Array  # Since f last fell.
    start_f: Array
    start_size: Array
    floor: Array  # Below this, f is zero.


class Search(NamedTuple):
    """The probes along one direction. A *level* is one length, tried to both sides."""

    length: Array  # The next probe, as a multiple of the direction. Zero starts a new one.
    level: Array
    stride: Array  # Of a bisection, as a factor on the length.
    mirrored: Array  # Whether the other side has been tried at this level.
    promising: Array  # Whether that side gave a usable pair.
    grown: Array
    misfit: Array  # Between f and its slopes, on that side.
    last_misfit: Array
    fall: Array  # The best of a walk downhill.


class AuditState(NamedTuple):
    """The audit's memory."""

    generic: Array  # A lifted vector without a pattern, which shrinks as B explains it.
    jump: Array  # Newton's step over the directions measured so far.
    stiffness: Array  # By variable, the largest |y| and |s| of a pair with sᵀy = 1.
    spread: Array
    search: Search
    predicted_fall: Array
    noise: Array
    rough: Array  # Whether f contradicts its gradient.
    exhausted: Array  # Whether the audit ran out of directions with `generic` unexplained.
    flat: Array  # Whether it ended on a direction along which f does not change.
    cause: Array
    directions: Array
    probes: Array
    opening_f: Array
    closing_f: Array  # At the last audit.
    idle_audits: Array  # Audits in a row between which f did not fall.

    @classmethod
    def blank(cls, x: Array, f: Array) -> "AuditState":
        zeros, zero = jnp.zeros_like(x), jnp.zeros_like(f)
        none, no, never = jnp.int32(0), jnp.zeros((), bool), jnp.full_like(f, jnp.inf)
        search = Search(zero, none, zero, no, no, no, zero, zero, zero)
        vectors, counts = (zeros, zeros, zeros, zeros), (none, none, none)
        return cls(*vectors, search, zero, zero, no, no, no, *counts, zero, never, none)
