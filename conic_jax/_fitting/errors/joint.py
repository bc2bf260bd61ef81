"""The errors of rows that share parameters. Each row gets its block of the joint covariance."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._iteration.state import State
from ..._iteration.status import Status, first_code
from ..._iteration.stop import parts
from ..._numerics.factoring import column_lengths, square_factor
from ..._numerics.linalg import count, divide, matmul, norm
from ..._problem.box import Box
from ..._problem.parameters import layout_of
from ..._problem.squares import SumOfTerms
from ..._solve import implicit
from ..._solve.postprocessing import ABOVE_ROUNDING, PROBED
from ..._solve.result import Result
from ..posing.elimination import DEPENDENT, eliminate, is_shared, joint_factor
from ..posing.joint import Groups, JointObjective, pseudoinverse, solve_arrow
from ..reading.model import FitOptions
from .covariance import Errors, following, from_factor, on_plateaus, stderr
from .estimate import Estimate, Pooled, nonlinearity, variance, weighted_rows


class Row(NamedTuple):
    """A row's fit with the shared parameters held, in the row's own unit.

    Attributes:
        slope: That of its least cost in the shared parameters.
        explained, remainder: As in `Eliminated`.
        factor: Of JᵀJ, with the weights of the errors.
        lost: Its own parameters that have run onto a plateau.
        rounding: The cost that rounding explains.
        rank: Of its own columns.
        usable: Whether it takes part in the joint fit.
    """

    x: Array
    f: Array
    g: Array
    slope: Array
    explained: Array
    remainder: Array
    factor: Array
    lost: Array
    rounding: Array
    points: Array
    rank: Array
    status: Array
    cause: Array
    nfev: Array
    usable: Array

    @classmethod
    def blank(cls, setting: "Setting") -> "Row":
        """For all rows, before the first fit."""
        (rows, n), k = setting.start.shape, len(setting.options.shared)
        shapes = (n,), (), (n,), (k,), (n, k), (n, k), (n, n)
        real = functools.partial(np.zeros, dtype=setting.start.dtype)
        counts, flags = [np.zeros(rows, np.int32)] * 5, np.zeros((rows, n), bool)
        return cls._make(
            [*(real((rows, *v)) for v in shapes), flags, real(rows), *counts, flags[:, 0]]
        )


class Setting(NamedTuple):
    """For each row its start, its bounds and the unit of its residuals."""

    start: Array
    box: Box
    units: Array
    options: FitOptions

    @property
    def places(self) -> np.ndarray:
        return np.array(self.options.shared)

    @property
    def is_shared(self) -> np.ndarray:
        return is_shared(self.options.shared, self.start.shape[1])[None, :]

    @property
    def unit(self) -> Array:
        """That of the joint cost."""
        return jnp.nanmax(self.units)

    def weights(self, usable: Array) -> Array:
        return jnp.where(usable, self.units / self.unit, 0)

    def with_shared(self, rows: Array, values: Array) -> Array:
        return rows.at[:, self.places].set(values[None, :])


class JointEnding(NamedTuple):
    """A shared fit, in the one form that both stages give. Its errors are for a unit variance."""

    result: Result
    errors: Errors
    points: Array
    own_rank: Array
    shared_rank: Array
    usable: Array


def _shared_factor(
    objective: JointObjective, setting: Setting, rows: Row, remainders: Array, scatter: Array
) -> tuple[Array, Array, Array]:
    """The factor of the Schur complement, its rank, and the shared parameters on a plateau."""
    weights, eps, places = objective.weights, objective.eps, setting.places
    box, x = Box(*(side[0, places] for side in setting.box)), rows.x[0, places]
    lengths = column_lengths(joint_factor(rows.factor[:, :, places], weights))
    rounding = norm(jnp.where(weights > 0, weights * jnp.sqrt(rows.rounding), 0))
    shows = jnp.maximum(ABOVE_ROUNDING * rounding, PROBED * scatter)

    def is_linear(point: Array, move: Array) -> Array:
        moves = setting.with_shared(jnp.zeros_like(rows.x), move)
        each = objective.each(nonlinearity, rows.x, setting.with_shared(rows.x, point), moves)
        return norm(weights * each) <= shows / 2

    lost = on_plateaus(is_linear, x, divide(shows, lengths, jnp.inf), box)
    # What the rows' own parameters leave of a redundant column is rounding, and must be zero.
    units = jnp.where((box.lower < box.upper) & ~lost, divide(1.0, lengths), 0)
    _, sizes, directions = jnp.linalg.svd(joint_factor(remainders, weights) * units[None, :])
    kept = sizes > eps**DEPENDENT
    return jnp.where(kept, sizes, 0)[:, None] * directions * lengths[None, :], count(kept), lost


def _errors(
    objective: JointObjective, setting: Setting, rows: Row, cost: Array
) -> tuple[Errors, Array]:
    """For points of unit variance in the joint unit, and the rank of the shared parameters."""
    shared, eps, weights = setting.options.shared, objective.eps, objective.weights
    free, used = setting.box.lower < setting.box.upper, weights > 0
    factors = jnp.where(used[:, None, None], rows.factor, 0)
    own = free & ~setting.is_shared & ~rows.lost & used[:, None]
    remainders = jax.vmap(lambda R, own: eliminate(R, own, shared, eps).remainder)(factors, own)
    dof = jnp.maximum(jnp.sum(jnp.where(used, rows.points - rows.rank, 0)), 1)
    scatter = jnp.sqrt(variance(setting.options, cost, dof))
    schur, rank, lost = _shared_factor(objective, setting, rows, remainders, scatter)
    border = jnp.zeros((len(shared), free.shape[1]), schur.dtype).at[:, setting.places].set(schur)

    def of_row(R: Array, remainder: Array, weight: Array, free: Array, lost: Array) -> Errors:
        """The row's own part of the Schur complement gives way to that of all rows."""
        explained = weight * R.at[:, setting.places].add(-remainder)
        return from_factor(square_factor(jnp.concatenate([explained, border]).T), free, lost, eps)[
            0
        ]

    lost = setting.with_shared(rows.lost | ~used[:, None], lost)
    return jax.vmap(of_row)(factors, remainders, weights, free, lost), rank


