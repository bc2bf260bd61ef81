"""The loop that takes one descent to its end: on the host, or in a program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import choose, first_of, loop
from conic_jax._core.libraries import library
from conic_jax._core.status import Status
from conic_jax._core.trees import record, static
from conic_jax._inputs.layout import Layout
from conic_jax._linalg.lanes import total
from conic_jax._lm import cholesky, products, step
from conic_jax._lm.records import Descent, End, Rules, Solve, Sums
from conic_jax._lm.step import DescentState
from conic_jax._run import history
from conic_jax._run.history import History
from conic_jax._run.listener import asks_to_stop
from conic_jax._solver.state import StepInfo
from conic_jax._trace.cache import compiled
from conic_jax.subproblem._model import StepKind

from . import sums
from .problem import FitData, FitProblem
from .traced import Traced

# From a state to the sums at its trial.
Measure = Callable[[DescentState], Sums]


class Watch(NamedTuple):
    """Who is shown the trials, if anyone is, and how to put those in the user's terms."""

    handle: Numbers
    unit: Numbers
    layout: Layout


def _describe(old: DescentState, new: DescentState, descent: Descent, unit: Numbers) -> StepInfo:
    """A trial as a `StepInfo`. Its radius is how far the next step is to move the residuals."""
    xp, end = library(new.mu), new.end
    first, square = old.end.nit == descent.nit, unit * unit
    slopes = xp.where(
        step.held_by_bounds(end.best, descent), 0, end.best.sums.gradient / descent.size
    )
    kind = first_of(
        StepKind.EXACT.value,
        (end.nit == 0, StepKind.NONE.value),
        (first, StepKind.PROBE.value),
        (old.plan.share < 0.1, StepKind.NEWTON.value),
    )
    return StepInfo(
        nit=end.nit.astype(np.int32),
        f=end.best.sums.cost / 2 * square,
        grad_norm=xp.sqrt(total(slopes**2)) * square,
        delta=xp.sqrt(new.plan.promise) * unit,
        ratio=choose(first, new.ratio * np.nan, new.ratio),
        accepted=choose(first, end.nit > 0, end.accepted_steps > old.end.accepted_steps),
        kind=kind.astype(np.int32),
    )


def blank_history(descent: Descent, wanted: bool | str) -> History | None:
    zero = 0 * descent.nit
    count = zero.astype(np.int32)
    return history.blank_history(
        StepInfo(count, zero, zero, zero, zero, zero > 0, count), descent.x, wanted
    )


def _watched(
    old: DescentState, new: DescentState, descent: Descent, watch: Watch, log: History | None
) -> tuple[DescentState, History | None]:
    """Record a trial and show it to the callback, unless it belongs to a probe."""
    info, x, end = _describe(old, new, descent, watch.unit), new.end.best.x, new.end
    live = (descent.target == np.inf) & (old.end.status < 0)
    log = history.record(log, x, info, live)
    if watch.handle is None:
        return new, log
    stop = asks_to_stop(watch.handle, live & (end.nit > 0), end.status >= 0, x, watch.layout, info)
    status = choose(stop & (end.status < 0), Status.STOPPED_BY_CALLBACK.value, end.status)
    return new._replace(end=end._replace(status=status)), log


def descend(
    measure: Measure,
    descent: Descent,
    blank: Sums,
    rules: Rules,
    solve: Solve = cholesky.solve,
    watch: Watch | None = None,
    log: History | None = None,
) -> tuple[End, History | None]:
    """Repeat the engine's step, with the sums that `measure` gives, until the descent ends."""

    def advance(carry: tuple[DescentState, History | None]) -> tuple[DescentState, History | None]:
        state, log = carry
        new = step.step(state, measure(state), descent, rules, solve)
        return (new, log) if watch is None else _watched(state, new, descent, watch, log)

    state, log = loop(
        lambda carry: carry[0].end.status < 0, advance, (step.start(descent, blank), log)
    )
    return state.end, log


def called(function: Callable, problem: FitProblem, like: Numbers) -> Callable:
    """`function(problem, ...)` on arrays like this one. For the host a `Traced` one is compiled."""
    if not (isinstance(like, np.ndarray) and isinstance(problem.function, Traced)):
        return functools.partial(function, problem)
    program = problem.function.program
    run, dtype = compiled(function, program), program.operands[program.x_at].aval.dtype

    def for_host(*arrays: np.ndarray | None) -> object:
        found = run(problem, *(None if v is None else v.astype(dtype) for v in arrays))
        return jax.tree.map(lambda v: np.asarray(v, like.dtype)[()], found)

    return for_host


def of_problem(
    problem: FitProblem,
    descent: Descent,
    rules: Rules,
    is_dense: bool,
    watch: Watch | None = None,
    log: History | None = None,
) -> tuple[End, History | None]:
    """Take one descent of a problem that has its data."""
    measure, product = (called(f, problem, descent.x) for f in (sums.of_one, sums.product))
    solve: Solve = cholesky.solve
    if not is_dense:
        solve = functools.partial(products.solve, functools.partial(product, descent.size))
    return descend(
        lambda state: measure(state.end.following, state.end.Z, descent.size),
        descent,
        sums.blank(problem, descent.x, is_dense),
        rules,
        solve,
        watch,
        log,
    )


@record
class Engine:
    """What the descents of a fit or a batch share. `handle` names the host's listener, if any."""

    problem: FitProblem
    handle: Numbers
    rules: Rules
    is_dense: bool = static()
    history: bool | str = static()

    def watch(self, data: FitData) -> Watch | None:
        watched = self.handle is not None or self.history
        return Watch(self.handle, data.observed.unit, data.layout) if watched else None

    def blank(self, descent: Descent) -> End:
        return step.start(descent, sums.blank(self.problem, descent.x, self.is_dense)).end

    def descend(
        self, data: FitData, descent: Descent, log: History | None
    ) -> tuple[End, History | None]:
        inputs = self.problem.given(data), descent, self.rules, self.is_dense
        return of_problem(*inputs, self.watch(data), log)
