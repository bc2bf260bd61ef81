"""The sizes to which a pointwise sum of squares is padded, so that few programs serve all."""

from dataclasses import replace
from typing import NamedTuple

import jax

from .._problem.objective import Objective
from .._problem.padded import padding
from .._problem.squares import SumOfTerms
from .._problem.tiles import ROWS
from .result import Output
from .settings import Data, Settings

# The least size: one fit's time is mostly its call's, and a batch pays for its padding.
LEAST_FOR_ONE, LEAST_FOR_MANY = 256, 32
# The points of a block. On a CPU their part of J stays in the cache, and an accelerator needs work
# enough to outweigh its launches.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 1024, 2**17


def padded_size(points: int, block: int, least: int | None) -> int:
    """Powers of two, and from eight blocks on four sizes to an octave.

    A traced call has no `least`. It is compiled for its own shapes, and is padded only to tiles.
    """
    octave = 1 << (points - 1).bit_length()
    if least is not None:
        step = max(least, octave if octave <= 8 * block else octave // 8)
    else:
        step = block if points > 2 * block else 32 * ROWS if points > 32 * ROWS else ROWS
    return -(-points // step) * step


def is_local(objective: Objective) -> bool:
    """Whether each solve has all its arrays on one device, with no mesh in their types."""
    meshes = {v.aval.sharding.mesh for v in objective.program.operands}
    return not objective.varying and all(mesh.empty or mesh.are_all_axes_manual for mesh in meshes)


class Padded(NamedTuple):
    """A solve's inputs, and for a sum of squares its true number of points."""

    settings: Settings
    objective: Objective
    data: Data
    points: int

    def trimmed(self, output: Output) -> Output:
        postprocessor = self.settings.postprocessor
        return output if postprocessor is None else postprocessor.trimmed(output, self.points)


def padded(
    settings: Settings, objective: Objective, data: Data, members: int, least: int | None
) -> Padded:
    """The inputs of so many solves, padded if the objective is pointwise."""
    if settings.postprocessor is None or not isinstance(objective, SumOfTerms):
        return Padded(settings, objective, data, 0)
    settings = replace(settings, postprocessor=settings.postprocessor.suited(objective, members))
    points = objective.size
    block = _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    size = padded_size(points, block, least)
    plain = not data.layout.fixed and is_local(objective) and objective.constraints is None
    plain &= not objective.is_wide  # Its steps rely on the rows being few.
    way = padding(objective, size, block if size > 2 * block else size) if plain else None
    if way is None:
        return Padded(settings, objective, data, points)
    args = [way.padded(i, v) for i, v in enumerate(data.args, objective.program.x_at + 1)]
    return Padded(settings, way.objective(objective), data._replace(args=args), points)
