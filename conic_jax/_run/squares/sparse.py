"""Solving a sum of squares whose J is sparse. The host leads it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import leniently
from conic_jax._core.libraries import at_hand, in_precision
from conic_jax._core.status import Cause, Status
from conic_jax._linalg.sparse import Factoriser
from conic_jax._lm import products, step
from conic_jax._lm.records import Descent, Sums
from conic_jax._run.history import History
from conic_jax._run.listener import listening
from conic_jax._trace.cache import compiled

from . import descents, posing, single
from .outcome import Evaluation, Found, found_by
from .posing import FitFunctions
from .problem import FitData, FitProblem
from .single import Options
from .sparse_jacobians import (
    SparseJacobian,
    SparseLinearised,
    squared_columns,
    with_entries,
)
from .traced import Traced

# Normal equations resolve a column only to about this fraction, however exact J is.
_PRECISION = 3e-9
# A step must promise this fraction of the cost. For 10,000 residuals that is 0.001 errors.
_FALL = 1e-10
# The engine is cautious with a parameter that must move by more than its size. Among thousands
# some start near zero by chance, so each size is at least so many times the move that could matter.
_LEAST_SIZE = 30.0


def read_matrix(given: Any, shape: tuple[int, int], name: str) -> Any:
    """A matrix as a CSC array. An entry that is stored counts, even if it is zero."""
    try:
        matrix = scipy.sparse.csc_array(given, copy=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must give a matrix, sparse or dense, but: {error}.") from None
    if matrix.shape != shape:
        raise ValueError(
            f"{name} has shape {matrix.shape}. Give {shape}: a row for each residual, and a column "
            "for each variable."
        )
    matrix.sum_duplicates()
    return matrix


def _sums(found: SparseLinearised, size: np.ndarray) -> Sums:
    x, _, terms, J = found
    entries = J.data * np.repeat(size, np.diff(J.indptr))
    weighted = with_entries(
        J, entries if terms.weights is None else entries * terms.weights[J.indices]
    )
    return Sums(
        cost=terms.values.sum(),
        gradient=(terms.slopes @ J) * size,
        columns=squared_columns(weighted),
        gram=None,
        precision=np.full_like(x, _PRECISION),
        notes=weighted,
    )


def _task(
    problem: FitProblem, data: FitData, options: Options, jacobian: SparseJacobian, given: Any
) -> Descent:
    limits = at_hand(options.limits)
    limits = limits._replace(fall=np.maximum(_FALL, limits.fall or 0))
    task = posing.task_of(
        problem, data._replace(inputs=[]), None, limits, problem.function.eps, np.dtype(float)
    )
    first = _sums(jacobian(task.x), np.ones_like(task.x))
    matters = np.sqrt(first.cost / first.columns)
    # A variable that no residual has needs no probes.
    unused = False if callable(given) else np.diff(given.indptr) == 0
    return task._replace(
        lower=np.where(unused, task.x, task.lower),
        upper=np.where(unused, task.x, task.upper),
        size=np.maximum(task.size, np.where(matters < np.inf, _LEAST_SIZE * matters, 0)),
    )


def _aux(function: Any, x: np.ndarray) -> PyTree:
    if isinstance(function, Traced):
        has_aux = function.outputs.children()[2].num_leaves
        return compiled(Traced.aux, function.program)(function, x) if has_aux else None
    return function.aux(x.astype(float))


@leniently
def _solved(engine: descents.Engine, data: FitData, options: Options, given: Any) -> Found:
    problem, rules, watch = engine.problem, engine.rules, engine.watch(data)
    jacobian = SparseJacobian(problem, given, data)
    task = _task(problem, data, options, jacobian, given)
    blank = Sums(0 * task.nit, 0 * task.x, 0 * task.x, None)
    solve = functools.partial(products.solve_sparse, Factoriser())

    def descend(descent: Descent, log: History | None, *_: object) -> tuple:
        def measure(state: step.DescentState) -> Sums:
            return _sums(jacobian(state.end.following), descent.size)

        return descents.descend(measure, descent, blank, rules, solve, watch, log)

    log = descents.blank_history(task, engine.history)
    inquiry, log = single.inquired(descend, task, step.start(task, blank).end, rules, log)
    found = found_by(inquiry, log, rules, False, False)
    x, status, cause = at_hand((found.outcome.x, found.outcome.status, found.outcome.cause))
    if status in (Status.SUCCESS, Status.STALLED) and jacobian.is_wrong(x):
        status, cause = np.int32(Status.STALLED), np.int32(Cause.JAC)
    _, residuals, terms, J = jacobian(x, False)
    aux = _aux(problem.function, x.astype(data.x0.dtype))
    outcome = dataclasses.replace(
        found.outcome, grad=terms.slopes @ J, box=data.box, status=status, cause=cause
    )
    evaluation = Evaluation(residuals, J.astype(data.x0.dtype).tocsr(), aux)
    return in_precision(found._replace(outcome=outcome, evaluation=evaluation), data.x0.dtype)


def solve(functions: FitFunctions, data: FitData, options: Options, given: Any) -> Found:
    """Solve with a sparse factor. `given` is the pattern of J, or a function that gives J.

    A function that reads traced values has no host to lead it, and is solved without the factor.
    """
    problem, by_host = single.led(functions, data)
    if not by_host:
        return single.solve(functions, data, options)
    if isinstance(problem.function, Traced):
        problem = problem.given(jax.tree.map(jnp.asarray, data))
    data = data._replace(**at_hand({k: getattr(data, k) for k in ("x0", "box", "observed")}))
    with listening(options.callback, options.progress) as (handle, _):
        return _solved(
            single.engine_of(functions, problem, data, options, handle), data, options, given
        )
