"""What the default stop and its audit remember between trials."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Phase(enum.IntEnum):
    """What the next trial is. After the first, these are the stages of an audit in their order."""

    STEP = 0
    DUE = 1
    PROBE = 2
    COORDINATE = 3
    NEWTON = 4
    CLOSE = 5
    VALLEY = 6


class Row(enum.IntEnum):
    """What the search of a valley knows of a row of B's factor."""

    PENDING = 0
    DEFERRED = 1
    FLAT = 2
    PIVOT = 3
    HELD = 4


class ValleySearch(NamedTuple):
    """The probes along a curved valley. Each moves x by a multiple of a line, and a bend."""

    rows: Array
    root_curvature: Array  # As the audit's, from the pivots alone.
    turn: Array  # How many lines have been searched.
    tries: Array  # Along this line.
    length: Array  # Zero before the first probe.
    bend: Array
    newton: Array  # Newton's step to the floor from the last probe, lifted.
    step: Array  # The one that was taken at this length, or zeros.
    fall: Array  # The largest so far.

    @classmethod
    def blank(cls, x: Array, f: Array) -> "ValleySearch":
        none, zero, zeros = jnp.int32(0), jnp.zeros_like(f), jnp.zeros_like(x)
        rows = jnp.zeros_like(x, jnp.int32)
        return cls(rows, zeros, none, none, zero, zeros, zeros, zeros, zero)


class StopState(NamedTuple):
    """What decides when an audit is due."""

    phase: Array
    idle_steps: Array
    least_predicted_fall: Array  # Since f last fell.
    start_f: Array
    start_size: Array
    floor: Array  # Below this, f is zero.
    valley: ValleySearch


class LineSearch(NamedTuple):
    """The probes along one direction. Each length is tried to both sides."""

    length: Array  # The next probe, as a multiple of the direction. Zero starts a new one.
    resizes: Array
    bracket: Array  # Of a bisection, as a ratio of lengths.
    mirrored: Array  # Whether the other side has been tried at this length.
    other_side_failed: Array  # Whether f was not finite there.
    other_side_sy: Array  # The curvature that showed there.
    grown: Array
    last_misfit: Array  # Between f and its slopes, at the length before.
    fall: Array  # The largest so far, while extrapolating.


class AuditState(NamedTuple):
    """What an audit has measured so far."""

    residual: Array  # Of conjugate gradients, lifted.
    newton_step: Array  # Over the directions measured so far.
    root_curvature: Array  # By variable, the largest |y| of a pair with sᵀy = 1.
    search: LineSearch
    predicted_fall: Array
    noise: Array
    inconsistent: Array  # Whether f contradicts its gradient.
    exhausted: Array  # Whether it ran out of directions or probes before the residual vanished.
    flat: Array  # Whether it ended on a direction along which f does not change.
    lopsided: Array  # Whether some direction curved far more to one side than to the other.
    walled: Array  # Whether an audit at nearly this f saw it rise as a fourth power, or stay level.
    last_was_slow: Array  # Whether the last audit, at nearly this f, took many directions.
    passed: Array  # Whether an earlier audit, at nearly this f, found nothing and left no doubt.
    freed: Array  # Whether a bound ceased to hold its variable back after the audit had begun.
    verdict: Array  # The status to end with if no valley leads down.
    cause: Array
    directions: Array
    probes: Array
    coordinates: Array  # How many variables were probed alone.
    opening_f: Array
    closing_f: Array  # At the last audit.
    idle_audits: Array  # In a row, between which f did not fall.
    quiet_audits: Array  # In a row, which predicted next to no fall.

    @classmethod
    def blank(cls, x: Array, f: Array) -> "AuditState":
        zeros, zero = jnp.zeros_like(x), jnp.zeros_like(f)
        none, no, never = jnp.int32(0), jnp.zeros((), bool), jnp.full_like(f, jnp.inf)
        search = LineSearch(
            length=zero,
            resizes=none,
            bracket=zero,
            mirrored=no,
            other_side_failed=no,
            other_side_sy=zero,
            grown=no,
            last_misfit=zero,
            fall=zero,
        )
        return cls(
            **dict.fromkeys(("residual", "newton_step", "root_curvature"), zeros),
            **dict.fromkeys(("predicted_fall", "noise", "opening_f"), zero),
            **dict.fromkeys(("inconsistent", "exhausted", "flat", "last_was_slow", "passed"), no),
            **dict.fromkeys(("lopsided", "walled", "freed"), no),
            **dict.fromkeys(("cause", "directions", "probes", "coordinates"), none),
            **dict.fromkeys(("idle_audits", "quiet_audits", "verdict"), none),
            search=search,
            closing_f=never,
        )
