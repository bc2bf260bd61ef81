"""The loop that takes one descent to its end: on the host, or in a program."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._iteration.state import StepInfo
from .._iteration.status import Status
from .._lm import dense, products, step
from .._lm.kinds import Descent, End, Rules, Solve, Sums
from .._lm.step import State
from .._numerics.aliases import Numbers
from .._numerics.either import choose, first_of, loop
from .._numerics.host import library
from .._numerics.lanes import total
from .._problem.parameters import Layout
from .._solve import history
from .._solve.history import History
from .._solve.listener import asks_to_stop
from .._solve.staging import compiled
from ..subproblem._model import StepKind
from . import sums
from .problem import Problem
from .traced import Traced

# From a state to the sums at its trial.
Measure = Callable[[State], Sums]


class Watch(NamedTuple):
    """Who is shown the trials, if anyone is, and how to put those in the user's terms."""

    handle: Numbers
    unit: Numbers
    layout: Layout


def _describe(old: State, new: State, descent: Descent, unit: Numbers) -> StepInfo:
    """The radius is the length by which the next step is to move the residuals."""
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
    old: State, new: State, descent: Descent, watch: Watch, log: History | None
) -> tuple[State, History | None]:
    """The trials of a probe are not shown."""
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
    solve: Solve = dense.solve,
    watch: Watch | None = None,
    log: History | None = None,
) -> tuple[End, History | None]:
    def advance(carry: tuple[State, History | None]) -> tuple[State, History | None]:
        state, log = carry
        new = step.step(state, measure(state), descent, rules, solve)
        return (new, log) if watch is None else _watched(state, new, descent, watch, log)

    state, log = loop(
        lambda carry: carry[0].end.status < 0, advance, (step.start(descent, blank), log)
    )
    return state.end, log


def called(function: Callable, problem: Problem, like: Numbers) -> Callable:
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
    problem: Problem,
    descent: Descent,
    rules: Rules,
    is_dense: bool,
    watch: Watch | None = None,
    log: History | None = None,
) -> tuple[End, History | None]:
    measure, product = (called(f, problem, descent.x) for f in (sums.of_one, sums.product))
    solve: Solve = dense.solve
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
