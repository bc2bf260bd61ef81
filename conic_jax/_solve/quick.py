"""The quick stage of a sum of squares. It finishes a solve only at a plain minimum.

Gauss-Newton steps run until they are nearly settled. Passes that also take second derivatives then
settle them, and the last one is the evidence for the tests below. A solve that fails any test is
left to the careful solver, which starts afresh.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._iteration import loop
from .._iteration.models.gauss_newton import rises_to_both_sides
from .._iteration.models.quick import Curvatures, QuickModel
from .._iteration.quick import Quick, most_inflation
from .._iteration.state import State
from .._iteration.status import Status, first_status
from .._iteration.trial import Context, Outcome
from .._numerics.control import while_loop
from .._numerics.linalg import combine, count, dot, is_double, pseudorandom_like, times
from .._problem.box import movable
from .._problem.normal import goes_by_entry, hessian_product, normal_equations
from .._problem.objective import Objective, Point
from .._problem.program import Program
from .._problem.squares import SumOfTerms
from . import driver, passes, sizes
from .driver import Run
from .posing import Problem
from .postprocessing import ABOVE_ROUNDING, PROBED, Ending, Postprocessor
from .result import Result
from .settings import Settings

# The most trials of each kind. A fit that needs more is not an easy one.
_MOST_STEPS, _MOST_SETTLING = 20, 5
# Power iteration must shrink a pseudorandom vector to this length in so many products. A direction
# of negative curvature escapes only if its share of that vector is smaller.
_SHRUNK, _MOST_PRODUCTS = 1e-5, 30
# A step that predicts more than this fraction of f was excused as rounding, and is not taken.
_SHORT_STEP = 1e-5


class Attempt(NamedTuple):
    """`outcome` counts only if the solve is `finished`. It `spent` so many evaluations."""

    outcome: Any
    finished: Array
    spent: Array


def applies(settings: Settings, objective: Objective) -> bool:
    """Observers and a `gtol` are served by the careful solver, as are noisy or opaque functions."""
    if not isinstance(objective, SumOfTerms) or settings.postprocessor is None:
        return False
    if settings.history or settings.handle is not None or settings.limits.gtol is not None:
        return False
    if objective.constraints is not None:
        return False
    coarse = objective.eps > jnp.finfo(jnp.float32).eps
    if coarse or objective.is_wide or not objective.has_jacobian or not sizes.is_local(objective):
        return False
    program = objective.program
    if goes_by_entry(objective):
        return True
    opaque = objective.mode == "supplied" or program.iterates or program.reverse_only
    return not opaque and (not program.has_custom_derivatives or _has_second_derivatives(program))


@functools.lru_cache(256)
def _has_second_derivatives(program: Program) -> bool:
    def value(*operands: Array) -> Array:
        return program(list(operands[: program.x_at]), *operands[program.x_at :])[0]

    try:
        jax.make_jaxpr(jax.hessian(value, program.x_at))(*(v.aval for v in program.operands))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def direction(state: State) -> Array:
    """A move of each variable that by itself changes the residuals by 1."""
    lengths = jnp.sqrt(cast(QuickModel, state._model).squares)
    return jnp.where(
        movable(state._box, state.x), jnp.sign(pseudorandom_like(state.x)) / lengths, 0
    )


def step(objective: Objective, state: State) -> tuple[State, Outcome]:
    context = state._context(objective)
    proposal = loop.propose(context, state)
    x = loop.destination(state, proposal)
    settling = cast(QuickModel, state._model).curvatures is not None
    normal = normal_equations(
        cast(SumOfTerms, objective), x, direction(state) if settling else None
    )
    return loop.conclude(context, state, proposal, Point(x, normal.f, normal.g, None, normal))


def begin(settings: Settings, problem: Problem) -> State:
    """The state before the first trial, which evaluates the start."""
    objective, x, layout, box = problem[:4]
    unknown = Point(x, jnp.full((), jnp.finfo(x.dtype).max, x.dtype), jnp.zeros_like(x), None)
    context = Context(objective, box, objective.eps)
    state = loop.start(context, unknown, layout, Quick(), settings.limits, settings.has_aux)
    before, last = state.nit - 1, jnp.minimum(state._last_step, _MOST_STEPS)
    return state._replace(status=first_status(), nit=before, accepted_steps=before, _last_step=last)


def begin_settling(
    settings: Settings, problem: Problem, state: State, kept: Curvatures | None = None
) -> State:
    """`kept` is for a JᵀJ of another form than the usual."""
    by_entry = goes_by_entry(cast(SumOfTerms, problem.objective))
    last = jnp.minimum(state.nit + _MOST_SETTLING, settings.limits.maxiter)
    going = (state.status == Status.SUCCESS.value) & (state.nit < last)
    return state._replace(
        status=jnp.where(going, Status.RUNNING.value, jnp.int32(Status.STALLED.value)),
        _model=cast(QuickModel, state._model).settling(by_entry, kept),
        _last_step=last,
    )


def _steps(settings: Settings, problem: Problem, state: State) -> State:
    return driver.repeat(settings, problem.objective, step, passes.running, Run(state, None)).state


def approach(settings: Settings, problem: Problem) -> State:
    """The Gauss-Newton steps."""
    return _steps(settings, problem, begin(settings, problem))


def settle(settings: Settings, problem: Problem, state: State) -> State:
    """The passes with second derivatives."""
    return _steps(settings, problem, begin_settling(settings, problem, state))


def judge(settings: Settings, problem: Problem, state: State) -> Attempt:
    """Test the end of the settled steps. The outcome is an `Ending`."""
    objective, postprocessor = (
        cast(SumOfTerms, problem.objective),
        cast(Postprocessor, settings.postprocessor),
    )
    root = (
        _curvatures(state)
        .gram.factor(None if state._box is None else movable(state._box, state.x))
        .root()
    )
    finished = is_plain_minimum(
        objective, state, root, postprocessor.resolution(objective, state.x)
    )
    state = _after_last_step(state._context(objective), state)
    result = Result.lean(state._replace(aux=objective.aux(state.x)), None, quick=True)
    root = jnp.where(finished, root, 0)  # A NaN would trip jax_debug_nans.
    return Attempt(
        Ending(result, postprocessor.measure(problem, result, root)), finished, state.nfev
    )


def attempt(settings: Settings, problem: Problem) -> Attempt:
    problem = lax.stop_gradient(problem)
    return judge(settings, problem, settle(settings, problem, approach(settings, problem)))


def _after_last_step(context: Context, state: State) -> State:
    """In float32 a settled step still adds digits to x. It is too short to need an evaluation."""
    if is_double(context.eps):
        return state
    step = loop.propose(context, state)
    short = step.pred < _SHORT_STEP * state.f
    f = jnp.where(short, state.f - step.pred, state.f)
    x = jnp.where(short, loop.destination(state, step), state.x)
    moved = (x != state.x) & context.free(state._replace(x=x)._point)
    return state._replace(x=x, f=f, g=jnp.where(moved, 0, state.g))


def _curvatures(state: State) -> Curvatures:
    return cast(Curvatures, cast(QuickModel, state._model).curvatures)


def is_plain_minimum(
    objective: SumOfTerms, state: State, root: Array, resolution: Array | float
) -> Array:
    """`root` is Z, with ZᵀZ = (JᵀJ)⁻¹ on the variables that are not fixed."""
    curvatures, context = _curvatures(state), state._context(objective)
    face_root = root
    if state._box is not None:  # The same on those that no bound holds.
        face_root = curvatures.gram.factor(context.free(state._point)).root()
    plain = (state.status == Status.SUCCESS.value) & _is_in_range(context, state)
    plain &= _is_well_conditioned(state, root) & _is_linear(objective, state, resolution)
    if state._box is not None:
        plain &= state._box.valid()
    if objective.program.has_custom_derivatives or objective.mode == "supplied":
        plain &= rises_to_both_sides(context, state._point, face_root)
    if curvatures.hessian_agrees is None:
        return _hessian_agrees_by_products(context, state, face_root, plain)
    return plain & curvatures.hessian_agrees


def _is_in_range(context: Context, state: State) -> Array:
    """Whether no sum of squares has underflowed or overflowed."""
    model, limits = cast(QuickModel, state._model), jnp.finfo(state.x.dtype)
    least = float(limits.tiny) / float(limits.eps)
    outside = movable(state._box, state.x) & ~(
        (model.squares > least) & (model.squares < 1 / least)
    )
    level = state.f + model.rounding(context, state.x)
    return (count(outside) == 0) & (level > least) & (level < 1 / least)


def _is_well_conditioned(state: State, root: Array) -> Array:
    """Whether each variance is within a moderate factor of what it would be alone."""
    variances = jnp.sum(root**2, axis=0)
    inflation = cast(QuickModel, state._model).squares * variances
    return count(~(inflation <= most_inflation(state._eps))) == 0


def _is_linear(objective: SumOfTerms, state: State, resolution: Array | float) -> Array:
    """Whether J holds over the least move that would show. On a plateau it does not."""
    x, bend = state.x, _curvatures(state).bend
    if bend is None:
        along = direction(state)

        def of_block(block: SumOfTerms) -> Array:
            return jnp.sum((block.terms(x).error_weights * block.second_along(x, along)) ** 2)

        bend = objective.total(of_block)
    lengths = jnp.sqrt(cast(QuickModel, state._model).squares)
    rounding = ABOVE_ROUNDING * state._eps * dot(lengths, jnp.abs(x))
    shows = jnp.maximum(rounding + resolution, PROBED * jnp.sqrt(2 * state.f))
    # Half of what the careful solver allows.
    return jnp.sqrt(bend) * shows <= 0.5


def _hessian_agrees_by_products(context: Context, state: State, Z: Array, wanted: Array) -> Array:
    """Whether the Hessian H is near JᵀJ, by power iteration on ZHZᵀ − I."""
    objective, free = cast(SumOfTerms, context.objective), context.free(state._point)

    def going(carry: tuple[Array, Array]) -> Array:
        v, products = carry
        shrinking = (dot(v, v) > _SHRUNK**2) & (dot(v, v) <= v.size)
        return wanted & shrinking & (products < _MOST_PRODUCTS)

    def multiply(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v, products = carry
        image = jnp.where(free, hessian_product(objective, state.x, combine(v, Z)), 0)
        return times(Z, image) - v, products + 1

    v, _ = while_loop(
        going, multiply, (jnp.where(free, pseudorandom_like(state.x), 0), jnp.int32(0))
    )
    return wanted & (dot(v, v) <= _SHRUNK**2)
