"""Solving one sum of squares. An eager call is led by the host, and any other is one program."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.context import is_eager, leniently, on_present_mesh, vary
from conic_jax._core.either import only_where, until_all_end
from conic_jax._core.libraries import at_hand, committed_device, in_float64, in_precision
from conic_jax._core.trees import constant, is_concrete
from conic_jax._linalg.vectors import replicate
from conic_jax._lm import verdict
from conic_jax._lm.probes import DUE
from conic_jax._lm.records import Descent, End, Rules
from conic_jax._lm.verdict import Inquiry
from conic_jax._problem.objective import Point
from conic_jax._run.derivatives import implicit
from conic_jax._run.history import History
from conic_jax._run.listener import listening, wait
from conic_jax._solver.state import Callback
from conic_jax._trace.cache import compiled

from . import descents, padding, posing, sums
from .called import LARGE, Compiled
from .descents import Engine
from .outcome import Evaluation, Found, found_by
from .posing import FitFunctions, FitLimits
from .problem import FitData, FitProblem, padded
from .sensitivities import Cost, root_following
from .traced import Traced

# Takes the descents that are wanted, with their histories, for the members at these places.
Descend = Callable[[Descent, History | None, Numbers, Numbers], tuple[End, History | None]]
# The Jacobians of a batch are kept up to this size in all.
_JACOBIAN_BYTES = 2**28


class Options(NamedTuple):
    """The user's arguments that steer the solver."""

    limits: FitLimits
    history: bool | str = False
    callback: Callback | None = None
    progress: bool = False


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Wanted:
    """What is to be worked out at the answer. For a fit that is the inverse of JᵀJ alone."""

    inverse: bool
    jacobian: bool

    @classmethod
    def of(cls, functions: FitFunctions, engine: Engine, entries: int, members: int) -> "Wanted":
        room = members == 1 or 8 * members * entries <= _JACOBIAN_BYTES
        return cls(functions.is_fit, engine.is_dense and room and not functions.is_fit)


def inquired(
    descend: Descend,
    task: Descent,
    blank: End,
    rules: Rules,
    log: History | None = None,
    most_at_once: int = 0,
) -> tuple[Inquiry, History | None]:
    """Take descents and probes in turn, until each member has its status.

    Where a call of `descend` costs more than its passes, it may be given many probes at once.
    """

    def advance(carry: tuple[Inquiry, History | None], places: Numbers) -> tuple:
        inquiry, log = carry
        if most_at_once and 0 < np.count_nonzero(due := inquiry.marks == DUE) <= most_at_once:

            def at_once(inquiry: Inquiry, places: np.ndarray) -> Inquiry:
                return verdict.probed_at_once(
                    inquiry, lambda v, lanes: descend(v, None, True, places[lanes])[0], rules
                )

            return only_where(due.any(0), at_once, (inquiry, places), inquiry), log
        end, log = descend(inquiry.next, log, inquiry.status < 0, places)
        return verdict.examined(inquiry, end, rules), log

    places = np.arange(task.nit.size) if task.nit.ndim else None
    return until_all_end(
        lambda v: v[0].status < 0, advance, (verdict.begin(task, blank), log), places
    )


def of_one(
    engine: Engine, task: Descent, watch: descents.Watch | None = None
) -> tuple[Inquiry, History | None]:
    """Inquire into one problem, which has been given its data."""

    def descend(descent: Descent, log: History | None, *_: Numbers) -> tuple[End, History | None]:
        return descents.of_problem(
            engine.problem, descent, engine.rules, engine.is_dense, watch, log
        )

    log = descents.blank_history(task, engine.history)
    return inquired(descend, task, engine.blank(task), engine.rules, log)


def cost_at(problem: FitProblem, task: Descent) -> Numbers:
    """The cost at the start of the task, for a problem that the host leads."""
    return descents.called(sums.of_one, problem, task.x)(
        task.x, np.eye(len(task.x)), task.size
    ).cost


def _found(engine: Engine, data: FitData, task: Descent, wanted: Wanted) -> Found:
    inquiry, log = of_one(engine, task, engine.watch(data))
    return found_by(inquiry, log, engine.rules, data.box is not None, wanted.inverse)


@leniently
def evaluated(problem: FitProblem, wanted: Wanted, x: Numbers) -> tuple[Evaluation, Numbers]:
    """The residuals at x, and if wanted their Jacobian and the gradient. Padding is kept."""

    def of_block(block: FitProblem) -> tuple[Numbers, Numbers, Numbers]:
        if not wanted.jacobian:
            return block.weighed(block.function.values(x))[0], None, None
        residuals, terms, rows, _ = block.linearised(x)
        return residuals, rows.T, terms.slopes

    residuals, jacobian, slopes = problem.joined(of_block)
    gradient = None if jacobian is None else constant((jacobian * slopes[:, None]).sum(0))
    return Evaluation(residuals, jacobian, Cost(problem).aux(x)), gradient


