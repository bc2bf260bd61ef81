"""The class of the ready models."""

import dataclasses
import functools
import inspect
import math
import numbers
import operator
from types import ModuleType
from typing import Any

from jax import Array

from conic_jax._calls.entry import public
from conic_jax._core.aliases import UserCallable, XData
from conic_jax._core.libraries import library
from conic_jax._fit.reading.ready import Factor, Peak, ReadyModel, Sample
from conic_jax._stats import peaks

from . import _expressions as expressions
from ._expressions import Expression, Operation
from ._guess import guess
from ._shapes import Role, own


def _signature(expression: Expression) -> inspect.Signature:
    kind, names = inspect.Parameter.POSITIONAL_OR_KEYWORD, expressions.names(expression)
    return inspect.Signature([inspect.Parameter(name, kind) for name in ("x", *names)])


def _evaluate(
    formula: expressions.Formula,
    functions: tuple[UserCallable, ...],
    apart: bool,
    /,
    *values: Any,
    **named: Any,
) -> Array:
    if (
        tuple(named) != formula.names[len(values) - 1 :]
        or len(values) + len(named) != len(formula.names) + 1
    ):
        values, named = _signature(formula.expression).bind(*values, **named).args, {}
    x, *parameters = *values, *named.values()
    terms = formula.terms(functions, x, parameters)
    if apart:
        return library(*terms).stack(library(*terms).broadcast_arrays(*terms))
    return functools.reduce(operator.add, terms)


def _function_of(expression: Expression, apart: bool) -> UserCallable:
    """The shapes' functions are arguments, so that a fit can copy what the user's own read."""
    functions = tuple(shape.function for shape in expressions.shapes(expression))
    function = functools.partial(_evaluate, expressions.Formula(expression), functions, apart)
    vars(function)["__signature__"] = _signature(expression)
    return function


_kept_function_of = functools.lru_cache(256)(_function_of)


@public(data=["x"], start=["values", "named"])
def _called(model: "Curve", x: XData, values: tuple, named: dict[str, object]) -> Array:
    return model._function(expressions.for_jax(model._expression, x), *values, **named)


@dataclasses.dataclass(frozen=True, repr=False)
class Curve(ReadyModel):
    """A ready model. Call it as `model(x, *params)` or by name.

    Models combine by `+`, `-`, `*` and `sum`, with each other and with your own functions
    `f(x, a, b)`. Parts that have a name in common are numbered from the left.

    >>> from conic_jax import models
    >>> (models.gaussian + models.gaussian + models.constant).names
    ('height_1', 'center_1', 'width_1', 'height_2', 'center_2', 'width_2', 'offset')
    >>> float(models.linear(2.0, slope=3.0, intercept=1.0))
    7.0
    """

    _expression: Expression

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in order."""
        return expressions.names(self._expression)

    def __call__(self, x: XData, *values: object, **named: object) -> Array:
        return _called(self, x, values, named)

    @property
    def __signature__(self) -> inspect.Signature:
        return _signature(self._expression)

    def __add__(self, other: UserCallable) -> "Curve":
        return _combined("+", self, other)

    def __radd__(self, other: UserCallable | int) -> "Curve":
        starts_a_sum = type(other) is int and other == 0
        return self if starts_a_sum else _combined("+", other, self)

    def __neg__(self) -> "Curve":
        return Curve(expressions.negated(self._expression))

    def __sub__(self, other: UserCallable) -> "Curve":
        return self + -_as_curve(other)

    def __rsub__(self, other: UserCallable) -> "Curve":
        return _combined("+", other, -self)

    def __mul__(self, other: UserCallable) -> "Curve":
        return _combined("*", self, other)

    def __rmul__(self, other: UserCallable) -> "Curve":
        return _combined("*", other, self)

    def __repr__(self) -> str:
        return expressions.text(self._expression)

    @functools.cached_property
    def _functions(self) -> tuple[UserCallable, UserCallable]:
        """The sum and the terms apart. No cache keeps the user's own functions and their arrays."""
        make = _function_of if self._defaults else _kept_function_of
        return make(self._expression, False), make(self._expression, True)

    @property
    def _function(self) -> UserCallable:
        return self._functions[0]

    @property
    def _components(self) -> UserCallable:
        return self._functions[1]

    @property
    def _terms(self) -> tuple[str, ...]:
        return expressions.summand_names(self._expression)

    @property
    def _peaks(self) -> tuple[Peak, ...]:
        shapes, slices = expressions.shapes(self._expression), expressions.slices(self._expression)
        alone = [i for i in expressions.terms(self._expression) if not shapes[i].is_own]
        names = self.names
        return tuple(
            Peak(shapes[i].name, names[slices[i]]) for i in alone if shapes[i].name in peaks.SHAPES
        )

    @property
    def _defaults(self) -> dict[int, float]:
        found = {}
        pairs = expressions.shapes(self._expression), expressions.slices(self._expression)
        for shape, places in zip(*pairs, strict=True):
            if shape.is_own:
                given = inspect.signature(shape.function).parameters
                for place, name in enumerate(shape.names, places.start):
                    default = given[name].default
                    found[place] = float(default) if isinstance(default, numbers.Real) else math.nan
        return found

    @property
    def _widths(self) -> tuple[int, ...]:
        roles = [role for shape in expressions.shapes(self._expression) for role in shape.roles]
        return tuple(i for i, role in enumerate(roles) if role in (Role.WIDTH, Role.POSITIVE))

    @property
    def _factors(self) -> tuple[Factor, ...]:
        return tuple(map(Factor._make, expressions.scales(self._expression)[1]))

    def _variables(self, x: XData, xp: ModuleType) -> list[Array]:
        return [v.ravel() for v in expressions.variables_of(self._expression, x, xp)]

    def _guess(self, sample: Sample, given: Array, box: Array, positive: bool) -> Array:
        return guess(self._expression, sample, given, box, positive)


def _as_curve(part: object) -> Curve:
    if not callable(part):
        raise TypeError(
            f"A ready model combines only with another or with a function, not with {part!r}. For "
            "a number use models.constant."
        )
    return part if isinstance(part, Curve) else Curve(own(part))


def _combined(symbol: str, left: object, right: object) -> Curve:
    whole = Operation(symbol, _as_curve(left)._expression, _as_curve(right)._expression)
    if {1, 2} <= {shape.variables for shape in expressions.shapes(whole)}:
        raise TypeError(f"{left} and {right} differ in their number of variables.")
    if len(set(names := expressions.names(whole))) < len(names):
        raise TypeError(f"Numbering the parts gives one name twice: {names}. Rename your own.")
    return Curve(whole)
