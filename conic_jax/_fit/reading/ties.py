"""Parameters that are functions of others.

The model computes each tied parameter before it runs, so it does not depend on that entry of the
flat vector. Equal bounds hold the entry during the fit, and it gets its value afterwards.
"""

import functools
import graphlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from conic_jax._core.aliases import EitherArray, Numbers, PyTree, UserCallable, XData
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_concrete
from conic_jax._numpy.dispatch import unwrapped

from .parameters import P0, Parameters, Sides, WithoutX, signature_of

# Each tied name, its function and the names that this takes. A tie comes after those it follows.
Ties: TypeAlias = tuple[tuple[str, UserCallable, tuple[str, ...]], ...]


def _taken(name: str, function: Any, names: tuple[str, ...], tied: Mapping) -> tuple[str, ...]:
    example = f"lambda {(other := next((v for v in names if v not in tied), 'a'))}: 2 * {other}"
    if not callable(function) or (signature := signature_of(function)) is None:
        raise TypeError(
            f"ties[{name!r}] is {function!r}. Give a function of other parameters by name, such as "
            f"`{example}`. To fix a parameter, give it equal bounds."
        )
    given = signature.parameters.values()
    required = [v.name for v in given if v.default is v.empty and v.kind != v.VAR_KEYWORD]
    if unknown := [v for v in required if v not in names]:
        raise ValueError(f"ties[{name!r}] takes {unknown[0]!r}, but the parameters are {names}.")
    takes_all = any(v.kind == v.VAR_KEYWORD for v in given)
    return tuple(v for v in names if v in signature.parameters or (takes_all and v not in tied))


def read(ties: Any, parameters: Parameters) -> Ties:
    if not isinstance(ties, Mapping | None):
        raise TypeError(f"ties must be a dict from names to functions, not {type(ties).__name__}.")
    names, ties = parameters.names, ties or {}
    if unknown := [name for name in ties if name not in names]:
        raise ValueError(f"ties names {unknown[0]!r}, but the parameters are {names}.")
    taken = {name: _taken(name, function, names, ties) for name, function in ties.items()}
    try:
        order = list(graphlib.TopologicalSorter(taken).static_order())
    except graphlib.CycleError as error:
        circle = " follows ".join(reversed(error.args[1]))
        raise ValueError(f"ties form a circle: {circle}. Leave one of these free.") from None
    return tuple((name, ties[name], taken[name]) for name in order if name in ties)


def named_in(p0: P0, ties: Any, model: UserCallable) -> P0:
    """A dict `p0`, with the tied parameters that the model would otherwise not be passed."""
    if not (
        isinstance(p0, Mapping) and isinstance(ties, Mapping) and (known := signature_of(model))
    ):
        return p0
    given = known.parameters
    takes_all = any(v.kind == v.VAR_KEYWORD for v in given.values())
    missing = [name for name in ties if p0.get(name) is None and (name in given or takes_all)]
    if all(
        name not in p0 and name in given and given[name].default is known.empty for name in missing
    ):
        return p0  # It is completed in the model's order.
    return dict(p0) | dict.fromkeys(missing, np.float32(1))


def resolved(ties: Ties, named: dict[str, Any]) -> dict[str, Any]:
    """The parameters by name, with each tied one at the value of its tie."""
    for name, function, taken in ties:
        value = function(**{other: named[other] for other in taken})
        if type(value) is type(named[name]) is np.float64:  # As nearly always on the host.
            named[name] = value
            continue
        have, want = (getattr(v, "shape", ()) for v in (value, named[name]))
        if value is None or have not in ((), want):
            raise ValueError(f"ties[{name!r}] must return numbers of shape {want}, not {value!r}.")
        named[name] = value if have == want and not np.isscalar(value) else value + 0 * named[name]
    return named


def _tied(
    function: UserCallable,
    names: tuple[str, ...],
    ties: Ties,
    x: XData,
    /,
    *values: Any,
    **named: Any,
) -> PyTree:
    if named:
        return function(x, **resolved(ties, named))
    return function(x, *resolved(ties, dict(zip(names, values, strict=True))).values())


def with_ties(function: UserCallable, parameters: Parameters, ties: Ties) -> UserCallable:
    """A function of x and the parameters, which is passed the ties' values for the tied ones."""
    return functools.partial(_tied, function, parameters.names, ties) if ties else function


def _without_x(function: UserCallable, calling: WithoutX, ties: Ties, /, **named: Any) -> PyTree:
    return calling.by_name(function, resolved(ties, named))


def in_constraint(function: UserCallable, parameters: Parameters, ties: Ties) -> UserCallable:
    """`with_ties`, for the function of a constraint."""
    calling = WithoutX.of(function, parameters, "A constraint")
    return functools.partial(_without_x, function, calling, ties) if ties else function


def as_flat(_: XData, /, *values: Any, **named: Any) -> Numbers:
    """The model whose values are its parameters. With the ties it gives the tied ones."""
    pieces = unwrapped([*values, *named.values()])
    xp = library(*pieces)
    return xp.concatenate([xp.ravel(v) for v in pieces])


def _if_known(function: UserCallable, /, **given: Any) -> Any:
    with np.errstate(all="ignore"):
        value = np.nan if np.isnan(list(given.values())).any() else function(**given)
    return value if is_concrete(value) and np.shape(value) == () else np.nan


def followed(start: EitherArray, parameters: Parameters, ties: Ties) -> EitherArray:
    """A ready model's start, in which a tie is guessed only if what it follows is."""
    if not ties or not isinstance(start, np.ndarray) or start.ndim > 1:
        return start
    ties = tuple((name, functools.partial(_if_known, tie), taken) for name, tie, taken in ties)
    named = resolved(ties, dict(zip(parameters.names, start, strict=True)))
    return np.array(list(named.values()), start.dtype)


def held(
    start: EitherArray, bounds: Sides | None, tied: np.ndarray
) -> tuple[EitherArray, Sides | None]:
    """The start and bounds, with each tied entry held at 1."""
    if not tied.any():
        return start, bounds

    def one(v: EitherArray) -> EitherArray:
        return library(v).where(np.broadcast_to(tied, v.shape), 1, v)

    lower, upper = bounds or (np.full(tied.shape, v, start.dtype) for v in (-np.inf, np.inf))
    return one(start), (one(lower), one(upper))
