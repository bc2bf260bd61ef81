"""The minimiser in a pool of lanes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import vary
from conic_jax._core.either import choose
from conic_jax._linalg.vectors import count
from conic_jax._problem.objective import Objective
from conic_jax._run.batches import refilling
from conic_jax._run.batches.members import blank_rows, of_one_lane
from conic_jax._solver.audit.verdict import has_valleys
from conic_jax._solver.state import State

from . import driver, passes
from .driver import Run
from .posing import Posed
from .result import Result
from .settings import Settings

Member = Callable[[Array], Posed]
Going = Callable[[State], Array]


def in_pool(
    settings: Settings, member: Member, size: Array, capacity: int, width: int, axes: frozenset[str]
) -> Result:
    """The results of the first `size` members, in as many of `capacity` rows."""
    begin = jax.jit(jax.vmap(lambda row: driver.begin(settings, member(row))))

    def turn(runs: Run, lanes: refilling.Lanes) -> tuple[Run, Array, Result]:
        runs = jax.vmap(choose)(lanes.fresh | ~lanes.occupied, begin(lanes.members), runs)
        objective, in_axes = _lane_objectives(member, lanes.members)

        def live(runs: Run, going: Going) -> Array:
            return lanes.occupied & going(runs.state)

        def repeat(
            make: passes.Pass, going: Going, wanted: Callable[[Run], Array], runs: Run
        ) -> Run:
            def advance(live: Array, objective: Objective, run: Run) -> Run:
                return choose(live, driver.advance(settings, make, objective, run, live), run)

            def body(runs: Run) -> Run:
                return jax.vmap(advance, (0, in_axes, 0))(live(runs, going), objective, runs)

            return lax.while_loop(wanted, body, runs)

        def busy(runs: Run) -> Array:
            return count(live(runs, usual)) > lanes.enough

        def any_audit(runs: Run) -> Array:
            return count(live(runs, usual) & ~live(runs, passes.stepping)) > 0

        def any_valley(runs: Run) -> Array:
            return count(live(runs, passes.in_a_valley)) > 0

        usual = passes.outside_valleys
        if runs.state._stop_state is None or runs.state._gtol is None:
            runs = repeat(passes.step_or_probe, usual, busy, runs)
        else:
            # Audits are rare here, so the lanes pay for their arithmetic only during one.
            runs = repeat(passes.step, usual, lambda v: busy(v) & ~any_audit(v), runs)
            runs = repeat(passes.step_or_probe, usual, lambda v: busy(v) & any_audit(v), runs)
        if has_valleys(runs.state):
            runs = repeat(passes.along_a_valley, passes.in_a_valley, any_valley, runs)
        runs = jax.vmap(driver.check_curvature, (in_axes, 0))(objective, runs)
        return runs, runs.state.done, jax.vmap(driver.plain_result)(runs)

    one = of_one_lane(begin.eval_shape(vary(jnp.zeros(width, jnp.int32), axes)))
    table = blank_rows(jax.eval_shape(driver.plain_result, one), capacity, axes)
    return refilling.solve(turn, blank_rows(one, width, axes), table, width, None, size, axes)


def _lane_objectives(problems: Member, rows: Array) -> tuple[Objective, PyTree]:
    """The lanes' objectives and their `vmap` axes. What members share is not copied for each."""
    first, second = (problems(rows[0]).objective for _ in range(2))
    axes = jax.tree.map(lambda u, v: None if u is v else 0, first, second)
    return jax.vmap(lambda row: problems(row).objective, out_axes=axes)(rows), axes
