"""A start for a sum or product of shapes, for each of some curves.

The shapes take turns. Each tries a grid of its nonlinear parameters, with a linear solve for its
amplitudes and for those of the shapes that are placed already. Parameters lie along the first
axis of an array, and the curves along its second.
"""

import functools
import itertools
import operator
from typing import NamedTuple

import numpy as np
from jax import Array

from conic_jax._core.either import each
from conic_jax._core.libraries import library
from conic_jax._fit.reading.parameters import Parameters
from conic_jax._fit.reading.ready import Sample
from conic_jax._numpy.adapting import adapted
from conic_jax._numpy.function import Example

from . import _expressions as expressions
from ._expressions import Expression
from ._search import ColumnSpace, Target, best, normalised
from ._shapes import Role, Shape

# Two peaks that share one bump start so far to either side, and so wide, in its widths.
_APART, _NARROWER = 0.6, 0.7
# A curve for counts starts at least this fraction of their mean above zero.
_LEAST_COUNT = 0.05


class _Placed(NamedTuple):
    """By index, the nonlinear parameters of the shapes that are placed, and their coefficients."""

    nonlinear: dict[int, Array]
    coefficients: dict[int, Array]


class _Guesser:
    def __init__(self, expression: Expression, sample: Sample, given: Array, box: Array) -> None:
        self.expression = expression
        self.given = given
        self.box = box
        self.xp = library(given)
        self.shapes = expressions.shapes(expression)
        self.slices = expressions.slices(expression)
        self.variables = sample.variables
        self.weights = normalised(sample.weights)[0]
        self.y, self.per_unit = normalised(self.weights * sample.y)
        self.own = {i: self._own_curve(i) for i, shape in enumerate(self.shapes) if shape.is_own}

    def _own_curve(self, index: int) -> Array:
        """The user's own function at its start. It takes one curve at a time."""
        shape, xp, start = self.shapes[index], self.xp, self.given[self.slices[index]].T
        rows = max(len(start), len(self.variables[0]))

        def one(p: Array, *variables: Array) -> Array:
            x = expressions.own_x(shape, list(variables))
            calling = Parameters(shape.names, ((),) * len(p), False)
            if xp is np:
                values = calling(shape.function, p, x)
            else:
                values = adapted(shape.function, calling, Example(p, x), None, compared=False)(p, x)
            return xp.broadcast_to(xp.asarray(values).real, variables[0].shape)

        inputs = (xp.broadcast_to(v, (rows, v.shape[1])) for v in (start, *self.variables))
        return shape.signed(each(one, *inputs).astype(self.y.dtype))

    def basis(self, index: int, nonlinear: Array) -> Array:
        """The user's own function is one column, so its scale need not be right at the start."""
        if (shape := self.shapes[index]).is_own:
            return self.own[index][None]
        return shape.basis(expressions.own_x(shape, self.variables), nonlinear)

    def values(self, placed: _Placed) -> dict[int, Array]:
        pairs = placed.coefficients.items()
        return {
            i: self.xp.sum(c[..., None] * self.basis(i, placed.nonlinear[i]), 0) for i, c in pairs
        }

    def _weighted(self, placed: _Placed, index: int) -> dict[int, Array]:
        """The weights of each shape that is linear together with this one."""
        found = expressions.multipliers(self.expression, index, self.values(placed))
        return {i: functools.reduce(operator.mul, v, self.weights) for i, v in found.items()}

    def _columns(self, placed: _Placed, weights: dict[int, Array], chosen: list[int]) -> Array:
        parts = [self.basis(i, placed.nonlinear[i]) * weights[i][None] for i in chosen]
        return self.xp.concatenate([self.y[None][:0], *parts])

    def _places(self, index: int) -> np.ndarray:
        return self.slices[index].start + np.array(self.shapes[index].nonlinear, int)

    def allowed(self, index: int, tried: Array) -> Array:
        places = self._places(index)
        given, (lower, upper) = self.given[places, :, None], self.box[:, places, :, None]
        return self.xp.where(self.xp.isnan(given), self.xp.clip(tried, lower, upper), given)

    def searched(self, placed: _Placed, index: int) -> _Placed:
        """With this shape where it explains most, given the others."""
        if (shape := self.shapes[index]).candidates is not None:
            weights = self._weighted(placed, index)
            others = [i for i in weights if i != index and i in placed.nonlinear]
            projection = ColumnSpace.on(self._columns(placed, weights, others))
            target = Target(projection.residuals(self.y), weights[index], projection.basis)
            basis, allowed = (functools.partial(f, index) for f in (self.basis, self.allowed))
            found = best(shape, self.variables, basis, target, allowed, placed.nonlinear.get(index))
            placed = placed._replace(nonlinear=placed.nonlinear | {index: found})
        return self.solved(placed, index)

    def solved(self, placed: _Placed, index: int) -> _Placed:
        """With new coefficients for this shape and all that are linear together with it."""
        weights = self._weighted(placed, index)
        chosen = [i for i in weights if i in placed.nonlinear]
        found = ColumnSpace.on(self._columns(placed, weights, chosen)).coefficients(self.y)
        found = self.xp.where(self.per_unit > 0, found / self.per_unit[None], 0)
        ends = np.cumsum([len(self.shapes[i].linear) or 1 for i in chosen])
        new = dict(zip(chosen, self.xp.split(found, ends[:-1]), strict=True))
        return placed._replace(coefficients=placed.coefficients | new)

    def in_turn(self, order: list[int]) -> list[_Placed]:
        """After each shape of `order` is placed, and at the end. Each is searched for twice."""
        linear = [i for i, shape in enumerate(self.shapes) if shape.candidates is None]
        factors = [i for i in linear if i not in [*expressions.terms(self.expression), *self.own]]
        turns = order + factors + (order if len(order + factors) > 1 else []) or linear[:1]
        starts = {i: self.given[self.slices[i]] for i in self.own}
        ones = dict.fromkeys(self.own, self.xp.ones_like(self.y.T[:1]))
        blank = _Placed(dict.fromkeys(linear, self.y.T[:0]) | starts, ones)
        return list(itertools.accumulate(turns, self.searched, initial=blank))[1:]

    def split(self, placed: _Placed, first: int, second: int) -> _Placed:
        """With two peaks side by side where the first stands alone."""
        nonlinear, (centre, *widths) = dict(placed.nonlinear), placed.nonlinear[first]
        width = sum(widths)
        for index, side in (first, -1), (second, 1):
            parts = len(self.shapes[index].nonlinear) - 1
            row = self.xp.stack(
                [centre + side * _APART * width, *[_NARROWER * width / parts] * parts]
            )
            nonlinear[index] = self.allowed(index, row[..., None])[..., 0]
        return self.solved(placed._replace(nonlinear=nonlinear), first)

    def lifted(self, placed: _Placed) -> _Placed:
        """With its constant term, if it has one, raised until the curve is positive."""
        terms = [i for i in expressions.terms(self.expression) if self.shapes[i].candidates is None]
        terms = [i for i in terms if i not in self.own]
        curve = expressions.combined(self.expression, self.values(placed))
        if not terms or curve is None:
            return placed
        lift = self.xp.maximum(_LEAST_COUNT * abs(curve).mean(axis=-1) - curve.min(axis=-1), 0)
        is_constant = (self.basis(terms[0], self.given[:0]) == 1).all(axis=-1)
        raised = placed.coefficients[terms[0]] + self.xp.where(is_constant, lift, 0)
        return placed._replace(coefficients=placed.coefficients | {terms[0]: raised})

    def parameters(self, placed: _Placed) -> Array:
        parts = [
            shape.parameters(placed.coefficients[i], placed.nonlinear[i])
            for i, shape in enumerate(self.shapes)
        ]
        p = self.xp.concatenate(parts)
        indices = np.arange(len(p))[:, None]
        for place, others in expressions.scales(self.expression)[1]:
            held = self.xp.where(self.xp.isnan(self.given[place]), p[place], self.given[place])
            scaled = self.xp.where(np.isin(indices, others), p * (p[place] / held)[None], p)
            p = self.xp.where(indices == place, held, scaled)
        p = self.xp.where(
            self.xp.isnan(self.given), self.xp.where(self.xp.isfinite(p), p, 1), self.given
        )
        return self._in_order(p)

    def _in_order(self, p: Array) -> Array:
        """Terms of one kind go by their centre or rate, unless the user tells them apart."""
        terms = expressions.terms(self.expression)
        for shape in dict.fromkeys(self.shapes[i] for i in terms):
            alike = [self.slices[i] for i in terms if self.shapes[i] == shape]
            if len(alike) > 1 and shape.nonlinear:
                places = np.array([range(own.start, own.stop) for own in alike])
                same = (self.box[:, places] == self.box[:, places[:1]]).all(axis=(0, 1, 2))
                same = same & self.xp.isnan(self.given[places]).all(axis=(0, 1))
                order = self.xp.argsort(p[places[:, shape.nonlinear[0]]], axis=0, stable=True)
                ordered = self.xp.take_along_axis(p[places], order[:, None], axis=0)
                sources = np.arange(len(p))
                sources[places.ravel()] = len(p) + np.arange(places.size)
                p = self.xp.where(same, self.xp.concatenate([p, *ordered])[sources], p)
        return p


