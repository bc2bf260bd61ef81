"""A model's parameters: their names, their start and their bounds, as one flat vector."""

import dataclasses
import inspect
import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import ArrayInput, EitherArray, PyTree, UserCallable, XData
from conic_jax._core.flat import Slot, unflatten
from conic_jax._core.libraries import library, through_numpy
from conic_jax._inputs.arrays import as_numbers
from conic_jax._inputs.labels import by_label
from conic_jax._inputs.tables import with_text

# The user's start.
P0: TypeAlias = ArrayInput | Mapping[str, ArrayInput] | None
# The lower and upper bounds of the flat parameters.
Sides: TypeAlias = tuple[EitherArray, EitherArray]


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The names and shapes of a model's parameters.

    Those of a dict `p0` are `named`: they are passed by keyword, and may be arrays.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    named: bool

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def labels(self) -> list[str]:
        """A label for each entry of the flat vector."""
        pairs = zip(self.names, self.shapes, strict=True)
        return [name + (str(list(i)) if i else "") for name, s in pairs for i in np.ndindex(s)]

    def pieces(self, flat: Array) -> list[Array]:
        if isinstance(flat, jax.core.Tracer) and not any(self.shapes):  # This traces faster.
            return list(jnp.unstack(flat, axis=-1))
        return unflatten(flat, [Slot(shape, flat.dtype) for shape in self.shapes], cast=False)

    def __call__(self, function: UserCallable, flat: Any, x: XData) -> PyTree:
        """Call the function with x and the parameters, in the form that the user gave."""
        if isinstance(flat, np.ndarray) and not any(
            self.shapes
        ):  # The host calls it again and again.
            pieces = list(flat)
        else:
            pieces = [v.copy()[()] if isinstance(v, np.ndarray) else v for v in self.pieces(flat)]
        if self.named:
            return function(with_text(x), **dict(zip(self.names, pieces, strict=True)))
        return function(with_text(x), *pieces)

    def marks(self, chosen: Collection[str]) -> np.ndarray:
        """For each entry of the flat vector, whether it belongs to one of these parameters."""
        sizes = list(map(math.prod, self.shapes))
        return np.repeat([name in chosen for name in self.names], sizes)

    def shown(self, flat: Array) -> PyTree:
        """A flat vector in the form of `p0`."""
        if not self.named:
            return flat
        return dict(zip(self.names, through_numpy(self.pieces, flat), strict=True))


@dataclasses.dataclass(frozen=True)
class WithoutX:
    """Calls a function with these parameters by name, or if there are none with all in order."""

    parameters: Parameters
    names: tuple[str, ...]

    @classmethod
    def of(cls, function: UserCallable, parameters: Parameters, what: str) -> "WithoutX":
        signature, names = signature_of(function), parameters.names
        if signature is None:
            return cls(parameters, ())
        given = signature.parameters.values()
        if any(v.kind == v.VAR_KEYWORD for v in given):
            chosen = names
        elif all(v.name in names or v.default is not v.empty for v in given):
            chosen = tuple(v.name for v in given if v.name in names and v.kind != v.POSITIONAL_ONLY)
        else:
            chosen = ()
        try:
            bound = cls(parameters, chosen)(signature.bind, np.zeros(parameters.size), None)
            for own, name in zip(() if chosen else bound.arguments, names, strict=False):
                if own in names and own != name:
                    raise TypeError(f"its {own!r} stands in the place of {name!r}")
        except TypeError as error:
            raise TypeError(
                f"{what}{signature} must take some of {names} by name, or all of them in order: "
                f"{error}."
            ) from None
        return cls(parameters, chosen)

    def by_name(self, function: UserCallable, named: Mapping[str, Any]) -> PyTree:
        if self.names:
            return function(**{name: named[name] for name in self.names})
        return function(*named.values())

    def __call__(self, function: UserCallable, flat: Any, _: object) -> PyTree:
        def without_x(_: None, *values: object, **named: object) -> PyTree:
            return self.by_name(
                function, named or dict(zip(self.parameters.names, values, strict=True))
            )

        return self.parameters(without_x, flat, None)


def places_of(chosen: Any, labels: Sequence[str], argument: str) -> tuple[int, ...]:
    """The places in the flat vector of parameters that are chosen by name or by index."""
    found: set[int] = set()
    n = len(labels)
    items: Sequence[Any] = [chosen] if isinstance(chosen, str | numbers.Number) else chosen
    for item in items:
        if isinstance(item, str):
            starts = item + "[", item + "."
            places = [i for i, v in enumerate(labels) if v == item or v.startswith(starts)]
        else:
            index = isinstance(item, numbers.Integral) and not isinstance(item, bool)
            places = [int(item) % n] if index and -n <= int(item) < n else []
        if not places:
            raise ValueError(
                f"{argument} holds {item!r}. Give indices below {n}, or names from {labels[:12]}."
            )
        found.update(places)
    return tuple(sorted(found))


def signature_of(model: UserCallable) -> inspect.Signature | None:
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):
        return None


def _positional(signature: inspect.Signature | None) -> tuple[str, ...]:
    """The names that follow x."""
    found = signature.parameters.values() if signature else ()
    return tuple(p.name for p in found if p.kind <= p.POSITIONAL_OR_KEYWORD)[1:]


