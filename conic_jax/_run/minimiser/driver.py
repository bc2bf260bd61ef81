"""One solve from call to result: pose the problem, run the loop, attach the derivatives."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.control import cond, while_loop
from conic_jax._core.either import only_where
from conic_jax._problem.box import regular_start
from conic_jax._problem.objective import Objective, Point
from conic_jax._run import history, listener
from conic_jax._run.derivatives import kkt
from conic_jax._run.derivatives.implicit import differentiable
from conic_jax._run.history import History
from conic_jax._solver import loop
from conic_jax._solver.audit.verdict import has_valleys
from conic_jax._solver.constrained import kkt_stop
from conic_jax._solver.constrained.saddles import hessian_by_differences
from conic_jax._solver.state import State, StepInfo
from conic_jax._solver.trial import Context

from . import passes, posing
from .posing import Posed
from .result import Result
from .settings import Data, Settings


class Run(NamedTuple):
    """The carry of the loop."""

    state: State
    history: History | None


def pose(settings: Settings, objective: Objective, data: Data) -> Posed:
    # x is where the objective was traced for it, whatever curvature has been chosen since.
    whole_x = objective.program.has_whole_x
    return posing.pose(objective, data, whole_x)


def begin(settings: Settings, problem: Posed) -> Run:
    objective, x, layout, box, warm = problem
    limits, has_aux = lax.stop_gradient(settings.limits), settings.has_aux
    point, evaluations = regular_start(functools.partial(passes.evaluate, objective), box, x)
    if warm is None:
        context = Context(objective, box, objective.eps)
        state = loop.start(context, point, layout, settings.method, limits, has_aux)
    else:
        context = Context(objective, box, warm._eps)
        state = loop.resume(context, warm._replace(_has_aux=has_aux), point, limits)
    state = state._replace(_starts=state._starts + evaluations)
    info = loop.describe(state) if settings.history else None
    blank = info and history.blank_history(info, state.x, settings.history)
    return Run(state, info and history.record(blank, state.x, info))


def advance(
    settings: Settings, make: passes.Pass, objective: Objective, run: Run, live: Array
) -> Run:
    """One pass. `live` is false for a member that only keeps step with others."""
    state, outcome = make(objective, run.state)
    if settings.handle is None and run.history is None:
        return Run(state, None)
    info = loop.describe(state, outcome)
    state = listener.notify(settings.handle, live, state, info)
    return Run(state, history.record(run.history, state.x, info))


def repeat(
    settings: Settings,
    objective: Objective,
    make: passes.Pass,
    going: Callable[[State], Array],
    run: Run,
) -> Run:
    def body(run: Run) -> Run:
        return advance(settings, make, objective, run, going(run.state))

    return while_loop(lambda run: going(run.state), body, run)


def take_steps(settings: Settings, objective: Objective, run: Run) -> Run:
    """The hot loop, until the solve ends or an audit is due."""
    return repeat(settings, objective, passes.step, passes.stepping, run)


def open_audit(objective: Objective, run: Run) -> Run:
    return run._replace(state=passes.open_if_due(run.state._context(objective), run.state))


def close_audit(objective: Objective, run: Run) -> Run:
    state = passes.close_if_over(run.state._context(objective), run.state)
    return Run(state, history.amend(run.history, state))


def check_curvature(objective: Objective, run: Run) -> Run:
    """Let a constrained solve that has ended at a saddle run again. Every driver calls this."""
    state = run.state
    if state._constraints is None:
        return run
    due = kkt_stop.awaits_curvature(state)
    return run._replace(state=only_where(due, _with_curvature, (objective, state), state))


def _with_curvature(objective: Objective, state: State) -> State:
    assert state._constraints is not None
    multipliers = state._constraints.multipliers

    def gradient(x: Array) -> Array:
        rows = objective.linearised(x)._replace(multipliers=multipliers)
        return rows.lagrangian_gradient(objective.gradient(x))

    try:
        hessian = jax.jacfwd(gradient)(state.x)
    except (TypeError, ValueError, NotImplementedError):  # It has no second derivative.
        measured, units = kkt_stop.measured_units(state)
        differences = functools.partial(hessian_by_differences, gradient)
        zero = jnp.zeros_like(state.x, shape=2 * state.x.shape)
        hessian = only_where(measured, differences, (state.x, units, state._box), zero)
        return kkt_stop.with_curvature(state, hessian, by_differences=True)
    return kkt_stop.with_curvature(state, hessian, by_differences=False)


def steps_and_audit(settings: Settings, objective: Objective, run: Run) -> Run:
    """The steps, and the audit that is then due or under way, if there is one, to its verdict."""
    run = open_audit(objective, take_steps(settings, objective, run))
    return close_audit(objective, repeat(settings, objective, passes.probe, passes.probing, run))


def audits_apart(settings: Settings, state: State) -> bool:
    """Whether audits have a loop of their own. A host must see a verdict with its trial."""
    return state._stop_state is not None and settings.handle is None


def go_on(settings: Settings, objective: Objective, start: Run) -> Run:
    """The outer loop: steps and audits in turn, until the solve has a status."""

    def passes_to_end(run: Run) -> Run:
        return repeat(settings, objective, passes.any_pass, passes.running, run)

    def turn(run: Run) -> Run:
        if objective.constraints is not None:
            return check_curvature(objective, passes_to_end(run))
        run = steps_and_audit(settings, objective, run)
        if not has_valleys(run.state):
            return run
        return repeat(settings, objective, passes.along_a_valley, passes.in_a_valley, run)

    if objective.constraints is None and not audits_apart(settings, start.state):
        return passes_to_end(start)
    return while_loop(lambda run: passes.running(run.state), turn, start)


def iterate(settings: Settings, problem: Posed) -> Run:
    """Run a solve from its start to its end. Derivatives never pass through this."""
    problem = lax.stop_gradient(problem)
    return go_on(settings, problem.objective, begin(settings, problem))


def plain_result(run: Run) -> Result:
    """The result of a solve, without its derivatives."""
    return Result.of(run.state, history.close_history(run.history))


def delivered(problem: Posed, result: Result) -> Result:
    """The result with its derivatives."""
    layout = problem.layout
    point = Point(layout.join(result._x), result.fun, layout.join(result._jac), result.aux)
    multipliers = None
    if problem.objective.constraints is None:
        x, f, aux = differentiable(problem.objective, problem.box, point, result.status)
    else:
        point = point._replace(constraints=result._rest.unpack()._constraints)
        x, f, aux, multipliers = kkt.differentiable(
            problem.objective, problem.box, point, result.status
        )
    return replace(result, _x=layout.split(x), fun=f, aux=aux, multipliers=multipliers)


def solve(settings: Settings, objective: Objective, data: Data) -> Result:
    problem = pose(settings, objective, data)
    return delivered(problem, plain_result(iterate(settings, problem)))


def first_state(settings: Settings, objective: Objective, data: Data) -> State:
    return begin(settings, lax.stop_gradient(pose(settings, objective, data))).state


def next_state(objective: Objective, data: Data) -> tuple[State, StepInfo]:
    """One pass from the state `data.x0`, unless it is done."""
    objective, state = lax.stop_gradient((objective.given(data.args, data.layout), data.x0))
    assert isinstance(state, State)

    def one_pass() -> tuple[State, StepInfo]:
        new, outcome = passes.any_pass(objective, state)
        return new, loop.describe(new, outcome)

    return cond(state.done, lambda: (state, loop.describe(state)), one_pass)
