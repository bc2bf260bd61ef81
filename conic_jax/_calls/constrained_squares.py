"""A sum of squares with constraints, which the minimiser's SQP solves with JᵀJ for curvature."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import Bounds, InAxes, PyTree
from conic_jax._core.context import leniently
from conic_jax._core.libraries import through_numpy
from conic_jax._inputs.layout import flat_with_layout
from conic_jax._linalg.factoring import square_factor
from conic_jax._linalg.vectors import times
from conic_jax._problem.objective import SumOfSquares
from conic_jax._problem.statements import Statements
from conic_jax._run.batches.members import Members
from conic_jax._run.minimiser.result import Result
from conic_jax._run.squares import batch, posing, single
from conic_jax._run.squares.outcome import FitOutcome, Found
from conic_jax._run.squares.posing import FitFunctions
from conic_jax._run.squares.problem import FitData, FitProblem
from conic_jax._run.squares.single import Options, Wanted
from conic_jax._solver.methods import Constrained
from conic_jax._trace.cache import compiled

from . import arguments
from .minimising import solve_many, solve_one


class Stated(NamedTuple):
    """The constraints, with the arguments that they and the minimiser take in the user's form."""

    statements: Statements
    x0: PyTree
    args: tuple
    in_axes: InAxes
    bounds: Bounds


@leniently
def _linearised(problem: FitProblem, x: Array) -> SumOfSquares:
    _, terms, rows, _ = dataclasses.replace(problem, differentiable=True).whole(x)
    weighted = jax.lax.stop_gradient(rows if terms.weights is None else rows * terms.weights)
    value, eps = jnp.sum(terms.values) / 2, problem.function.eps
    return SumOfSquares(value, times(rows, terms.slopes), square_factor(weighted), eps)


def _objective(params: PyTree, *args: PyTree) -> SumOfSquares:
    (functions, data), x = args[-1], flat_with_layout(params)[0]
    return _linearised(posing.trace_one(functions, data._replace(x0=x)).given(data), x)


def _outcome(result: Result) -> FitOutcome:
    def flat(result: Result) -> FitOutcome:
        state = result._whole(result._rest.unpack())
        none = 0 * result.status
        return FitOutcome(
            x=result._layout.join_rows(result._x),
            fun=result.fun,
            grad=state.g,
            status=result.status,
            cause=none,
            nit=result.nit,
            accepted_steps=state.accepted_steps,
            nfev=state.nfev,
            nhvp=none,
            box=state._box,
            history=result.history,
            multipliers=result.multipliers,
            violation=result.violation,
        )

    return through_numpy(flat, result)


def solve(
    functions: FitFunctions, data: FitData | Members, stated: Stated, options: Options
) -> FitOutcome:
    gtol, maxiter, _ = options.limits
    settings = arguments.read_settings(None, Constrained(), gtol, maxiter, False, options.history)
    others: dict[str, Any] = {"callback": options.callback, "progress": options.progress}
    own = (data if isinstance(data, FitData) else data.data)._replace(x0=None, box=None)
    x0, bounds = stated.x0, stated.bounds
    args = *stated.args, (functions, own), stated.statements
    if isinstance(data, FitData):
        return _outcome(solve_one(settings, _objective, x0, args, bounds=bounds, **others))
    axes = stated.in_axes
    axes = axes if isinstance(axes, tuple | list) else (axes,) * (1 + len(stated.args))
    flags = jax.tree.map(lambda own: 0 if own else None, data.flags)
    axes = *axes, (None, flags._replace(x0=None, box=None)), None
    return _outcome(solve_many(settings, _objective, x0, args, axes, bounds=bounds, **others))


def with_residuals(
    functions: FitFunctions, data: FitData | Members, stated: Stated, options: Options
) -> Found:
    outcome, wanted = solve(functions, data, stated, options), Wanted(False, True)
    problem = posing.traced_problem(functions, data)
    if isinstance(data, FitData):
        at_end = compiled(batch.evaluated, problem.function.program)(
            (problem, wanted), data, outcome.x
        )
    else:
        at_end = batch.for_each(batch.evaluated, problem, wanted, data, outcome.x)
    return single.with_evaluation(Found(outcome, None, np.inf, None), at_end, problem.function.size)
