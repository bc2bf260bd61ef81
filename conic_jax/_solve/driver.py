"""One solve from call to result: pose the problem, run the loop, attach the derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._api.call import Data, Settings
from .._iteration import loop as _trust_region
from .._iteration.state import State
from .._numerics.control import while_loop
from .._numerics.linalg import replicate
from .._problem.box import Box
from .._problem.objective import Objective, trace
from .._problem.parameters import Layout, flatten
from . import observers as _observers
from .implicit import differentiable
from .observers import History
from .result import Result


class Problem(NamedTuple):
    """A call in the solver's terms. `warm` is the state to go on from, if one was given."""

    objective: Objective
    x: Array
    layout: Layout
    box: Box | None
    warm: State | None


class Run(NamedTuple):
    """The carry of the loop."""

    state: State
    history: History | None


def pose(settings: Settings, data: Data, traced: Objective | None = None) -> Problem:
    """Flatten the call. `traced` is the objective of another member, to save tracing it again."""
    warm = data.x0 if isinstance(data.x0, State) else None
    x, layout = flatten(data.x0) if warm is None else (warm.x, warm._layout)
    if settings.method._has_matrix(x.size):
        x = replicate(x)
    box = None if warm is None else warm._box
    if data.sides is not None:
        box = data.sides.box(layout)
    if box is not None:
        x = jnp.where(box.valid(), box.project(x), x)
    if traced is None:
        objective, x = trace(settings.fun, x, layout, data.args, settings.jac, settings.has_aux)
    else:
        objective = traced.given(data.args, layout)
    return Problem(objective, x, layout, box, warm)


def begin(settings: Settings, problem: Problem) -> Run:
    objective, x, layout, box, warm = problem
    limits, has_aux = lax.stop_gradient(settings.limits), settings.has_aux
    point = objective(x)
    if warm is None:
        state = _trust_region.start(objective, point, layout, box, settings.method, limits, has_aux)
    else:
        warm = warm._replace(_box=box, _has_aux=has_aux)
        state = _trust_region.resume(objective, warm, point, limits)
    return Run(state, _observers.open_history(state, settings.history))


def running(run: Run) -> Array:
    return ~run.state.done


def advance(settings: Settings, objective: Objective, run: Run, live: Array) -> Run:
    """One trial. `live` is false for a member that only keeps step with others."""
    state, info = _trust_region.advance(objective, run.state)
    state = _observers.notify(settings.callback, settings.progress, live, state, info)
    return Run(state, _observers.record(run.history, state, info))


def iterate(settings: Settings, problem: Problem) -> Run:
    """The outer loop. Derivatives never pass through it."""
    problem = lax.stop_gradient(problem)

    def body(run: Run) -> Run:
        return advance(settings, problem.objective, run, running(run))

    return while_loop(running, body, begin(settings, problem))


def _result(run: Run, x: Array, f: Array, aux: Any) -> Result:
    state, layout = run.state, run.state._layout
    jac = jax.tree.map(jnp.conj, layout.split(state.g))
    return Result(layout.split(x), f, jac, aux, _observers.close_history(run.history), state)


def plain_result(run: Run) -> Result:
    """The result of a solve that nobody can differentiate."""
    return _result(run, run.state.x, run.state.f, run.state.aux)


def finish(problem: Problem, run: Run) -> Result:
    return _result(run, *differentiable(problem.objective, problem.box, run.state))


def solve(settings: Settings, data: Data) -> Result:
    problem = pose(settings, data)
    return finish(problem, iterate(settings, problem))
