"""How many members of the minimiser's batch are stepped side by side."""

from conic_jax._core.internals import FUSES_SMALL_LOOPS
from conic_jax._core.platforms import forced
from conic_jax._inputs.layout import Layout
from conic_jax._problem.objective import Objective
from conic_jax._run.batches.blocks import ONE_AT_A_TIME, Widths, wide_lanes
from conic_jax._run.batches.members import Members
from conic_jax._run.history import HISTORY_ROWS

from .settings import Settings

# The lanes of a CPU's pool, and the most variables for which it pays.
_CPU_LANES, _MOST_IN_LANES = 64, 32
# So many arrays as large as the objective's largest are alive in one evaluation of its gradient.
_LIVE_ARRAYS = 4
# A lane holds its state, the next one and its result.
_STATES = 3


def member_bytes(settings: Settings, objective: Objective, layout: Layout) -> int:
    """Roughly, the size of one member's result."""
    n, method = layout.size, settings.method
    curvature = n * (n if method._has_matrix(n) else 2 * getattr(method, "memory", n))
    history = HISTORY_ROWS * (6 + n * (settings.history == "x")) * bool(settings.history)
    if objective.constraints is not None:
        curvature += objective.constraints.size * (2 * n + 12)
    return (curvature + 10 * n + 32 + history) * layout.dtype.itemsize


def widths_of(settings: Settings, objective: Objective, members: Members) -> Widths:
    if objective.program.calls_host:  # It would be called for the idle lanes too.
        return ONE_AT_A_TIME
    layout = members.data.layout
    each = _STATES * member_bytes(settings, objective, layout) + members.own_bytes
    wide = wide_lanes(each + objective.program.largest * _LIVE_ARRAYS * layout.dtype.itemsize)
    # Where XLA runs each operation of a small loop as a task of its own, lanes share that cost out.
    slow_loops = not FUSES_SMALL_LOOPS and layout.size <= _MOST_IN_LANES
    return Widths(_CPU_LANES if slow_loops and not settings.history else None, wide, forced())
