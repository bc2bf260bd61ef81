"""One pass over the points: the engine's sums, in the shape that suits the hardware."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from conic_jax._core.aliases import Numbers
from conic_jax._core.either import stored
from conic_jax._core.libraries import library
from conic_jax._core.trees import extract
from conic_jax._linalg.lanes import LARGEST_UNROLLED, identity, inner, total
from conic_jax._linalg.vectors import pseudorandom_like
from conic_jax._lm import losses
from conic_jax._lm.records import Sums

from .padding import TILE
from .problem import FitProblem, Linearised
from .traced import in_any_mode

# The columns of a J that is not formed are estimated from so many products.
_SAMPLES = 8
# A long curve is folded so many times to make lanes. XLA's product is slow for few parameters.
_FOLDS = 16


def blank(problem: FitProblem, x: Numbers, dense: bool) -> Sums:
    """Zeros in the form of the problem's sums."""
    zeros = library(x).zeros_like(x)
    gram = 0 * identity(x) + zeros[None] if dense else None
    precision = zeros if hasattr(problem.function, "differences") else None
    return Sums(zeros[0], zeros, zeros, gram, gram if problem.is_robust else None, precision)


def _outer_products(whitened: Array) -> Array:
    """Add up the outer products over the second axis, which is short. Lanes follow."""
    return functools.reduce(
        operator.add, (v[:, None] * v[None] for v in jnp.unstack(whitened, axis=1))
    )


def _gram(rows: Numbers, Z: Numbers) -> Numbers:
    if rows.ndim == 3:  # In lanes it pays to skip the zeros of the engine's triangular basis.
        terms = ([Z[k, j][None] * rows[k] for k in range(j + 1)] for j in range(len(Z)))
        return _outer_products(
            stored(jnp.stack([functools.reduce(operator.add, v) for v in terms]))
        )
    whitened, (n, points) = stored(inner(Z, rows)), rows.shape
    if library(rows) is np or n > LARGEST_UNROLLED or points % _FOLDS**2:
        return inner(whitened.T, whitened.T)
    return stored(_outer_products(whitened.reshape(n, _FOLDS, -1))).sum(axis=-1)


def _over_points(rows: Numbers, v: Numbers) -> Numbers:
    if library(rows) is np:
        return np.vecdot(rows, v)
    if rows.ndim == 2 and rows.shape[1] > LARGEST_UNROLLED:
        return jnp.einsum("ij,ij->i", rows, jnp.broadcast_to(v, rows.shape), precision="highest")
    return total((rows * v).swapaxes(0, 1))


def added_up(found: Linearised, Z: Numbers, size: Numbers) -> Sums:
    """The engine's sums. The points lie along the second axis of the rows, and lanes may follow."""
    values, slopes, _, weights, error_weights = stored(found.terms)
    rows = stored(found.rows * size[:, None])
    weighted = rows if weights is None else rows * weights
    return Sums(
        total(values),
        _over_points(rows, slopes),
        _over_points(weighted, weighted),
        _gram(weighted, Z),
        None if error_weights is None else _gram(rows * error_weights, Z),
        found.precision,
    )


def _as_given(problem: FitProblem, x: Numbers) -> Numbers:
    """Put x, which the engine has in the problem's `order`, back in the user's."""
    return x if problem.order is None else x[np.argsort(problem.order)]


def _in_order(problem: FitProblem, found: Linearised) -> Linearised:
    if problem.order is None:
        return found
    rows, precision = jax.tree.map(operator.itemgetter(np.array(problem.order)), found[2:])
    return Linearised(found.residuals, found.terms, rows, precision)


def with_priors(problem: FitProblem, sums: Sums, x: Numbers, Z: Numbers, size: Numbers) -> Sums:
    if (priors := problem.of_priors(_as_given(problem, x))) is None:
        return sums
    cost, gradient, columns, gram, *_ = added_up(_in_order(problem, priors), Z, size)
    return sums._replace(
        cost=sums.cost + cost,
        gradient=sums.gradient + gradient,
        columns=sums.columns + columns,
        gram=sums.gram + gram,
        error_gram=None if sums.error_gram is None else sums.error_gram + gram,
    )


def _not_negative(problem: FitProblem, sums: Sums) -> Sums:
    """The sums with a cost that is not negative, since the engine measures in fractions of it."""
    if problem.loss in losses.OF_EVENTS:
        cost, slope = losses.as_positive(sums.cost, problem.observed.f_scale)
        gradient, columns, gram = (slope * v for v in sums[1:4])
        return sums._replace(cost=cost, gradient=gradient, columns=columns, gram=gram)
    # The deviance of empty bins can be just below zero.
    return sums._replace(cost=abs(sums.cost)) if problem.loss == "poisson" else sums


