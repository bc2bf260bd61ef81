"""Sums and products of shapes. A shape's `index` is its place in the expression, from the left."""

import itertools
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax
from jax import Array

from conic_jax._core.aliases import XData
from conic_jax._core.libraries import library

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


def names(expression: Expression) -> tuple[str, ...]:
    """Shapes that have a name in common are numbered, in all their names."""
    each = [shape.names for shape in shapes(expression)]
    every, numbers, found = list(itertools.chain(*each)), itertools.count(1), []
    for own in each:
        suffix = f"_{next(numbers)}" if any(every.count(name) > 1 for name in own) else ""
        found += [name + suffix for name in own]
    return tuple(found)


def text(expression: Expression, within: str = "+") -> str:
    if isinstance(expression, Shape):
        return expression.name
    symbol, left, right = expression
    inner = f"{text(left, symbol)} {symbol} {text(right, symbol)}"
    return f"({inner})" if (symbol, within) == ("+", "*") else inner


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
    (side, start), (other, its) = (
        sides[::-1] if sides[1][1] <= index < first + len(shapes(expression)) else sides
    )
    factor = combined(other, values, its)
    found = multipliers(side, index, values, start)
    return {i: v if factor is None else [*v, factor] for i, v in found.items()}


def terms(expression: Expression, first: int = 0) -> list[int]:
    """The shapes that stand in no product."""
    if isinstance(expression, Shape):
        return [first]
    sides = _sides(expression, first) if expression.symbol == "+" else []
    return [index for side, start in sides for index in terms(side, start)]


def scales(expression: Expression, first: int = 0) -> tuple[tuple[int, ...], list[tuple]]:
    """The parameters that scale it together, and for each product the one that is redundant.

    Here `first` counts parameters. A redundant one comes with those that scale the other side.
    """
    if isinstance(expression, Shape):
        return tuple(first + i for i in expression.places(Role.AMPLITUDE)), []
    left, of_left = scales(expression.left, first)
    right, of_right = scales(expression.right, first + slices(expression.left)[-1].stop)
    if expression.symbol == "+":
        return left + right, of_left + of_right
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
    return variables if shape.variables > 1 else variables[0]


def for_jax(expression: Expression, x: XData) -> XData:
    """With NumPy's arrays the model would be evaluated by NumPy."""
    variables = variables_of(expression, x, jax.numpy)
    return variables if len(variables) > 1 else variables[0]


def evaluate(expression: Expression, x: XData, parameters: tuple[Array, ...]) -> Array:
    variables = variables_of(expression, x, library(*jax.tree.leaves((x, parameters))))
    pairs = zip(shapes(expression), slices(expression), strict=True)
    values = [shape.function(own_x(shape, variables), *parameters[own]) for shape, own in pairs]
    found = combined(expression, dict(enumerate(values)))
    assert found is not None
    return found
