"""The search and its confirmation for a batch of fits on an accelerator.

The search is each member's first descent. One pass of the engine in plain JAX then begins at its
answer. The answer stands if that pass settles at once and leaves no doubt, and so nothing that the
search computed is trusted but its counts.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import PyTree
from conic_jax._core.context import leniently, vary
from conic_jax._core.control import while_loop
from conic_jax._core.status import Status
from conic_jax._linalg.lanes import diagonal, identity, some, total
from conic_jax._lm import step, verdict
from conic_jax._lm.records import Descent, End
from conic_jax._run.batches.members import Members
from conic_jax._run.kernel.launch import Search

from . import posing, sums
from .descents import Engine
from .outcome import Found, found_by, rows_first
from .pool import passed
from .posing import FitLimits
from .problem import FitData

# What a search reads: what the members share, and one member's data.
Inputs = tuple[tuple[Engine, FitLimits], FitData]


def _task(engine: Engine, limits: FitLimits, data: FitData, rows: int) -> Descent:
    return posing.task_of(engine.problem, data, rows, limits, engine.rules.eps, data.x0.dtype)


@leniently
def _begin(inputs: Inputs) -> tuple[step.DescentState, Descent]:
    """A member is one lane, and so takes the steps that it would among many."""
    (engine, limits), data = inputs
    task = _task(engine, limits, data, 1)
    return step.start(task, sums.blank(engine.problem, task.x, dense=True)), task


@leniently
def _advance(
    inputs: Inputs, carry: tuple[step.DescentState, Descent]
) -> tuple[step.DescentState, Descent]:
    (engine, _), data = inputs
    # A loop that ends with the last real point would have a length for each member.
    engine = dataclasses.replace(engine, problem=dataclasses.replace(engine.problem, count=None))
    return passed(engine, data, jax.tree.map(lambda _: False, data), *carry), carry[1]


def _finish(_: Inputs, carry: tuple[step.DescentState, Descent]) -> tuple[Array, ...]:
    end = carry[0].end
    found = end.following, end.Z, end.status, end.nit, end.accepted_steps
    return tuple(v[..., 0] for v in found)


SEARCH = Search(_begin, lambda carry: carry[0].end.status[0] < 0, _advance, _finish)


def _in_lanes(block: Members) -> tuple[FitData, PyTree]:
    data = block.with_columns([jnp.moveaxis(v, 0, -1) for v in block.columns()])
    return data, block.flags


def descended(engine: Engine, block: Members, descent: Descent, wanted: Array) -> End:
    """The descents of a narrow block. Each member has a lane, so no queue is compiled."""
    start = step.start(descent, sums.blank(engine.problem, descent.x, dense=True))
    lanes = _in_lanes(block)
    end = start.end._replace(status=jnp.where(wanted, start.end.status, Status.SUCCESS.value))
    return while_loop(
        lambda state: (state.end.status < 0).any(),
        lambda state: passed(engine, *lanes, state, descent),
        jax.tree.map(lambda v: vary(v, engine.problem.function.varying), start._replace(end=end)),
    ).end


@leniently
def confirmed(
    engine: Engine,
    limits: FitLimits,
    with_inverse: bool,
    block: Members,
    searched: tuple[Array, ...],
) -> tuple[Found, Array]:
    """Take one pass at each searched answer, and say whether it stands."""
    x, Z, status, nit, accepted_steps = (jnp.moveaxis(v, 0, -1) for v in searched)
    task = _task(engine, limits, block.data, block.size)
    # Any triangular basis gives the same sums. A good one keeps their digits.
    upper = np.triu(np.ones((len(x),) * 2, bool))[..., None]
    usable = (total(total(abs(Z))) < np.inf) & ~some(diagonal(Z) == 0)
    Z, x = jnp.where(upper & usable, Z, identity(x)), jnp.clip(x, task.lower, task.upper)
    near = task._replace(x=x, target=jnp.full_like(nit, jnp.finfo(x.dtype).max))
    start = step.start(near, sums.blank(engine.problem, x, dense=True))
    start = start._replace(end=start.end._replace(Z=Z))
    end: End = passed(engine, *_in_lanes(block), start, near).end
    end = end._replace(nit=nit, accepted_steps=accepted_steps)
    inquiry, _, doubted = verdict.at_first_sight(verdict.begin(task, end), end, engine.rules)
    stands = (status == Status.SUCCESS.value) & (end.status == Status.SUCCESS.value) & ~doubted
    found = found_by(inquiry, None, engine.rules, block.data.box is not None, with_inverse)
    return rows_first(found), stands
