"""Sums and products of shapes. A shape's `index` is its place in the expression, from the left."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from conic_jax._core.aliases import UserCallable, XData
from conic_jax._core.libraries import library
from conic_jax._numpy.agreement import notes
from conic_jax._numpy.dispatch import unwrapped

from ._shapes import Role, Shape


class Operation(NamedTuple):
    symbol: str
    left: "Expression"
    right: "Expression"


Expression = Shape | Operation


def shapes(expression: Expression) -> list[Shape]:
    if isinstance(expression, Shape):
        return [expression]
    return shapes(expression.left) + shapes(expression.right)


def slices(expression: Expression) -> list[slice]:
    """Where each shape's parameters lie among all."""
    ends = itertools.accumulate((len(shape.names) for shape in shapes(expression)), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def _suffixes(expression: Expression) -> list[str]:
    """Shapes that have a name in common are numbered."""
    each = [shape.names for shape in shapes(expression)]
    every, numbers = list(itertools.chain(*each)), itertools.count(1)
    return [f"_{next(numbers)}" if any(every.count(v) > 1 for v in own) else "" for own in each]


def names(expression: Expression) -> tuple[str, ...]:
    pairs = zip(shapes(expression), _suffixes(expression), strict=True)
    return tuple(name + suffix for shape, suffix in pairs for name in shape.names)


def negated(expression: Expression) -> Expression:
    if isinstance(expression, Shape):
        return dataclasses.replace(expression, is_negated=not expression.is_negated)
    symbol, left, right = expression
    return Operation(symbol, negated(left), negated(right) if symbol == "+" else right)


def text(expression: Expression, within: str = "+") -> str:
    if isinstance(expression, Shape):
        return "-" * expression.is_negated + expression.name
    symbol, left, right = expression
    inner = f"{text(left, symbol)} {symbol} {text(right, symbol)}".replace("+ -", "- ")
    return f"({inner})" if (symbol, within) == ("+", "*") else inner


def summands(expression: Expression, first: int = 0) -> list[tuple[Expression, int]]:
    """The terms of the outermost sum, each with the index of its first shape."""
    if isinstance(expression, Shape) or expression.symbol == "*":
        return [(expression, first)]
    return [term for side in _sides(expression, first) for term in summands(*side)]


def summand_names(expression: Expression) -> tuple[str, ...]:
    """Each is that of its shapes, numbered as their parameters are."""
    suffixes = _suffixes(expression)
    found: list[str] = []
    for term, first in summands(expression):
        name = " * ".join(v.name + suffixes[i] for i, v in enumerate(shapes(term), first))
        found.append(name + "'" * sum(v.rstrip("'") == name for v in found))
    return tuple(found)


def _sides(operation: Operation, first: int) -> list[tuple[Expression, int]]:
    """Each side, with the index of its first shape."""
    return [(operation.left, first), (operation.right, first + len(shapes(operation.left)))]


def combined(expression: Expression, values: Mapping[int, Array], first: int = 0) -> Array | None:
    """Its value, from those of its shapes. One that has none yet is left out."""
    if isinstance(expression, Shape):
        return values.get(first)
    left, right = (combined(side, values, start) for side, start in _sides(expression, first))
    if left is None or right is None:
        return right if left is None else left
    return left + right if expression.symbol == "+" else left * right


def multipliers(
    expression: Expression, index: int, values: Mapping[int, Array], first: int = 0
) -> dict[int, list[Array]]:
    """Shapes in which the expression is linear together, among them `index`, with their factors."""
    if isinstance(expression, Shape):
        return {first: []}
    sides = _sides(expression, first)
    if expression.symbol == "+":
        left, right = (multipliers(side, index, values, start) for side, start in sides)
        return left | right
    beyond = index not in range(first, first + len(shapes(expression)))
    # The user's own function has no amplitude to solve for, so it is always the factor.
    swap = any(v.is_own for v in shapes(expression.left)) if beyond else index >= sides[1][1]
    (side, start), (other, its) = sides[::-1] if swap else sides
    factor = combined(other, values, its)
    found = multipliers(side, index, values, start)
    return {i: v if factor is None else [*v, factor] for i, v in found.items()}


def terms(expression: Expression) -> list[int]:
    """The shapes that stand in no product."""
    return [index for term, index in summands(expression) if isinstance(term, Shape)]


def scales(expression: Expression, first: int = 0) -> tuple[tuple[int, ...], list[tuple]]:
    """The parameters that scale it together, and for each product the one that is redundant.

    Here `first` counts parameters. A redundant one comes with those that scale the other side.
    """
    if isinstance(expression, Shape):
        return tuple(first + i for i in expression.places(Role.AMPLITUDE)), []
    left, of_left = scales(expression.left, first)
    right, of_right = scales(expression.right, first + slices(expression.left)[-1].stop)
    if expression.symbol == "+":
        return left + right if left and right else (), of_left + of_right
    if not (left and right):  # Nothing is known to scale the user's own function.
        return left or right, of_left + of_right
    kept, other = (right, left) if len(left) == 1 < len(right) else (left, right)
    return kept, of_left + of_right + [(other[0], kept)] * (len(other) == 1)


def variables_of(expression: Expression, x: XData, xp: ModuleType) -> list[Array]:
    """The independent variables, as floats of one shape."""
    count = max(shape.variables for shape in shapes(expression))
    try:
        parts = [xp.asarray(v) for v in ([x] if count < 2 else x)]
    except (TypeError, ValueError):
        parts = []
    if len(parts) != max(count, 1) or any(v.dtype.kind not in "biufc" for v in parts):
        wanted = "one array" if count < 2 else "a pair of arrays, (x, y),"
        raise TypeError(f"{text(expression)} takes {wanted} as its xdata.")
    return [v if v.dtype.kind in "fc" else v.astype(float) for v in xp.broadcast_arrays(*parts)]


def own_x(shape: Shape, variables: list[Array]) -> XData:
    several = shape.variables > 1 or (shape.is_own and len(variables) > 1)
    return variables if several else variables[0]


def for_jax(expression: Expression, x: XData) -> XData:
    """With NumPy's arrays the model would be evaluated by NumPy."""
    variables = variables_of(expression, x, jax.numpy)
    return variables if len(variables) > 1 else variables[0]


def _remembering(variables: list[Array], count: int) -> Callable[..., Array]:
    """`function(x, *p)` for the `count` shapes of one model, with its last values at this x.

    Differences move one parameter at a time, and so leave most shapes as they were.
    """
    key, known = [(v.dtype, v.shape, v.tobytes()) for v in variables], notes()
    if known.get(_remembering, (None,))[0] != (key, count):

        def evaluate(shape: Shape, *p: Array) -> Array:
            return shape.function(own_x(shape, variables), *p)

        known[_remembering] = (key, count), functools.lru_cache(3 * count, typed=True)(evaluate)
    return known[_remembering][1]


class Formula:
    """An expression that is laid out for evaluation, which a fit on the host repeats often."""

    def __init__(self, expression: Expression) -> None:
        self.expression, self.names = expression, names(expression)
        self._parts = list(zip(shapes(expression), slices(expression), strict=True))
        self._summands = summands(expression)

    def terms(
        self, functions: Sequence[UserCallable], x: XData, parameters: Sequence[Array]
    ) -> list[Array]:
        """The value of each term of the sum. `functions` has that of each shape."""
        on_host = type(x) is np.ndarray and all(isinstance(v, np.generic) for v in parameters)
        plain_x, plain = (x, parameters) if on_host else unwrapped((x, parameters))
        xp = np if on_host else library(*jax.tree.leaves((plain_x, plain)))
        variables, values = variables_of(self.expression, plain_x, xp), {}
        remembered = _remembering(variables, len(functions)) if on_host and functions[1:] else None
        for i, (shape, own) in enumerate(self._parts):
            if shape.is_own:  # It may be written with NumPy, so it gets its arguments as they came.
                value = unwrapped(functions[i](x, *parameters[own]))
            elif remembered:
                value = remembered(shape, *plain[own])
            else:
                value = functions[i](own_x(shape, variables), *plain[own])
            values[i] = shape.signed(value)
        found = (combined(term, values, first) for term, first in self._summands)
        return [v for v in found if v is not None]
