"""A sum of squares whose J has a known pattern. The host leads it.

Columns that share no row have one colour, and one derivative along their sum gives them all.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from conic_jax._core.aliases import Numbers, PyTree
from conic_jax._core.context import leniently
from conic_jax._core.libraries import at_hand, in_float64, in_precision
from conic_jax._core.status import Cause, Status
from conic_jax._linalg.sparse import Factoriser, colours
from conic_jax._lm import products, step
from conic_jax._lm.losses import Terms
from conic_jax._lm.records import Descent, Sums
from conic_jax._problem.box import as_rows
from conic_jax._run.history import History
from conic_jax._run.listener import listening
from conic_jax._trace.cache import compiled, is_tiny

from . import descents, posing, single, sums
from .outcome import Evaluation, Found, found_by
from .posing import FitFunctions
from .problem import FitData, FitProblem
from .single import Options
from .traced import Traced

# Normal equations resolve a column only to about this fraction, however exact J is.
_PRECISION = 3e-9
# A step must promise this fraction of the cost. For 10,000 residuals that is 0.001 errors.
_FALL = 1e-10
# The engine is cautious with a parameter that must move by more than its size. Among thousands
# some start near zero by chance, so each size is at least so many times the move that could matter.
_LEAST_SIZE = 30.0
# Differences are one-sided until a step has changed the cost by less than this fraction. From then
# on their errors would drive x along any direction that the residuals do not see.
_NEAR = 0.01
# A row must agree with J to within this fraction.
_AGREES = 0.1


def read_pattern(sparsity: Any, shape: tuple[int, int]) -> Any:
    """The pattern as a CSC array. An entry that is stored counts, even if it is zero."""
    try:
        pattern = scipy.sparse.csc_array(sparsity, copy=True)
    except (TypeError, ValueError) as error:
        raise TypeError(f"jac_sparsity must be a matrix, sparse or dense, but: {error}.") from None
    if pattern.shape != shape:
        raise ValueError(
            f"jac_sparsity has shape {pattern.shape}. Give {shape}: a row for each residual, and a "
            "column for each variable."
        )
    pattern.sum_duplicates()
    return pattern


class _Evaluated(NamedTuple):
    residuals: np.ndarray
    terms: Terms
    entries: np.ndarray
    aux: PyTree


def _by_colour(problem: FitProblem, x: Numbers, seeds: Numbers) -> tuple:
    values = problem.function.values(x)
    slopes = jax.vmap(lambda v: sums.pushed(problem, x, v.astype(x.dtype), values))(seeds)
    return *problem.weighed(values), slopes, problem.function.aux(x)


class _Jacobian:
    """The residuals and the entries of J at one point after another, in the pattern's order."""

    def __init__(self, problem: FitProblem, pattern: Any, data: FitData) -> None:
        self._problem, self._pattern, self._dtype = problem, pattern, data.x0.dtype
        self._box = as_rows(data.box, data.x0.size)
        self.rows = pattern.indices
        self.columns = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))
        own = colours(pattern)
        self._seeds = own == np.arange(own.max() + 1)[:, None]
        self._places = own[self.columns].astype(int) * pattern.shape[0] + self.rows
        self._last: tuple[np.ndarray, _Evaluated] | None = None

    def matrix(self, entries: np.ndarray) -> Any:
        return scipy.sparse.csc_array(
            (entries, self.rows, self._pattern.indptr), self._pattern.shape
        )

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        """For each variable, a move whose effect is as large as the terms in its rows."""
        if self._last is None:
            return np.where(x == 0, 1, abs(x))
        J, residuals = self.matrix(abs(self._last[1].entries)), self._last[1].residuals
        sizes = (J @ abs(x) + abs(residuals)) @ J / self._by_column(J.data**2)
        sizes = np.fmax(np.fmin(sizes, 1), abs(x))
        return np.where(sizes > 0, sizes, 1)

    def _by_column(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self.columns, entries, self._pattern.shape[1])

    def _by_differences(self, x: np.ndarray) -> _Evaluated:
        function, sizes, (lower, upper) = self._problem.function, self._sizes(x), self._box
        values = function.values(x)
        residuals, terms = self._problem.weighed(values)
        cost = terms.values.sum()
        near = (
            self._last is not None and abs(self._last[1].terms.values.sum() - cost) < _NEAR * cost
        )

        short, long = function.eps ** (1 / 2) * sizes, function.eps ** (1 / 3) * sizes
        short = np.where((x + short > upper) & (x - lower > upper - x), -short, short)
        central = near & (long < np.minimum(x - lower, upper - x))
        ahead, behind = (
            np.clip(x + np.where(central, long, short), lower, upper),
            x - central * long,
        )

        def at(moved: np.ndarray) -> np.ndarray:
            return np.stack([function.values(np.where(seed, moved, x)) for seed in self._seeds])

        changes = (at(ahead) - (at(behind) if near else values)).ravel()[self._places]
        steps = np.where(ahead == behind, 1, ahead - behind)
        return _Evaluated(residuals, terms, changes / steps[self.columns], None)

    def _by_autodiff(self, x: np.ndarray) -> _Evaluated:
        program = self._problem.function.program
        run = compiled(_by_colour, program, is_tiny(program.work))
        *found, aux = run(self._problem, x.astype(self._dtype), self._seeds)
        residuals, terms, slopes = in_float64(found)
        return _Evaluated(residuals, terms, slopes.ravel()[self._places], aux)

    def __call__(self, x: np.ndarray) -> _Evaluated:
        if self._last is None or not np.array_equal(self._last[0], x):
            traced = isinstance(self._problem.function, Traced)
            found = self._by_autodiff(x) if traced else self._by_differences(x)
            self._last = (
                x,
                found._replace(entries=np.where(np.isinf(found.entries), 0, found.entries)),
            )
        return self._last[1]

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        traced = isinstance(self._problem.function, Traced)
        return self._by_autodiff(x).residuals if traced else self._problem.function.values(x)

    def lacks_entries(self, x: np.ndarray) -> bool:
        """Whether some residual does not change as J says, which a wrong pattern would hide."""
        found, (lower, upper) = self(x), self._box
        signs = np.sign(step.uneven(x)) * (1 + np.sin(np.arange(x.size)) / 2)
        move = self._problem.function.eps ** (1 / 3) * self._sizes(x) * signs
        move = np.where(abs(move) < np.minimum(x - lower, upper - x), move, 0)
        change = (self._residuals(x + move) - self._residuals(x - move)) / 2
        J, sizes = self.matrix(found.entries), self.matrix(abs(found.entries))
        rounding = 100 * self._problem.function.eps * (sizes @ abs(x) + abs(found.residuals))
        reach = sizes @ abs(move)
        return bool(
            (abs(change - J @ move) > _AGREES * (reach + reach.mean() / 100) + rounding).any()
        )

    def sums(self, x: np.ndarray, size: np.ndarray) -> Sums:
        _, terms, entries, _ = self(x)
        entries = entries * size[self.columns]
        weighted = entries if terms.weights is None else entries * terms.weights[self.rows]
        gradient, columns = (
            terms.slopes @ self.matrix(entries),
            self._by_column(weighted**2),
        )
        precision = np.full_like(x, _PRECISION)
        return Sums(
            terms.values.sum(), gradient, columns, None, None, precision, self.matrix(weighted)
        )


