"""Which schedule a batch gets, and how many members it steps side by side."""

import dataclasses
import math

import jax

from .._problem.objective import Objective
from .._problem.parameters import Layout
from .._solve.history import HISTORY_ROWS
from .._solve.settings import Settings
from .members import Members

# What the states of a pool's lanes may take.
_POOL_BYTES = 2**28
# What a wide round may take. Its passes then outweigh their launches several times over.
_ROUND_BYTES = 2**28
# With this fraction of the lanes a pass is nearly all launches, and a third width would gain
# nothing.
_NARROWING = 16
# So many arrays as large as the objective's largest are alive in one evaluation of its gradient.
_LIVE_ARRAYS = 4


def member_bytes(settings: Settings, objective: Objective, layout: Layout) -> int:
    """Roughly, the size of one member's result."""
    n, method = layout.size, settings.method
    curvature = n * (n if method._has_matrix(n) else 2 * getattr(method, "memory", n))
    history = HISTORY_ROWS * (6 + n * (settings.history == "x")) * bool(settings.history)
    if objective.constraints is not None:
        curvature += objective.constraints.size * (2 * n + 12)
    return (curvature + 10 * n + 32 + history) * layout.dtype.itemsize


@dataclasses.dataclass(frozen=True)
class Rounds:
    """The most lanes of a wide round, and the lanes of a narrow one."""

    wide: int
    narrow: int

    @classmethod
    def of(cls, wide: int) -> "Rounds":
        return cls(wide, math.ceil(wide / _NARROWING))

    @classmethod
    def suiting(cls, settings: Settings, objective: Objective, members: Members) -> "Rounds":
        layout = members.data.layout
        each = member_bytes(settings, objective, layout) + members.own_bytes
        return cls.filling(each + objective.program.largest * _LIVE_ARRAYS * layout.dtype.itemsize)

    @classmethod
    def filling(cls, each: int) -> "Rounds":
        """For members that take so many bytes each."""
        return cls.of(1 << max((_ROUND_BYTES // each).bit_length() - 1, 0))


# None solves one member at a time, and a number is the lanes of a pool.
Schedule = Rounds | int | None


def lanes_of(schedule: Schedule, members: int) -> int:
    """How many of so many members go side by side. Rounds take them in blocks of equal size."""
    if isinstance(schedule, Rounds):
        return math.ceil(members / math.ceil(members / schedule.wide))
    return min(schedule or 1, members)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The schedules on a CPU and on an accelerator."""

    cpu: Schedule
    accelerator: Schedule

    @classmethod
    def named(
        cls, schedule: str, settings: Settings, objective: Objective, members: Members
    ) -> "Plan":
        # A host would be called for the idle lanes too.
        if schedule == "sequential" or (schedule == "auto" and objective.program.calls_host):
            return cls(None, None)
        layout, rounds = members.data.layout, Rounds.suiting(settings, objective, members)
        if schedule == "rounds":
            return cls(rounds, rounds)
        room = max(_POOL_BYTES // member_bytes(settings, objective, layout), 1)
        if schedule == "pool":
            return cls(min(64, room), min(4096, room))
        # Before 0.11 XLA runs each operation of a small loop as a task of its own, and lockstep
        # shares that cost out.
        slow_loops = jax.__version_info__ < (0, 11) and layout.size <= 32 and not settings.history
        return cls(min(64, room) if slow_loops else None, rounds)
