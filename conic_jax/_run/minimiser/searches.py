"""The minimiser for the members of a batch, on any path, inside one compiled program."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.platforms import Path
from conic_jax._core.status import Status
from conic_jax._linalg.vectors import dot, norm
from conic_jax._problem.objective import Objective
from conic_jax._run.batches import blocks
from conic_jax._run.batches.blocks import Widths
from conic_jax._run.batches.members import Members, one_by_one
from conic_jax._run.kernel.launch import Search
from conic_jax._solver.methods import has_exact_curvature
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts

from . import driver, passes
from .driver import Run
from .pool import in_pool
from .posing import Posed
from .result import Result
from .settings import Data, Settings

# What a search reads: what the members share, and one member's data.
Inputs = tuple[tuple[Settings, Objective], Data]
# Two programs' values of f may differ by this power of eps of it, and by so many roundings of its
# fall. A gradient may exceed gtol by the third factor, for it is summed in another order.
_SAME_VALUE, _ROUNDINGS, _SAME_GRADIENT = 0.5, 100, 1.1


def _posed(inputs: Inputs) -> Posed:
    return driver.pose(*inputs[0], inputs[1])


# A member that comes to a valley is left unfinished, and so is solved again in a pool.
_SEARCH = Search(
    begin=lambda inputs: driver.begin(inputs[0][0], _posed(inputs)).state,
    going=passes.outside_valleys,
    advance=lambda inputs, state: passes.step_or_probe(_posed(inputs).objective, state)[0],
    finish=lambda inputs, state: driver.plain_result(
        driver.check_curvature(_posed(inputs).objective, Run(state, None))
    ),
)


def _is_stationary(state: State, allowed: Array) -> Array:
    if state._gtol is not None:
        return norm(state._projected_g) <= _SAME_GRADIENT * state._gtol
    lifted = parts(state)[0].metric.lift(state._projected_g)
    return dot(lifted, lifted) / 2 <= allowed


def _stands(inputs: Inputs, result: Result) -> Array:
    """Whether f is what the search says, and for a success, whether its gradient leaves no fall."""
    problem, state = _posed(inputs), result._whole(result._rest.unpack())
    if state._constraints is not None:  # No kernel takes constraints, so XLA has found this.
        return state.done
    at = passes.evaluate(problem.objective, state.x)
    fall, eps = problem.objective.value(problem.x) - at.f, state._eps
    allowed = eps**_SAME_VALUE * jnp.abs(at.f) + _ROUNDINGS * eps * jnp.abs(fall)
    inside = True if problem.box is None else (problem.box.project(state.x) == state.x).all()
    sound = state.done & inside & (jnp.abs(at.f - state.f) <= allowed) & (fall >= -allowed)
    failed = state.status != Status.SUCCESS.value
    return sound & (failed | _is_stationary(state._replace(g=at.g), allowed))


def _in_lanes(
    settings: Settings, objective: Objective, lanes: int | None, members: Members, size: Array
) -> Result:
    capacity, axes = members.size, objective.varying

    def member(index: Array) -> Posed:
        return driver.pose(settings, objective, members.pick(index))

    def solve(index: Array) -> Result:
        return driver.plain_result(driver.iterate(settings, member(index)))

    if lanes is None:
        return one_by_one(solve, size, capacity, axes)
    return in_pool(settings, member, size, capacity, min(lanes, capacity), axes)


def solve_span(
    widths: Widths,
    path: Path,
    settings: Settings,
    objective: Objective,
    members: Members,
    size: Array,
) -> Result:
    """Solve the first `size` members, on this path."""
    objective, members = lax.stop_gradient((objective, members))
    solved = functools.partial(_in_lanes, settings, objective, widths.on(path))
    if path is Path.CPU:
        return solved(members, size)

    def confirmed(block: Members, results: Result) -> tuple[Result, Array]:
        def stands(columns: list[Array], result: Result) -> Array:
            return _stands(((settings, objective), block.with_columns(columns)), result)

        return results, jax.vmap(stands)(block.columns(), results)

    watched = settings.history or settings.handle is not None
    dense = settings.method._has_matrix(members.data.layout.size)
    exact = has_exact_curvature(settings.method)
    path = path if dense and not exact and objective.constraints is None else Path.PLAIN
    stages = blocks.Stages((settings, objective), None if watched else _SEARCH, confirmed, solved)
    return blocks.solve(stages, members, size, widths.wide, path, objective.varying)