def _task(problem: FitProblem, data: FitData, options: Options, jacobian: _Jacobian) -> Descent:
    limits = at_hand(options.limits)
    limits = limits._replace(fall=np.maximum(_FALL, limits.fall or 0))
    task = posing.task_of(
        problem, data._replace(inputs=[]), None, limits, problem.function.eps, np.dtype(float)
    )
    first = jacobian.sums(task.x, np.ones_like(task.x))
    matters = np.sqrt(first.cost / first.columns)
    # A variable that no residual has needs no probes.
    unused = np.bincount(jacobian.columns, minlength=task.x.size) == 0
    return task._replace(
        lower=np.where(unused, task.x, task.lower),
        upper=np.where(unused, task.x, task.upper),
        size=np.maximum(task.size, np.where(matters < np.inf, _LEAST_SIZE * matters, 0)),
    )


@leniently
def _solved(engine: descents.Engine, data: FitData, options: Options, pattern: Any) -> Found:
    problem, rules, watch = engine.problem, engine.rules, engine.watch(data)
    jacobian = _Jacobian(problem, pattern, data)
    task = _task(problem, data, options, jacobian)
    blank = jacobian.sums(task.x, task.size)
    solve = functools.partial(products.solve_sparse, Factoriser())

    def descend(descent: Descent, log: History | None, *_: object) -> tuple:
        def measure(state: step.DescentState) -> Sums:
            return jacobian.sums(state.end.following, descent.size)

        return descents.descend(measure, descent, blank, rules, solve, watch, log)

    log = descents.blank_history(task, engine.history)
    inquiry, log = single.inquired(descend, task, step.start(task, blank).end, rules, log)
    found = found_by(inquiry, log, rules, False, False)
    x, status, cause = at_hand((found.outcome.x, found.outcome.status, found.outcome.cause))
    if status in (Status.SUCCESS, Status.STALLED) and jacobian.lacks_entries(x):
        status, cause = np.int32(Status.STALLED), np.int32(Cause.JAC)
    residuals, terms, entries, aux = jacobian(x)
    if not isinstance(problem.function, Traced):
        aux = problem.function.aux(x)
    J = jacobian.matrix(entries)
    outcome = dataclasses.replace(
        found.outcome, grad=terms.slopes @ J, box=data.box, status=status, cause=cause
    )
    evaluation = Evaluation(residuals, J.astype(data.x0.dtype).tocsr(), aux)
    return in_precision(found._replace(outcome=outcome, evaluation=evaluation), data.x0.dtype)


def solve(functions: FitFunctions, data: FitData, options: Options, pattern: Any) -> Found:
    """Solve with a sparse factor. A call that is not eager has no host, and does without one."""
    problem, by_host = single.led(functions, data)
    if not by_host:
        return single.solve(functions, data, options)
    if isinstance(problem.function, Traced):
        problem = problem.given(jax.tree.map(jnp.asarray, data))
    data = data._replace(**at_hand({k: getattr(data, k) for k in ("x0", "box", "observed")}))
    with listening(options.callback, options.progress) as (handle, _):
        return _solved(
            single.engine_of(functions, problem, data, options, handle), data, options, pattern
        )