def of_one(problem: FitProblem, x: Numbers, Z: Numbers, size: Numbers) -> Sums:
    """The sums of one problem at x, in the basis Z."""

    def of_block(block: FitProblem) -> Sums:
        if Z is None:
            return _without_gram(block, x, size)
        found = block.linearised(_as_given(problem, x), tidy=True)
        return added_up(_in_order(problem, found), Z, size)

    return _not_negative(problem, with_priors(problem, problem.total(of_block), x, Z, size))


def _transposed(problem: FitProblem, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The values, and the product with Jᵀ."""
    function = problem.function
    values, pull = jax.vjp(function.values, x)
    return values, functools.partial(function.linear, lambda u: pull(u)[0], forward=False)


def _without_gram(problem: FitProblem, x: Array, size: Array) -> Sums:
    """The sums without JᵀJ. The mean square of Jᵀu over random signs u gives the columns."""
    values, pull = _transposed(problem, x)
    terms = problem.weighed(values)[1]
    patterns = jnp.zeros_like(values, shape=(_SAMPLES, values.size))
    weights = problem.whitened(jnp.ones_like(values) if terms.weights is None else terms.weights)
    samples = jax.vmap(pull)(pseudorandom_like(patterns) * weights) * size
    # Such a pattern has a mean square of 7/12.
    columns = jnp.sum(samples**2, axis=0) * (12 / 7 / _SAMPLES)
    return Sums(jnp.sum(terms.values), pull(problem.whitened(terms.slopes)) * size, columns, None)


def pushed(problem: FitProblem, x: Array, v: Array, values: Array) -> Array:
    """The product of the unweighted J with v, where the function has these `values`."""
    function = problem.function
    return in_any_mode(
        lambda: function.pushed(function.values, x, v),
        lambda: jax.linear_transpose(lambda u: jax.vjp(function.values, x)[1](u)[0], values)(v)[0],
    )


def product(problem: FitProblem, size: Array, x: Array, v: Array) -> Array:
    """JᵀJv, with the weights."""

    def of_block(block: FitProblem) -> Array:
        values, pull = _transposed(block, x)
        weights = block.weighed(values)[1].weights
        image = block.whitened(pushed(block, x, size * v, values))
        return size * pull(block.whitened(image if weights is None else weights**2 * image))

    return problem.total(of_block)


def _in_tiles(problem: FitProblem, x: Array, Z: Array, size: Array, own: FitProblem) -> Sums:
    """The sums of lanes, a few points at a time, so that the lanes fill the vector registers.

    The loop ends with the last real point, so padding costs next to nothing.
    """
    # What the lanes share gets an axis that broadcasts over them.
    observed = jax.tree.map(
        lambda v, flag: v if flag else jnp.asarray(v)[..., None], problem.observed, own.observed
    )
    problem, length = dataclasses.replace(problem, observed=observed), len(observed.y)

    def of_tile(k: Array) -> Sums:
        tile = problem.part(k * TILE, TILE)
        values, rows = tile.function.in_lanes(_as_given(problem, x), own.function.arrays, TILE)
        found = Linearised(*tile.weighed(values), tile.whitened(stored(rows)))
        return added_up(_in_order(problem, found), Z, size)

    tiles = (
        length // TILE
        if problem.count is None
        else lax.div(problem.count + (TILE - 1), np.int32(TILE))
    )
    found = lax.fori_loop(
        np.int32(0),
        tiles if isinstance(tiles, Array) else np.int32(tiles),
        lambda k, sums: jax.tree.map(operator.add, sums, of_tile(k)),
        blank(problem, x, dense=True),
    )
    return _not_negative(problem, with_priors(problem, found, x, Z, size))


def of_lanes(problem: FitProblem, x: Array, Z: Array, size: Array, own: FitProblem) -> Sums:
    """The sums of lanes. For each array, a flag in `own` says whether it has lanes."""
    if problem.function.point is not None and len(x) <= LARGEST_UNROLLED and problem.blocks == 1:
        return _in_tiles(problem, x, Z, size, own)
    arrays, with_arrays = extract(problem, jax.tree.leaves(own))
    return jax.vmap(lambda arrays, *rest: of_one(with_arrays(arrays), *rest), -1, -1)(
        arrays, x, Z, size
    )
