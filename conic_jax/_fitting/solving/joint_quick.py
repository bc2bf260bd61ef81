"""The quick stage of a shared fit: its steps on all rows at once, and its tests on each row."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from ..._iteration import loop
from ..._iteration.models.quick import Curvatures, QuickModel
from ..._iteration.quick import is_near_in_errors
from ..._iteration.state import State
from ..._iteration.trial import Outcome
from ..._numerics.arrow import Arrow
from ..._numerics.linalg import count, dot
from ..._numerics.symmetric import Entries, lower_pairs
from ..._problem.box import Box, movable
from ..._problem.normal import Normal, goes_by_entry, normal_equations
from ..._problem.objective import Objective, Point
from ..._problem.padded import PaddedTerms
from ..._problem.parameters import layout_of
from ..._problem.squares import SumOfTerms
from ..._solve import driver, passes, quick, sizes
from ..._solve.posing import Problem
from ..._solve.result import Result
from ..._solve.settings import Settings
from ..errors.covariance import Errors
from ..errors.estimate import EstimateErrors, points_of
from ..errors.joint import JointEnding, Setting
from ..posing.joint import Groups, JointObjective
from ..reading.model import FitOptions
from .rows import RowFits


def padded(batches: list[RowFits]) -> Groups | None:
    """The groups in the form that this stage needs, if it applies to them."""
    groups = []
    for settings, _, whole, members, _ in batches:
        _, objective, data, _ = sizes.padded(settings, whole, members.data, members.size, None)
        plain = objective.mode != "supplied" and not objective.program.has_custom_derivatives
        if not (plain and quick.applies(settings, objective)):
            return None
        if not goes_by_entry(cast(SumOfTerms, objective)):
            return None
        groups.append((objective, replace(members, data=data)))
    return tuple(groups)


def _flat(rows: Array) -> Array:
    return rows.T.ravel()


def _by_row(flat: Array, rows: int) -> Array:
    return flat.reshape(-1, rows).T


def _step(joint: JointObjective, objective: Objective, state: State) -> tuple[State, Outcome]:
    """A point's `aux` is each row's own f."""
    context, rows, squares = state._context(objective), len(joint.weights), joint.weights**2
    proposal = loop.propose(context, state)
    x, direction = loop.destination(state, proposal), None
    if cast(QuickModel, state._model).curvatures is not None:
        # In each row's own unit, as its tests are.
        direction = _by_row(quick.direction(state), rows) * joint.weights[:, None]
    own = joint.each(normal_equations, _by_row(x, rows), direction, guarded=False)

    def arrow(matrix: Any) -> Any:
        return matrix and Arrow(Entries([squares * v for v in matrix.lower]), joint.shared)

    # Every row gets an equal part of a shared slope, so that all agree on whether a bound holds.
    slopes = enumerate(own.g.T * squares[None, :])
    g = jnp.concatenate([jnp.full_like(v, v.mean()) if j in joint.shared else v for j, v in slopes])
    normal = Normal(dot(squares, own.f), g, arrow(own.gram), arrow(own.remainder), own.bend)
    return loop.conclude(context, state, proposal, Point(x, normal.f, g, own.f, normal))


def _settled(settings: Settings, joint: JointObjective, setting: Setting, bounded: bool) -> State:
    first, x = cast(PaddedTerms, joint.groups[0][0]), _flat(setting.start)
    counts = [cast(PaddedTerms, group).count * members.size for group, members in joint.groups]
    # The stop asks its objective only for the number of points.
    counted = replace(first, captured=[sum(counts[1:], counts[0]), *first.captured[1:]])
    box = Box(*map(_flat, setting.box)) if bounded else None
    problem, step = Problem(counted, x, layout_of(x), box, None), functools.partial(_step, joint)

    def steps(state: State) -> State:
        return driver.repeat(settings, counted, step, passes.running, driver.Run(state, None)).state

    zeros = jnp.zeros_like(joint.weights)
    state = steps(quick.begin(settings, problem)._replace(aux=zeros))
    squares = _by_row(cast(QuickModel, state._model).squares, len(zeros)).T
    diagonal = Entries([squares[i] if i == j else zeros for i, j in lower_pairs(len(squares))])
    kept = Curvatures(cast(Any, Arrow(diagonal, joint.shared)), jnp.zeros((), bool), zeros)
    return steps(quick.begin_settling(settings, problem, state, kept))


class _Row(NamedTuple):
    """A row's part of the last point. Its matrices are in the joint unit, and `f` in its own."""

    x: Array
    f: Array
    g: Array
    step: Array
    bend: Array | None
    gram: Entries
    marginal: Entries
    box: Box
    weight: Array


def _judged(
    options: FitOptions, whole: State, objective: SumOfTerms, row: _Row
) -> tuple[Result, Array, Array, Array]:
    """The row's result after the last step, the root of its covariance, its points, its verdict."""
    model, box = cast(QuickModel, whole._model), whole._box and row.box
    gram = Entries([v / row.weight**2 for v in row.gram.lower])
    kept = replace(cast(Curvatures, model.curvatures), gram=gram, bend=row.bend)
    state = whole._replace(x=row.x, f=row.f, g=row.g, aux=None, _layout=layout_of(row.x))
    state = state._replace(_model=replace(model, kept=kept), _box=box)
    root = row.marginal.factor(movable(row.box, row.x)).root()
    resolution = EstimateErrors(options).resolution(objective, row.x)
    plain = quick.is_plain_minimum(objective, state, row.weight * root, resolution)
    # A row that is far smaller than the others has had no say in when the steps end.
    products = [row.step[i] * row.step[j] * (2 - (i == j)) for i, j in lower_pairs(len(row.x))]
    decrement = dot(jnp.stack(gram.lower), jnp.stack(products))
    plain &= is_near_in_errors(state._context(objective), state, decrement)
    result = Result.lean(state._replace(x=row.box.move(row.x, row.step)), None, quick=True)
    return result, root, points_of(objective, row.x, options), plain


def attempt(
    settings: Settings, groups: Groups, setting: Setting, bounded: bool
) -> tuple[JointEnding, Array]:
    """The ending, and whether it counts. That needs every row to pass the tests of a single fit."""
    options, weights = setting.options, setting.units / setting.unit
    joint = JointObjective(groups, weights, options.shared)
    state = _settled(settings, joint, setting, bounded)
    model, free = cast(QuickModel, state._model), setting.box.lower < setting.box.upper
    curvatures = cast(Curvatures, model.curvatures)
    arrow = cast(Arrow, curvatures.gram)
    x, g, step = (_by_row(v, len(weights)) for v in (state.x, state.g, model.step))
    matrices = arrow.entries, arrow.marginal(_flat(free))
    rows = _Row(x, state.aux, g, step, curvatures.bend, *matrices, setting.box, weights)
    judged = functools.partial(_judged, options, state)
    result, root, points, plain = joint.each(judged, rows, guarded=False)
    finished, own = count(~plain) == 0, free & ~setting.is_shared
    errors = Errors(jnp.where(finished, root, 0), jnp.zeros_like(free))
    ranks = jnp.sum(own, axis=1, dtype=jnp.int32), count(free[0, setting.places])
    return JointEnding(result, errors, points, *ranks, jnp.ones_like(plain)), finished
