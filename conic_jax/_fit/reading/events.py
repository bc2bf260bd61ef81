"""Events and their density, in the form of a curve and its data.

The model's value at an event is the log density there. An extended fit has one more point, after
the events, at which the value is the total. ydata is 1 at that point and 0 at the others. So the
model stays pointwise, and all that serves curves serves events too.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from conic_jax._core.aliases import Numbers, PyTree, UserCallable, XData
from conic_jax._core.libraries import library
from conic_jax._core.trees import is_array
from conic_jax._inputs.containers import Units, as_inputs
from conic_jax._numpy.dispatch import unwrapped

from .parameters import Parameters, WithoutX


class Events(NamedTuple):
    """The xdata of a fit to events. Only an extended one has `is_total`."""

    values: XData
    is_total: Numbers


def _of_events(
    logpdf: UserCallable,
    total: UserCallable | None,
    calling: WithoutX,
    x: XData,
    /,
    *values: Any,
    **named: Any,
) -> Numbers:
    """The model. At any x but the fit's own `Events` it gives the density, for bands and plots."""
    logs = unwrapped(logpdf(x.values if isinstance(x, Events) else x, *values, **named))
    if not isinstance(x, Events):
        return library(logs).exp(logs)
    if np.ndim(logs) != 1:
        raise ValueError(
            f"logpdf must return one value for each event, but it returned shape {np.shape(logs)}. "
            "Do not sum over the events, and give a constant their shape."
        )
    if total is None:
        return logs
    named = named or dict(zip(calling.parameters.names, values, strict=True))
    is_total, expected = unwrapped((x.is_total, calling.by_name(total, named)))
    if np.shape(expected) != ():
        raise ValueError(
            f"total must return one number, but it returned shape {np.shape(expected)}."
        )
    return library(is_total, expected, logs).where(is_total, expected, logs)


def as_model(
    logpdf: UserCallable, total: UserCallable | None, parameters: Parameters
) -> UserCallable:
    calling = WithoutX(parameters, ()) if total is None else WithoutX.of(total, parameters, "total")
    return functools.partial(_of_events, logpdf, total, calling)


def _count(events: XData, lead: int) -> int:
    """The number of events: the longest axis of any array, after the `lead` ones over the rows."""
    shapes = [v.shape[lead:] for v in jax.tree.leaves(events) if is_array(v) and v.ndim > lead]
    if not shapes:
        each = " for each fit" * lead
        raise ValueError(f"events must be an array{each}, or a tuple, dict or frame of arrays.")
    return max(0 if 0 in shape else max(shape) for shape in shapes)


def _lengthened(leaf: Any, count: int, lead: int) -> Any:
    """Add a point that repeats an event which is no gap, so that the density is defined there."""
    if not is_array(leaf) or count not in leaf.shape[lead:]:
        return leaf
    xp, axis = library(leaf), lead + leaf.shape[lead:].index(count)
    if count and leaf.ndim == 1 and xp is np and np.isfinite(leaf[0]):  # Toys come in thousands.
        return np.concatenate([leaf, leaf[:1]])
    if count == 0:
        return xp.ones((*leaf.shape[:axis], 1, *leaf.shape[axis + 1 :]), leaf.dtype)
    across = tuple(i for i in range(lead, leaf.ndim) if i != axis)
    first = xp.argmax(xp.isfinite(leaf).all(axis=across, keepdims=True), axis=axis, keepdims=True)
    repeated = xp.take_along_axis(leaf, first, axis)
    return xp.concatenate(
        [leaf, xp.where(xp.isfinite(repeated), repeated, xp.ones_like(repeated))], axis
    )


def without_total(x: Events) -> Events:
    """One fit's events as they were given."""
    count = np.size(x.is_total)

    def cut(leaf: Any) -> Any:
        if not is_array(leaf) or count not in leaf.shape:
            return leaf
        return np.delete(np.asarray(leaf), -1, leaf.shape.index(count))

    return Events(jax.tree.map(cut, x.values), None)


def _as_curve(events: XData, extended: bool, lead: int) -> tuple[Events, np.ndarray]:
    count, arrays = _count(events, lead), [v for v in jax.tree.leaves(events) if is_array(v)]
    floats = [v.dtype for v in arrays if v.dtype.kind == "f"]
    rows = next(v.shape[:lead] for v in arrays if v.ndim > lead)
    y = np.zeros((*rows, count + extended), np.result_type(*floats or [np.dtype(float)]))
    if not extended:
        return Events(events, None), y
    y[..., -1] = 1
    return Events(jax.tree.map(lambda v: _lengthened(v, count, lead), events), y > 0), y


def read(events: XData, extended: bool, batch: bool) -> tuple[PyTree, PyTree]:
    """The xdata and ydata. For samples of unequal size they are lists."""
    units = Units()
    if not (batch and (type(events) is list or getattr(events, "dtype", None) == np.dtype(object))):
        return _as_curve(as_inputs(events, "events", units, batch), extended, batch)
    if not len(events):
        raise ValueError("events is an empty list. Give the events of at least one fit.")
    xs, ys = zip(
        *(_as_curve(as_inputs(v, "events", units), extended, 0) for v in events), strict=True
    )
    if len(set(map(len, ys))) > 1:
        return list(xs), list(ys)
    return jax.tree.map(lambda *v: library(*v).stack(v), *xs), np.stack(ys)