def _is_peak(shape: Shape) -> bool:
    return Role.WIDTH in shape.roles and shape.variables == 1


def guess(
    expression: Expression, sample: Sample, given: Array, box: Array, positive: bool
) -> Array:
    """One or more starts. There may be several, since the first shape can take another's part."""
    guesser = _Guesser(expression, sample, given, box)
    shapes = guesser.shapes
    # Broad shapes come first, and peaks last.
    order = [i for i, shape in enumerate(shapes) if shape.candidates is not None]
    order.sort(key=lambda i: Role.WIDTH in shapes[i].roles)
    stages = guesser.in_turn(order)
    found = [stages[-1]]
    broad = {shapes[i] for i in order if Role.WIDTH not in shapes[i].roles}
    if broad and len({shapes[i] for i in order}) > 1:
        found.append(guesser.in_turn(order[::-1])[-1])
    peaks = [i for i in order if _is_peak(shapes[i]) and i in expressions.terms(expression)]
    if len(peaks) > 1:
        before, last = stages[len(order) - 2], peaks[-1]
        if set(before.coefficients) == set(range(len(shapes))) - {last}:
            # The last peak may belong in a bump that another has taken for itself.
            found += [guesser.split(before, first, last) for first in peaks[:-1]]
    return guesser.xp.stack(
        [guesser.parameters(guesser.lifted(v) if positive else v) for v in found]
    )
