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
from conic_jax._solver.state import State

from . import driver, passes
from .driver import Run
from .posing import Posed
from .result import Result
from .settings import Settings

Member = Callable[[Array], Posed]


def in_pool(
    settings: Settings, member: Member, size: Array, capacity: int, width: int, axes: frozenset[str]
) -> Result:
    """The results of the first `size` members, in as many of `capacity` rows."""
    begin = jax.jit(jax.vmap(lambda row: driver.begin(settings, member(row))))

    def turn(runs: Run, lanes: refilling.Lanes) -> tuple[Run, Array, Result]:
        runs = jax.vmap(choose)(lanes.fresh | ~lanes.occupied, begin(lanes.members), runs)
        objective, in_axes = _lane_objectives(member, lanes.members)

        def live(runs: Run, going: Callable[[State], Array] = passes.running) -> Array:
            return lanes.occupied & going(runs.state)

        def repeat(make: passes.Pass, wanted: Callable[[Run], Array], runs: Run) -> Run:
            def advance(live: Array, objective: Objective, run: Run) -> Run:
                return choose(live, driver.advance(settings, make, objective, run, live), run)

            def body(runs: Run) -> Run:
                return jax.vmap(advance, (0, in_axes, 0))(live(runs), objective, runs)

            return lax.while_loop(
                lambda runs: (count(live(runs)) > lanes.enough) & wanted(runs), body, runs
            )

        def any_audit(runs: Run) -> Array:
            return count(live(runs) & ~live(runs, passes.stepping)) > 0

        if runs.state._stop_state is None or runs.state._gtol is None:
            runs = repeat(passes.step_or_probe, lambda _: jnp.ones((), bool), runs)
        else:
            # Audits are rare here, so the lanes pay for their arithmetic only during one.
            runs = repeat(passes.step, lambda runs: ~any_audit(runs), runs)
            runs = repeat(passes.step_or_probe, any_audit, runs)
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
