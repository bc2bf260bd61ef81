"""How many members are stepped side by side."""

import dataclasses

import jax

from .._problem.normal import goes_by_entry
from .._problem.objective import Objective
from .._problem.parameters import Layout
from .._problem.squares import SumOfTerms
from .._solve.history import HISTORY_ROWS
from .._solve.settings import Settings

# What the states of a pool's lanes may take.
_POOL_BYTES = 2**28
# The quick stage's lanes on a CPU: a few vector registers, and one for each bit of a word.
REFILLED_LANES = 32
# Longer curves fill the registers with their own points.
_LONGEST_IN_LANES = 256


def member_bytes(settings: Settings, objective: Objective, layout: Layout) -> int:
    """Roughly, the size of one member's result."""
    n, method = layout.size, settings.method
    curvature = n * (n if method._has_matrix(n) else 2 * getattr(method, "memory", n))
    history = HISTORY_ROWS * (6 + n * (settings.history == "x")) * bool(settings.history)
    if isinstance(objective, SumOfTerms) and settings.review is not None:
        curvature += settings.review.entries(objective)
    return (curvature + 10 * n + 32 + history) * layout.dtype.itemsize


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The number of lanes on a CPU and on an accelerator. None solves one member at a time."""

    cpu: int | None
    accelerator: int | None

    @classmethod
    def named(
        cls, schedule: str, settings: Settings, objective: Objective, layout: Layout
    ) -> "Plan":
        if schedule == "sequential":
            return cls(None, None)
        room = max(_POOL_BYTES // member_bytes(settings, objective, layout), 1)
        # Before 0.11 XLA runs each operation of a small loop as a task of its own, and lockstep
        # shares that cost out.
        slow_loops = jax.__version_info__ < (0, 11) and layout.size <= 32 and not settings.history
        return cls(min(64, room) if schedule == "pool" or slow_loops else None, min(4096, room))

    @classmethod
    def quick(cls, settings: Settings, objective: SumOfTerms, layout: Layout) -> "Plan":
        """The quick stage's lanes. They never follow the size of the batch on a CPU."""
        in_lanes = goes_by_entry(objective) and objective.size <= _LONGEST_IN_LANES
        pool = cls.named("auto", settings, objective, layout)
        return cls(pool.cpu or REFILLED_LANES if in_lanes else pool.cpu, pool.accelerator)