def joined(values: list[EitherArray], shapes: tuple, rows: int | None, name: str) -> EitherArray:
    """Join one value for each parameter into a flat vector, with rows if any differs by row."""
    xp, pairs = library(*values), list(zip(values, shapes, strict=True))
    own = [v.shape == (rows, *shape) for v, shape in pairs]
    for (v, shape), flag in zip(pairs, own, strict=True):
        if not flag and v.shape not in ((), shape):
            hint = "" if rows is None else f", or {(rows, *shape)} to differ by row"
            raise ValueError(f"An entry of {name} has shape {v.shape}. Give shape {shape}{hint}.")
    lead = (rows,) if any(own) else ()
    flat = [xp.broadcast_to(v, lead + s).reshape(*lead, math.prod(s)) for v, s in pairs]
    return xp.concatenate(flat, axis=-1)


def _vector(given: Any, name: str, rows: int | None, missing: float = np.nan) -> EitherArray:
    """Read `p0` or a side of the bounds. It may mix numbers with arrays over the rows."""
    if type(given) in (list, tuple) and given and not any(type(v) in (list, tuple) for v in given):
        values = [as_numbers(missing if v is None else v, name) for v in given]
        # A list of whole rows is read as an array.
        if not (len(values) == rows and all(v.ndim == 1 and len(v) != rows for v in values)):
            return joined(values, ((),) * len(values), rows, name)
    return as_numbers(missing if given is None else given, name)


def _completed(p0: Mapping[str, Any], signature: inspect.Signature | None) -> Mapping[str, Any]:
    """Add the parameters that a dict leaves out, and that have no default, in the model's order."""
    given = list(signature.parameters.values())[1:] if signature else []
    named = [v for v in given if v.kind in (v.POSITIONAL_OR_KEYWORD, v.KEYWORD_ONLY)]
    if all(v.name in p0 or v.default is not v.empty for v in named):
        return p0
    order = [v.name for v in named if v.name in p0 or v.default is v.empty]
    return dict.fromkeys(order, np.float32(1)) | dict(p0)


def read_p0(model: UserCallable, p0: P0, rows: int | None) -> tuple[Parameters, EitherArray | None]:
    """The parameters, and the flat start if one is given."""
    signature = signature_of(model)
    names, start = _positional(signature), None
    if isinstance(labelled := by_label(p0, names), Mapping) and labelled is not p0:
        first = names[: len(labelled)]
        p0 = [labelled[name] for name in first] if set(labelled) == set(first) else labelled
    if isinstance(p0, Mapping) and (p0 := _completed(p0, signature)):
        values = [as_numbers(v, f"p0[{name!r}]") for name, v in p0.items()]
        shapes = tuple(v.shape[v.shape[:1] == (rows,) :] for v in values)
        parameters = Parameters(tuple(p0), shapes, True)
        start = joined(values, shapes, rows, "p0")
    elif p0 is None:
        if not names:
            raise ValueError("model's signature does not show how many parameters it has. Give p0.")
        parameters = Parameters(names, ((),) * len(names), False)
    else:
        start = _vector(p0, "p0", rows)
        start = start.reshape(1) if start.ndim == 0 else start
        if start.shape[:-1] not in ((), (rows,)) or start.shape[-1] == 0:
            hint = "" if rows is None else f", or {rows} rows of them"
            raise ValueError(f"p0 has shape {start.shape}. Give one number a parameter{hint}.")
        n = start.shape[-1]
        names = (*names[:n], *(f"p[{i}]" for i in range(len(names), n)))
        parameters = Parameters(names, ((),) * n, False)
    if signature is not None:
        try:
            parameters(signature.bind, np.zeros(parameters.size), None)
        except TypeError as error:
            raise TypeError(
                f"p0 does not suit model{signature}, which is called as model(x, *p0), or for a "
                f"dict as model(x, **p0): {error}."
            ) from None
    return parameters, start


def _side(side: PyTree, missing: float, parameters: Parameters, rows: int | None) -> EitherArray:
    side = by_label(side, parameters.names)
    if isinstance(side, Mapping):
        if unknown := set(side) - set(parameters.names):
            raise ValueError(f"bounds names {unknown}, but the parameters are {parameters.names}.")
        given = (side.get(name) for name in parameters.names)
        values = [as_numbers(missing if v is None else v, "bounds") for v in given]
        return joined(values, parameters.shapes, rows, "bounds")
    flat, n = _vector(side, "bounds", rows, missing), parameters.size
    if flat.shape not in ((), (1,), (n,), (rows, n)):
        raise ValueError(
            f"A side of bounds has shape {flat.shape}, but there are {n} parameters. Give "
            "(lower, upper), each a number or one number a parameter."
        )
    return flat if flat.ndim == 2 else library(flat).broadcast_to(flat, (n,))


def read_bounds(sides: tuple[PyTree, PyTree], parameters: Parameters, rows: int | None) -> Sides:
    return _side(sides[0], -np.inf, parameters, rows), _side(sides[1], np.inf, parameters, rows)


def default_start(size: int, bounds: Sides | None) -> EitherArray:
    """SciPy's start: the middle of a finite range, one inside a single bound, or else one."""
    if bounds is None:
        return np.ones(size)
    xp = library(*bounds)
    low, high = (xp.isfinite(side) for side in bounds)
    lower, upper = xp.where(low, bounds[0], 0), xp.where(high, bounds[1], 0)
    return xp.where(high, xp.where(low, (lower + upper) / 2, upper - 1), lower + 1)


def with_defaults(
    start: EitherArray | None, parameters: Parameters, p0: P0, bounds: Sides | None
) -> EitherArray:
    """The start, with the default one for each parameter that `p0` leaves out."""
    if start is None:
        return default_start(parameters.size, bounds)
    given = by_label(p0, parameters.names)
    if not parameters.named or bounds is None or len(given) == len(parameters.names):
        return start
    left_out = ~parameters.marks(set(given.keys()))
    default = default_start(parameters.size, bounds).astype(start.dtype)
    return library(start, default).where(left_out, default, start)
