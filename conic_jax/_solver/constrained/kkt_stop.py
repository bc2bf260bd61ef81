"""The stop of a constrained solve."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import cond
from conic_jax._core.status import Status, first_status
from conic_jax._linalg.vectors import all_finite, count, dot, is_double, norm
from conic_jax._problem.box import Box, free_gradient
from conic_jax._problem.constraint_rows import LinearisedRows
from conic_jax._problem.objective import Point
from conic_jax._solver.loop import within_budget
from conic_jax._solver.state import State
from conic_jax._solver.trial import Context
from conic_jax.subproblem._linearised import NOISE

from . import optimality, saddles
from .optimality import Tolerances
from .sqp import SQPModel, local
from .units import Probes

# A solve has stalled once B has been begun again so often, or so many restorations have.
_MOST_RESTARTS, _MOST_RESTORATIONS = 3, 5
# x is infeasible only if the slope of the violation could not remove it within so many units. If
# the rows are convex, that proves that no feasible point is so near.
_LEAST_GAP = 10
# f has no lower bound if it still falls so many units from the start.
_FAR_IN_FLOAT64, _FAR_IN_FLOAT32 = 1e18, 1e9
# Such long steps never quite meet curved rows, so they may miss by this fraction of their terms.
_ROUGHLY = 1e-2


def _model_of(state: State) -> SQPModel:
    return state._model


def _constraints_of(state: State) -> LinearisedRows:
    assert state._constraints is not None
    return state._constraints


def _meets_kkt(context: Context, state: State, stalled: Array) -> tuple[Array, Array]:
    """Whether x is a KKT point of the problem that the steps solve, and whether it meets gtol."""
    model, tolerances = _model_of(state), Tolerances.of(context.eps, stalled)
    at, yardsticks = model.view(state._point), model.yardsticks
    feasible = optimality.is_feasible(at, yardsticks, tolerances.feasible)

    def is_stationary() -> tuple[Array, Array]:
        multipliers = optimality.binding_multipliers(
            at, model.subproblem.multipliers, yardsticks, tolerances.feasible
        )
        stationary = optimality.is_stationary(
            at, context.box, multipliers, yardsticks, context.eps, tolerances
        )
        if state._gtol is None:
            return stationary, stationary
        return stationary, norm(optimality.residual(at, context.box, multipliers)) <= state._gtol

    return cond(feasible, is_stationary, lambda: (feasible, feasible))


@dataclasses.dataclass(frozen=True)
class KKTStop:
    """The stop under constraints. A solve is infeasible at a KKT point of a violation above zero.

    A success holds only once `with_curvature` has passed it.
    """

    def start(self, point: Point) -> tuple[None, None]:
        return None, None

    def check(self, context: Context, state: State, move: Array | None, fall: Array) -> State:
        model, at = _model_of(state), local(state._point)
        stationary, enough = _meets_kkt(context, state, model.stalled)
        restoring = model.is_restoring
        spent = model.stalled & (model.restarts >= _MOST_RESTARTS)
        escape, own = model.escape, model.view(state._point)
        apart = (
            _LEAST_GAP * dot(jnp.abs(free_gradient(context.box, at.x, own.g)), model.scale) <= own.f
        )
        far = _FAR_IN_FLOAT64 if is_double(context.eps) else _FAR_IN_FLOAT32
        # The units beyond a flat saddle can be tiny.
        horizon = jnp.maximum(far * model.yardsticks.units, far**0.5)
        gone = (count(jnp.abs(at.x) > horizon) > 0) & (at.f < -jnp.abs(model.yardsticks.start_f))
        gone &= optimality.is_feasible(at, model.yardsticks, _ROUGHLY)
        status = first_status(
            (False if move is not None else ~Box(*at.rows[1:]).valid(), Status.INVALID_BOUNDS),
            (False if move is not None else ~all_finite(at.rows.values), Status.NONFINITE_START),
            (escape.failed & ~escape.sloped, Status.STALLED),
            (escape.failed, escape.verdict),
            (escape.is_under_way, Status.RUNNING),
            # A driver looks at the curvature only after a pass.
            ((stationary | enough | escape.measured) & escape.due & (move is None), Status.RUNNING),
            (escape.measured & escape.due, escape.verdict),
            (enough & ~restoring, Status.SUCCESS),
            (restoring & ~model.nudging & (stationary | spent) & apart, Status.INFEASIBLE),
            (gone, Status.UNBOUNDED),
            (stationary & model.stalled & ~restoring, Status.GTOL_UNREACHABLE),
            (spent | (model.restorations > _MOST_RESTORATIONS), Status.STALLED),
        )
        multipliers = jnp.nan_to_num(model.subproblem.multipliers, nan=0, posinf=0, neginf=0)
        constraints = _constraints_of(state)._replace(multipliers=multipliers)
        return state._replace(status=status, _constraints=constraints)


def awaits_curvature(state: State) -> Array:
    """Whether the solve has ended at a KKT point, or has stalled, which wrong units can cause."""
    model, status = _model_of(state), state.status
    at_kkt = (status == Status.SUCCESS.value) | (status == Status.GTOL_UNREACHABLE.value)
    stalled = (status == Status.STALLED.value) & ~model.is_restoring
    return (at_kkt | stalled) & model.escape.due


def measured_units(state: State) -> tuple[Array, Array]:
    """Whether probes have measured the units at x, and the best units that are known."""
    model = _model_of(state)
    return model.escape.measured, model.escape.units(model.scale)


def _status_given(state: State, hessian: Array, gain: Array) -> Array:
    """A stall is a success if x is feasible, and Newton's step would gain no more than rounding.

    The gradient alone cannot show that where a variable has a large offset.
    """
    model, at, eps = _model_of(state), local(state._point), state._eps
    loose, multipliers = Tolerances.of(eps, True), _constraints_of(state).multipliers
    binding = optimality.binding_multipliers(at, multipliers, model.yardsticks, loose.feasible)
    rounding = dot(jnp.abs(jnp.diag(hessian)), (loose.roundings * eps * at.x) ** 2)
    met = (gain <= rounding + NOISE * eps * jnp.abs(at.f)) & (count(binding != multipliers) == 0)
    met &= optimality.is_feasible(at, model.yardsticks, loose.feasible)
    success = Status.SUCCESS if state._gtol is None else Status.GTOL_UNREACHABLE
    return jnp.where(met & (state.status == Status.STALLED.value), success.value, state.status)


def with_curvature(state: State, hessian: Array, by_differences: bool) -> State:
    """The state at a KKT point, which runs again if this Hessian of the Lagrangian leaves doubt.

    Differences need measured units. Until there are any, their Hessian is to be zero, which leaves
    doubt everywhere but at a vertex.
    """
    model, at, box, eps = _model_of(state), local(state._point), state._box, state._eps
    multipliers, escape, left = _constraints_of(state).multipliers, model.escape, state._projected_g
    measured, scale = measured_units(state)
    change = jnp.where(measured, escape.probes.change, 0)
    error = saddles.ERROR_OF_DIFFERENCES if by_differences else 0.0
    curvature = saddles.Curvature(hessian, scale, change, error, escape.probes.nonlinear)
    steepest, turn = model.yardsticks.terms, escape.turns.now
    doubt, gain, offer = saddles.ways_down(
        curvature, at, box, multipliers, left, steepest, turn, escape.guide, eps
    )
    status = _status_given(state, hessian, gain)
    # Probes mend a move that is too long, but one that is too short may underflow and show nothing.
    guess = saddles.FIRST_MOVE * jnp.where(at.x == 0, jnp.maximum(scale, 1), scale)
    probes = Probes.start(at, box, multipliers, hessian, guess, model.yardsticks, eps)
    taken = (measured | (not by_differences)).astype(jnp.int32)
    escape = escape.after_test(at.f, left, doubt, offer, probes, eps)
    probes = escape.probes.among_flats(at.x, offer.leaders > 0)
    escape = escape._replace(probes=probes, verdict=status, hessians=escape.hessians + taken)
    state = state._replace(
        status=jnp.where(escape.is_under_way, Status.RUNNING.value, status),
        _model=dataclasses.replace(model, escape=escape),
        _starts=state._starts + taken * (at.x.size + 1 if by_differences else 0),
    )
    return within_budget(state)