def _following(objective: JointObjective, setting: Setting, x: Array, errors: Errors) -> Errors:
    """The errors, with their derivatives."""
    places, seen = setting.places, (setting.box.lower < setting.box.upper) & ~errors.undetermined

    def gram(row: SumOfTerms, p: Array, seen: Array) -> Array:
        columns = jnp.where(seen[:, None], weighted_rows(row, p), 0)
        return matmul(columns, columns.T)

    def schur(G: Array, own: Array) -> Array:
        inverse = pseudoinverse(G, own, jnp.diag(G), objective.eps)
        return G[places][:, places] - matmul(G[places], matmul(inverse, G[:, places]))

    grams = objective.each(gram, x, seen) * objective.weights[:, None, None] ** 2
    each = jax.vmap(schur)(grams, seen & ~setting.is_shared)
    grams = grams.at[:, places[:, None], places].add(jnp.sum(each, axis=0, keepdims=True) - each)
    whitened = matmul(matmul(errors.root, grams), errors.root.mT)
    return errors._replace(root=jax.vmap(following)(errors.root, whitened))


def _fitted(setting: Setting, usable: Array) -> Array:
    """The number of parameters of the joint problem that are not fixed."""
    free = setting.box.lower < setting.box.upper
    return count(free & ~setting.is_shared & usable[:, None]) + count(free[0, setting.places])


def _statuses(setting: Setting, state: State, rows: Row) -> Array:
    """A row's own failure, or else that of the whole. One unfinished row leaves all so."""
    used = rows.usable
    few = jnp.sum(jnp.where(used, rows.points, 0), dtype=jnp.int32) < _fitted(setting, used)
    unfinished = count(used & (rows.status == Status.MAX_ITERATIONS.value)) > 0
    return first_code(
        Status.SUCCESS,
        (rows.status != Status.SUCCESS.value, rows.status),
        (~used, Status.NONFINITE_START),
        (few, Status.TOO_FEW_POINTS),
        (state.status != Status.SUCCESS.value, state.status),
        (unfinished, Status.MAX_ITERATIONS),
    )


@functools.partial(jax.jit, static_argnums=4)
def ending(groups: Groups, setting: Setting, state: State, rows: Row, bounded: bool) -> JointEnding:
    """From the end of the search for the shared parameters, and the rows' fits there."""
    x, g = setting.with_shared(rows.x, state.x), setting.with_shared(rows.g, state.g)
    rows, audit = rows._replace(x=x, g=g, status=_statuses(setting, state, rows)), parts(state)[2]
    objective = JointObjective(groups, setting.weights(rows.usable), setting.options.shared)
    errors, rank = _errors(objective, setting, rows, state.f)

    def result(row: Row, box: Box | None) -> Result:
        own = state._replace(x=row.x, f=row.f, g=row.g, status=row.status, _box=box)
        own = own._replace(_starts=row.nfev - state.nit, _layout=layout_of(row.x))
        cause = jnp.maximum(row.cause, audit.cause)
        return Result.lean(own._replace(_audit_state=audit._replace(cause=cause)), None, False)

    results = jax.vmap(result)(rows, setting.box if bounded else None)
    return JointEnding(results, errors, rows.points, rows.rank, rank, rows.usable)


def differentiable(groups: Groups, setting: Setting, end: JointEnding) -> JointEnding:
    """With the derivatives of x, of each row's f and of the errors."""
    objective = JointObjective(groups, setting.weights(end.usable), setting.options.shared)
    (x,), (g,), good = end.result._x, end.result._jac, end.result.success
    x = implicit.argmin(objective, setting.box, x, g, count(good) > 0, solve_arrow)
    values, errors = (
        objective.each(SumOfTerms.value, x),
        _following(objective, setting, x, end.errors),
    )
    f = end.result.fun + (values - lax.stop_gradient(values))
    x = implicit.nan_slopes_unless(x, good[:, None] | setting.is_shared)
    return end._replace(result=replace(end.result, _x=[x], fun=f), errors=errors)


@jax.jit
def presented(setting: Setting, end: JointEnding) -> Estimate:
    """With the errors in the user's units, scaled by the scatter of all the rows."""
    result, errors, points, own_rank, shared_rank, usable = end

    def total(values: Array) -> Array:
        return jnp.sum(jnp.where(usable, values, 0), dtype=values.dtype)

    cost, dof = (
        total(setting.weights(usable) ** 2 * result.fun),
        total(points - own_rank) - shared_rank,
    )
    pooled = Pooled(cost, setting.unit, total(points), _fitted(setting, usable), dof)
    scale = variance(setting.options, cost, dof)
    sound = (scale < jnp.inf) & (pooled.points >= pooled.fitted) & (pooled.points > 0)
    size = jnp.sqrt(jnp.where(sound, scale, 1)) if setting.options.scaled else 1 / setting.unit
    unknown = errors.undetermined | ((setting.box.lower < setting.box.upper) & ~sound)
    errors = Errors(errors.root * size, unknown)
    pooled = jax.tree.map(lambda v: jnp.broadcast_to(v, usable.shape), pooled)
    nfev = result._whole(result._rest.unpack()).nfev
    return Estimate(result, errors, stderr(errors), points - own_rank, nfev, sound & usable, pooled)
