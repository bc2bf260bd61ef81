"""Many solves side by side, a member in each lane, in passes of a few fused kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._iteration.state import State
from .._numerics.aliases import PyTree
from .._numerics.control import materialised, select, while_loop
from .._numerics.linalg import count
from .._numerics.packing import Packed
from .._numerics.scalarising import Scalars, scalarised
from .._problem.objective import Objective
from .._solve import driver, passes
from .._solve.driver import Run
from .._solve.posing import Problem
from .._solve.settings import Settings
from .members import Members
from .spans import flagged_first

T = TypeVar("T")
Test = Callable[[State], Array]
# Above this n a state is too many scalars for one kernel, so they save no launches, and they
# double the time to compile.
_LARGEST_SCALARISED = 5


def _apart(v: Array) -> Array:
    """A TPU gathers and scatters in a padded layout. This keeps it from spreading to the passes."""
    return materialised(v.ravel()).reshape(v.shape)


class Lanes(NamedTuple):
    """The members' `columns` and `runs`, and the `row` of each one's result: −1 in an idle lane.

    The runs have the lanes on their last axis, where a TPU pads least.
    """

    columns: list[Array]
    row: Array
    runs: Packed[Run] | Scalars[Run]

    def where(self, test: Test) -> Array:
        return (self.row >= 0) & jax.vmap(lambda run: test(run.unpack().state), -1)(self.runs)

    def counted(self, test: Test) -> Array:
        return count(self.where(test))

    def still_running(self, width: int) -> Array:
        """The places of the lanes that run, and then of others to make up the `width`."""
        return flagged_first(self.where(passes.running))[:width]

    def taken(self, places: Array | slice) -> "Lanes":
        runs = jax.tree.map(lambda v: _apart(_apart(v)[..., places]), self.runs)
        return Lanes([v[places] for v in self.columns], self.row[places], runs)

    def updated(self, places: Array, taken: "Lanes") -> "Lanes":
        def replaced(v: Array, new: Array) -> Array:
            return _apart(_apart(v).at[..., places].set(_apart(new), unique_indices=True))

        return self._replace(runs=jax.tree.map(replaced, self.runs, taken.runs))

    def followed_by(self, more: "Lanes") -> "Lanes":
        def joined(axis: int, *parts: PyTree) -> PyTree:
            return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis), *parts)

        return Lanes(*map(joined, (0, 0, -1), self, more))


Change = Callable[[Lanes], Lanes]
# Passes until no more than so many lanes still run.
Round = Callable[[Lanes, Array], Lanes]


def repeat(name: str, going: Callable[[Lanes], Array], body: Change, lanes: Lanes) -> Lanes:
    """A loop over the runs. Its name and width show in a profile."""

    def around(runs: Packed[Run] | Scalars[Run]) -> Lanes:
        return lanes._replace(runs=runs)

    with jax.named_scope(f"{name}_{lanes.row.size}"):
        runs = while_loop(lambda v: going(around(v)), lambda v: body(around(v)).runs, lanes.runs)
    return around(runs)


class Lockstep:
    """Runs the parts of a solve in every lane."""

    def __init__(self, settings: Settings, objective: Objective, members: Members) -> None:
        self.settings, self.objective, self.members = settings, objective, members
        n = members.data.layout.size
        self._order = (
            n
            if n <= _LARGEST_SCALARISED and objective.program.is_local and not objective.varying
            else 0
        )

    def pose(self, columns: list[Array]) -> Problem:
        return driver.pose(self.settings, self.objective, self.members.with_columns(columns))

    def _mapped(
        self, function: Callable[..., T], axes: int | tuple[int, ...], out: int = -1
    ) -> Callable[..., T]:
        return jax.vmap(jax.jit(scalarised(function, self._order)), axes, out)

    def begun(self, begin: Callable[[Problem], Run], columns: list[Array], row: Array) -> Lanes:
        runs = self._mapped(lambda own: Packed.of(begin(self.pose(own))), 0)(columns)
        return Lanes(columns, row, runs)

    def ended(self, end: Callable[[Problem, Run], T], lanes: Lanes) -> T:
        """`end` for each lane, with the members on the first axis."""
        mapped = self._mapped(lambda own, run: end(self.pose(own), run.unpack()), (0, -1), 0)
        return mapped(lanes.columns, lanes.runs)

    def each(self, change: Callable[[Problem, Run, Array], Run]) -> Change:
        """`change` in every lane. It is told whether the lane has a member."""

        def one(
            columns: list[Array], row: Array, run: Packed[Run] | Scalars[Run]
        ) -> Packed[Run] | Scalars[Run]:
            new = change(self.pose(columns), run.unpack(), row >= 0)
            return Packed.of(new) if isinstance(run, Packed) else Scalars.of(new, self._order)

        mapped = self._mapped(one, (0, 0, -1))
        return lambda lanes: lanes._replace(runs=mapped(*lanes))

    def one_pass(self, make: passes.Pass, going: Test) -> Change:
        """A pass of the lanes that are `going`."""

        def advance(problem: Problem, run: Run, occupied: Array) -> Run:
            live = occupied & going(run.state)
            new = driver.advance(self.settings, make, problem.objective, run, live)
            return select(live, new, run)

        return self.each(advance)

    def plain_round(self, name: str, make: passes.Pass) -> Round:
        """A round with one kind of pass."""
        one_pass = self.one_pass(make, passes.running)
        return lambda lanes, enough: repeat(
            name, lambda now: now.counted(passes.running) > enough, one_pass, lanes
        )

    def narrowing(self, play: Round, lanes: Lanes, narrow: int, enough: Array) -> Lanes:
        """A round of all the lanes, and one of `narrow` lanes once those can hold the rest.

        A wide round holds its runs as scalars, which writes the fewest bytes. A narrow one leaves
        them packed, which takes the fewest kernels.
        """
        if lanes.row.size <= 2 * narrow:
            return play(lanes, enough)
        runs: Any = self._mapped(lambda run: Scalars.of(run.unpack(), self._order), -1)(lanes.runs)
        runs = play(lanes._replace(runs=runs), jnp.int32(narrow)).runs
        lanes = lanes._replace(runs=self._mapped(lambda run: Packed.of(run.unpack()), -1)(runs))
        places = lanes.still_running(narrow)
        return lanes.updated(places, play(lanes.taken(places), enough))
