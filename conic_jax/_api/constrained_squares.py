"""A sum of squares with constraints, which the minimiser's SQP solves with JᵀJ for curvature."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batch.members import Members
from .._iteration.methods import Constrained
from .._numerics.aliases import Bounds, InAxes, PyTree
from .._numerics.context import leniently
from .._numerics.factoring import square_factor
from .._numerics.host import on_host
from .._numerics.linalg import times
from .._problem.objective import SumOfSquares
from .._problem.parameters import flat_with_layout
from .._problem.statements import Statements
from .._solve.result import Result
from .._solve.staging import compiled
from .._squares import many, posing, solving
from .._squares.outcome import Found, Outcome
from .._squares.posing import Functions
from .._squares.problem import Data
from .._squares.solving import Options, Wanted
from . import call
from .batch import solve_many
from .minimize import solve_one


class Stated(NamedTuple):
    """The constraints, with the arguments that they and the minimiser take in the user's form."""

    statements: Statements
    x0: PyTree
    args: tuple
    in_axes: InAxes
    bounds: Bounds


@leniently
def _linearised(problem: posing.Problem, x: Array) -> SumOfSquares:
    _, terms, rows, _ = dataclasses.replace(problem, differentiable=True).linearised(x)
    weighted = jax.lax.stop_gradient(rows if terms.weights is None else rows * terms.weights)
    value, eps = jnp.sum(terms.values) / 2, problem.function.eps
    return SumOfSquares(value, times(rows, terms.slopes), square_factor(weighted), eps)


def _objective(params: PyTree, *arguments: PyTree) -> SumOfSquares:
    (functions, data), x = arguments[-1], flat_with_layout(params)[0]
    return _linearised(posing.trace_one(functions, data._replace(x0=x)).given(data), x)


def _outcome(result: Result) -> Outcome:
    def flat(result: Result) -> Outcome:
        state = result._whole(result._rest.unpack())
        none = 0 * result.status
        return Outcome(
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

    return on_host(flat, result)


def solve(functions: Functions, data: Data | Members, stated: Stated, options: Options) -> Outcome:
    gtol, maxiter, _ = options.limits
    settings = call.read_settings(None, Constrained(), gtol, maxiter, False, options.history)
    others: dict[str, Any] = {"callback": options.callback, "progress": options.progress}
    own = (data if isinstance(data, Data) else data.data)._replace(x0=None, box=None)
    x0, bounds = stated.x0, stated.bounds
    args = *stated.args, (functions, own), stated.statements
    if isinstance(data, Data):
        return _outcome(solve_one(settings, _objective, x0, args, bounds=bounds, **others))
    axes = stated.in_axes
    axes = axes if isinstance(axes, tuple | list) else (axes,) * (1 + len(stated.args))
    flags = jax.tree.map(lambda own: 0 if own else None, data.flags)
    axes = *axes, (None, flags._replace(x0=None, box=None)), None
    return _outcome(solve_many(settings, _objective, x0, args, axes, bounds=bounds, **others))


def with_residuals(
    functions: Functions, data: Data | Members, stated: Stated, options: Options
) -> Found:
    outcome, wanted = solve(functions, data, stated, options), Wanted(False, True)
    problem = posing.traced_problem(functions, data)
    if isinstance(data, Data):
        at_end = compiled(many.evaluated, problem.function.program)(
            (problem, wanted), data, outcome.x
        )
    else:
        at_end = many.for_each(many.evaluated, problem, wanted, data, outcome.x)
    return solving.with_evaluation(
        Found(outcome, None, np.inf, None), at_end, problem.function.size
    )
