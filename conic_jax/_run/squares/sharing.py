"""Running a fit with shared parameters: led by the host, or as one program."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from conic_jax._core.aliases import Numbers
from conic_jax._core.context import is_eager, leniently
from conic_jax._core.libraries import at_hand, in_precision, library
from conic_jax._core.trees import constant, is_concrete, record, static
from conic_jax._inputs.layout import layout_of
from conic_jax._lm.records import Descent
from conic_jax._problem.box import Box
from conic_jax._run.batches.blocks import Widths
from conic_jax._run.batches.members import Members
from conic_jax._run.listener import listening, wait
from conic_jax._trace.cache import compiled

from . import batch, descents, joint, joint_sensitivities, single
from .descents import Engine
from .joint import Joint, JointFound
from .joint_sensitivities import JointCost
from .posing import FitFunctions, FitLimits
from .problem import FitProblem
from .single import Options

# Up to so many rows, the host calls each row's function sooner than a batch compiles.
MOST_ROWS_ON_HOST = 64


class Group(NamedTuple):
    """Equally long rows. They have their `functions` if the host is to call those."""

    functions: FitFunctions | None
    engine: Engine
    members: Members
    widths: Widths | None


@record
class Shared:
    """The rows of all the groups, one group after another. `places` are the shared parameters'."""

    groups: tuple[Group, ...]
    limits: FitLimits
    places: tuple[int, ...] = static()
    is_eager: bool = static()

    @classmethod
    def of(
        cls,
        parts: Sequence[tuple[FitFunctions, Members]],
        places: tuple[int, ...],
        options: Options,
    ) -> "Shared":
        n = parts[0][1].data.x0.shape[-1]
        order = (*(i for i in range(n) if i not in places), *places)
        # The rows are coupled, so they are not left on the devices of a mesh.
        parts = [(functions, at_hand(v) if is_concrete(v) else v) for functions, v in parts]
        problems = [batch.shared_problem(*part) for part in parts]
        direct = parts[0][0].residuals.direct is not None
        eager = is_eager((None if direct else problems, [v for _, v in parts], options.limits))
        on_host = direct or (eager and sum(v.size for _, v in parts) <= MOST_ROWS_ON_HOST)

        def group(functions: FitFunctions, members: Members, problem: FitProblem) -> Group:
            problem = dataclasses.replace(problem, order=order)
            engine = single.engine_of(functions, problem, members.data, options, None)
            if on_host and (direct or problem.rho is None):
                return Group(functions, engine, members, None)
            return Group(None, engine, members, batch.widths_of(engine, members))

        return cls(
            tuple(group(*part, v) for part, v in zip(parts, problems, strict=True)),
            options.limits,
            places,
            eager,
        )

    @property
    def eps(self) -> float:
        return self.groups[0].engine.rules.eps

    @property
    def cost(self) -> JointCost:
        groups = tuple((group.engine.problem, group.members) for group in self.groups)
        return JointCost(groups, np.ones(sum(v.size for _, v in groups), bool), self.places)

    def _batch(self, group: Group) -> batch.Batch:
        functions, engine, members, widths = group
        if widths is None:
            assert functions is not None
            return batch.host_batch(functions, engine, members, self.limits)
        build = batch.chunked_batch if self.is_eager else batch.traced_batch
        return build(engine, members, self.limits, widths)

    def joint(self, start: Numbers = None, box: Box | None = None, size: Numbers = None) -> Joint:
        """The joint problem from this start, box and typical size, or else from the rows' own."""
        batches = [self._batch(group) for group in self.groups]
        task: Descent = jax.tree.map(
            lambda *v: library(*v).concatenate(v, axis=-1), *(v.task for v in batches)
        )
        if box is not None:
            order = np.array(batches[0].engine.problem.order)
            x, lower, upper, size = (
                v[:, order].T.astype(task.x.dtype) for v in (start, *box, size)
            )
            task = task._replace(x=x, lower=lower, upper=upper, size=size)
        return Joint(batches, task, len(self.places))


@leniently
def _solved(shared: Shared, handle: Numbers) -> JointFound:
    data, whole = shared.groups[0].members.data, constant(shared).joint()
    watch = None
    if handle is not None:
        watch = descents.Watch(
            handle, constant(data.observed.unit), layout_of(data.x0[0, : whole.k])
        )
    found = joint.found(whole, joint.search(whole, watch), data.box is not None)
    if shared.is_eager:
        return in_precision(found, data.x0.dtype)
    boxes = [group.members.data.box for group in shared.groups]
    box = data.box and jax.tree.map(lambda *v: library(*v).concatenate(v), *boxes)
    return joint_sensitivities.differentiable(
        dataclasses.replace(shared.cost, used=found.used), box, found
    )


def solve(shared: Shared, options: Options) -> JointFound:
    """Solve a shared fit. The members' starts and bounds must agree in the shared parameters."""
    with listening(options.callback, options.progress) as (handle, listener):
        if shared.is_eager:
            return _solved(shared, handle)
        return wait(
            listener,
            compiled(_solved, shared.groups[0].engine.problem.function.program)(shared, handle),
        )
