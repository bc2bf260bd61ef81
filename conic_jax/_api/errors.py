"""The public functions for the errors of a maximum-likelihood estimate."""

import dataclasses
from typing import overload

import jax
from jax import Array
from jax.tree_util import Partial

from conic_jax._calls.entry import public
from conic_jax._calls.keywords import Which
from conic_jax._core.aliases import ArrayStart, Bounds, PyTree, UserCallable, X
from conic_jax._core.messages import warn
from conic_jax._stats.intervals import Intervals, Request, labels_of, on_profiles, search, shown
from conic_jax._stats.likelihood import Uncertainty, like_x, read, run, uncertainty_at


@overload
def profile_intervals(
    nll: UserCallable,
    x: ArrayStart,
    args: PyTree = (),
    level: float = 0.95,
    *,
    bounds: Bounds = None,
    which: Which = None,
) -> Intervals[Array]: ...
@overload
def profile_intervals(
    nll: UserCallable,
    x: X,
    args: PyTree = (),
    level: float = 0.95,
    *,
    bounds: Bounds = None,
    which: Which = None,
) -> Intervals[X]: ...
@public(data=["args"], start=["x"])
def profile_intervals(
    nll: UserCallable,
    x: PyTree,
    args: PyTree = (),
    level: float = 0.95,
    *,
    bounds: Bounds = None,
    which: Which = None,
) -> Intervals:
    """For each parameter, the values that a likelihood-ratio test at this level does not reject.

    It works under `jit` and `vmap`, where the result's flags stand in for its warnings.

    Args:
        nll, x, args, bounds: As in `uncertainty`.
        which: The parameters to profile, by name or by index in the flat x. None is all.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> nll = lambda rate, count: rate - count * jnp.log(rate)
    >>> lower, upper = cj.profile_intervals(nll, 3.0, args=3.0)
    >>> round(float(lower), 2), round(float(upper), 2)
    (0.75, 7.78)
    """
    objective, data = read(nll, x, args, bounds)
    request = Request.read(level, which, labels_of(data.layout))
    found = on_profiles(search, request, objective, data)
    return shown(found, lambda flat: like_x(data.layout, flat))


@overload
def uncertainty(
    nll: UserCallable, x: ArrayStart, args: PyTree = (), *, bounds: Bounds = None
) -> Uncertainty[Array]: ...
@overload
def uncertainty(
    nll: UserCallable, x: X, args: PyTree = (), *, bounds: Bounds = None
) -> Uncertainty[X]: ...
@public(data=["args"], start=["x"])
def uncertainty(
    nll: UserCallable, x: PyTree, args: PyTree = (), *, bounds: Bounds = None
) -> Uncertainty:
    """The standard errors of an estimate: the inverse of the exact Hessian at it.

    It warns if x is not a minimiser. Under `jit` and `vmap`, read `is_minimum` instead.

    Args:
        nll: `nll(x, *args)`, a negative log likelihood. For a χ², pass half of it.
        x: Its minimiser, in any form that `minimize` takes.
        bounds: Those of the solve. A parameter on a bound gets the error that it would have
            without it, or if there is none an infinite one.

    >>> import jax.numpy as jnp
    >>> import conic_jax as cj
    >>> nll = lambda p, count: p["rate"] - count * jnp.log(p["rate"])
    >>> best = cj.minimize(nll, {"rate": 1.0}, args=9.0)
    >>> round(float(cj.uncertainty(nll, best.x, args=9.0).stderr["rate"]), 3)
    3.0
    """
    objective, data = read(nll, x, args, bounds)
    found = run(Partial(uncertainty_at), objective, data)
    if not isinstance(found.is_minimum, jax.core.Tracer) and not found.is_minimum:
        warn(
            "x is not a minimiser of nll, so these errors mean little. Pass the x of a successful "
            "minimize, with the same args and bounds.",
            RuntimeWarning,
        )
    return dataclasses.replace(found, stderr=like_x(data.layout, found.stderr))