def with_evaluation(found: Found, at_end: tuple[Evaluation, Numbers], size: int) -> Found:
    """Add the evaluation at the answer, cut to `size` residuals. There may be members in front."""
    (residuals, jacobian, aux), gradient = at_end
    if residuals.shape[-1] > size:
        residuals = residuals[..., :size]
        jacobian = None if jacobian is None else jacobian[..., :size, :]
    outcome = (
        found.outcome if gradient is None else dataclasses.replace(found.outcome, grad=gradient)
    )
    return found._replace(outcome=outcome, evaluation=Evaluation(residuals, jacobian, aux))


def delivered(problem: FitProblem, data: FitData, wanted: Wanted, size: int, found: Found) -> Found:
    """One member's answer with its derivatives, inside a program."""
    problem, outcome, inverse = problem.given(data), found.outcome, found.inverse
    cost = Cost.of(problem)
    end = Point(outcome.x, outcome.fun, outcome.grad, constant(cost.aux(outcome.x)))
    x, fun, aux = implicit.differentiable(cost, data.box, end, outcome.status)
    found = found._replace(outcome=dataclasses.replace(outcome, x=x, fun=fun))
    if inverse is not None:
        root = root_following(cost, x, inverse.root, inverse.seen)
        return found._replace(inverse=inverse._replace(root=root))
    evaluation, gradient = evaluated(problem, wanted, x)
    return with_evaluation(found, (evaluation._replace(aux=aux), gradient), size)


@leniently
def in_program(engine: Engine, data: FitData, limits: FitLimits, wanted: Wanted) -> Found:
    """One differentiable solve."""
    function = engine.problem.function
    data = jax.tree.map(on_present_mesh, data._replace(x0=replicate(data.x0)))
    task = posing.task_of(engine.problem, data, None, limits, function.eps, data.x0.dtype)
    task = jax.tree.map(lambda v: vary(v, function.varying), task)
    problem, data = padded(engine.problem, data, None)
    still = constant(dataclasses.replace(engine, problem=problem.given(data)))
    return delivered(
        problem, data, wanted, function.size, _found(still, constant(data), task, wanted)
    )


def engine_of(
    functions: FitFunctions, problem: FitProblem, data: FitData, options: Options, handle: Numbers
) -> Engine:
    function, n = problem.function, data.x0.shape[-1]
    is_dense = not isinstance(function, Traced) or posing.is_dense(functions, function, n)
    rules = posing.rules_of(functions, function, n, data.observed.y.shape[-1], options.limits)
    return Engine(problem, handle, rules, is_dense, options.history)


def for_the_host(problem: FitProblem, data: FitData, is_dense: bool = True) -> FitProblem:
    """A traced problem with its data, in the form in which the host leads it.

    A small one compiles only its values and J. A large one compiles its pass over the points.
    """
    small = problem.function.size * data.x0.size < LARGE
    if small and is_dense and problem.rho is None:
        function = Compiled.of(problem.function, data.inputs, data.observed.sigma_x is None)
        return dataclasses.replace(problem, function=function, observed=in_float64(data.observed))
    problem, data = padded(problem, data, padding.LEAST_FOR_ONE)
    return jax.device_put(problem.given(data), committed_device(data))


def led(functions: FitFunctions, data: FitData) -> tuple[FitProblem, bool]:
    """The problem, and whether the host may lead it. A direct one has its data already."""
    if functions.residuals.direct is not None:
        return posing.called_problem(functions, data), True
    problem = posing.traced_problem(functions, data)
    return problem, is_eager((problem, data))


def evaluated_by_host(
    problem: FitProblem, wanted: Wanted, x: Numbers
) -> tuple[Evaluation, Numbers]:
    if not isinstance(problem.function, Traced):
        return evaluated(problem, wanted, x.astype(float))
    evaluation, gradient = compiled(evaluated, problem.function.program)(problem, wanted, x)
    return at_hand(evaluation._replace(aux=None))._replace(aux=evaluation.aux), at_hand(gradient)


@leniently
def _led_by_host(engine: Engine, data: FitData, limits: FitLimits, wanted: Wanted) -> Found:
    problem, size = engine.problem, data.observed.y.size
    if isinstance(problem.function, Traced):
        problem = for_the_host(problem, data, engine.is_dense)
    data = data._replace(
        **at_hand({k: getattr(data, k) for k in ("x0", "box", "observed")}), inputs=[]
    )
    task = posing.task_of(
        problem,
        data._replace(layout=None),
        None,
        at_hand(limits),
        engine.rules.eps,
        np.dtype(float),
    )
    found = _found(dataclasses.replace(engine, problem=problem), data, task, wanted)
    if not wanted.inverse:
        x = found.outcome.x.astype(data.x0.dtype)
        found = with_evaluation(found, evaluated_by_host(problem, wanted, x), size)
    return in_precision(found, data.x0.dtype)


def solve(functions: FitFunctions, data: FitData, options: Options) -> Found:
    """Solve one sum of squares. If the host leads it, the result is in NumPy's arrays."""
    problem, by_host = led(functions, data)
    with listening(options.callback, options.progress) as (handle, listener):
        engine = engine_of(functions, problem, data, options, handle)
        inputs = engine, data, options.limits, Wanted.of(functions, engine, 0, 1)
        if by_host and is_concrete(options.limits):
            return _led_by_host(*inputs)
        return wait(listener, compiled(in_program, problem.function.program)(*inputs))
