"""The parts that the quick stage gives to the loop: its model, and when its steps are settled."""

import dataclasses
from typing import cast

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import is_double
from .._problem.normal import goes_by_entry
from .._problem.objective import Point
from .._problem.squares import SumOfTerms
from .models.kinds import Model
from .models.quick import QuickModel
from .state import State
from .status import Status, first_status
from .trial import Context

# The answer is settled within √this of its errors, or in float64 once the decrement is the second
# fraction of χ², which leaves NIST's fits eight digits.
_SETTLED, _SETTLED_IN_FLOAT64 = 1e-5, 1e-14
# The rate of the steps is only a guess, and a second-order pass costs two or three of them.
_MARGIN = 1 / 32
# From this fraction of χ², one Newton step settles float64.
_NEAR = 1e-8
# Gauss-Newton steps that cut the decrement by less than this give way to Newton's, once it
# is the second fraction of χ². In float32 they are nearly settled by then.
_SLOW, _SLOW_NEAR = 0.2, 1e-4
# Four refusals in a row.
_LEAST_FRACTION = 0.01


def most_inflation(eps: float) -> float:
    """The largest variance inflation factor at which JᵀJ leaves the errors digits enough."""
    return min(1e-3 / eps, 1e8)


def _tolerance(context: Context, model: QuickModel) -> Array | float:
    """The fraction of χ² below which a decrement does not matter."""
    if is_double(context.eps):
        return _SETTLED_IN_FLOAT64
    points = jnp.asarray(cast(SumOfTerms, context.objective).count, model.decrement.dtype)
    # The second term is the rounding of g.
    return _SETTLED / points + 16 * context.eps**2 / model.least_pivot


def _is_near(context: Context, state: State, model: QuickModel) -> Array:
    """Whether the next point is worth a second-order pass."""
    decrement, chisqr, tolerance = model.decrement, 2 * state.f, _tolerance(context, model)
    rate = jnp.where(model.last_decrement < jnp.inf, decrement / model.last_decrement, 1)
    near = decrement <= 4 * model.rounding(context, state.x)
    if goes_by_entry(cast(SumOfTerms, context.objective)):
        tolerance = jnp.maximum(_MARGIN * tolerance, _NEAR)
        if is_double(context.eps):
            near |= (rate > _SLOW) & (decrement <= _SLOW_NEAR * chisqr)
    near |= decrement * jnp.minimum(rate, 1) <= tolerance * chisqr
    # Damping hides what is left to gain along a flatter direction.
    return near & (cast(Array, model.damping) < model.least_pivot / 2)


def _is_settled(context: Context, state: State, model: QuickModel) -> Array:
    """Rounding in x excuses a decrement only if a further step could not remove it."""
    enough = _tolerance(context, model) * 2 * state.f
    stuck = jnp.maximum(model.decrement, model.last_decrement)
    return (model.decrement <= enough) | (stuck <= enough + 4 * model.rounding(context, state.x))


def is_near_in_errors(context: Context, state: State, decrement: Array) -> Array:
    """Whether a step with this decrement is far below the errors, or only rounding."""
    points = jnp.asarray(cast(SumOfTerms, context.objective).count, decrement.dtype)
    rounding = cast(QuickModel, state._model).rounding(context, state.x)
    return decrement <= _SETTLED / points * 2 * state.f + 4 * rounding


def _has_failed(context: Context, model: QuickModel) -> Array:
    singular = ~(model.least_pivot * most_inflation(context.eps) > 1)
    return singular | (model.fraction < _LEAST_FRACTION) | ~(model.decrement < jnp.inf)


@dataclasses.dataclass(frozen=True)
class QuickStop:
    """`SUCCESS` here only ends a run of steps. The quick stage's own tests come after it."""

    def start(self, point: Point) -> tuple[None, None]:
        return None, None

    def check(self, context: Context, state: State, move: Array | None, fall: Array) -> State:
        if move is None:
            return state
        model = cast(QuickModel, state._model)
        ends = _is_near if model.curvatures is None else _is_settled
        cases = (
            (_has_failed(context, model), Status.STALLED),
            (ends(context, state, model) & (model.fraction == 1), Status.SUCCESS),
        )
        return state._replace(status=first_status(*cases))


@dataclasses.dataclass(frozen=True)
class Quick:
    """The quick stage as a method."""

    _stop = QuickStop()

    def _has_matrix(self, n: int) -> bool:
        return True

    def _model(self, context: Context, point: Point) -> Model:
        # It only proposes and learns: its state is never shown to a user, nor resumed.
        return cast(Model, QuickModel.start(point))
