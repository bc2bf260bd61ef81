"""The class of the ready models."""

import dataclasses
import functools
import inspect
from types import ModuleType

from jax import Array

from conic_jax._calls.entry import public
from conic_jax._core.aliases import UserCallable, XData
from conic_jax._fit.reading.ready import Factor, ReadyModel, Sample

from . import _expressions as expressions
from ._expressions import Expression, Operation
from ._guess import guess
from ._shapes import Role


def _signature(expression: Expression) -> inspect.Signature:
    kind, names = inspect.Parameter.POSITIONAL_OR_KEYWORD, expressions.names(expression)
    return inspect.Signature([inspect.Parameter(name, kind) for name in ("x", *names)])


def _evaluate(expression: Expression, /, *values: object, **named: object) -> Array:
    x, *parameters = _signature(expression).bind(*values, **named).args
    return expressions.evaluate(expression, x, tuple(parameters))


@public(data=["x"], start=["values", "named"])
def _called(expression: Expression, x: XData, values: tuple, named: dict[str, object]) -> Array:
    return _evaluate(expression, expressions.for_jax(expression, x), *values, **named)


@functools.lru_cache(256)
def _function_of(expression: Expression) -> UserCallable:
    function = functools.partial(_evaluate, expression)
    vars(function)["__signature__"] = _signature(expression)
    return function


@dataclasses.dataclass(frozen=True, repr=False)
class Curve(ReadyModel):
    """A ready model. Call it as `model(x, *params)` or by name. Combine two with `+` or `*`.

    Parts that have a name in common are numbered from the left.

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
        return _called(self._expression, x, values, named)

    @property
    def __signature__(self) -> inspect.Signature:
        return _signature(self._expression)

    def _with(self, symbol: str, other: object) -> "Curve":
        if not isinstance(other, Curve):
            raise TypeError(
                f"A ready model combines only with another, not with {other!r}. For a number use "
                "models.constant, and for anything else call the model in a function of your own."
            )
        both = expressions.shapes(self._expression) + expressions.shapes(other._expression)
        if {1, 2} <= {shape.variables for shape in both}:
            raise TypeError(f"{self} and {other} differ in their number of variables.")
        return Curve(Operation(symbol, self._expression, other._expression))

    def __add__(self, other: "Curve") -> "Curve":
        return self._with("+", other)

    def __mul__(self, other: "Curve") -> "Curve":
        return self._with("*", other)

    def __repr__(self) -> str:
        return expressions.text(self._expression)

    @property
    def _function(self) -> UserCallable:
        return _function_of(self._expression)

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
