"""The public functions for fitting a density to events, by their likelihood."""

import re
from collections.abc import Mapping
from typing import Literal

import numpy as np
from jax.typing import ArrayLike

from conic_jax._calls.entry import public
from conic_jax._calls.residuals import read_options
from conic_jax._core.aliases import ArrayInput, Bounds, Key, PyTree, UserCallable, XData
from conic_jax._core.trees import is_concrete
from conic_jax._fit.reading import events as samples
from conic_jax._fit.reading.call import Call, GivenData, GivenLoss, GivenParameters
from conic_jax._fit.reading.parameters import P0
from conic_jax._results.fit import Fit
from conic_jax._results.making import fit_of

# A step must promise this fraction of the cost, which for 1000 events is 0.001 standard errors.
# A Newton step follows the last.
_FALL = np.float32(1e-10)
# The readers speak of a curve, and the user of events.
_WORDS = {r"xdata(\.values)?|ydata": "events", r"\bmodel\b": "logpdf", r"\bpoints\b": "events"}


def _fit(
    logpdf: UserCallable,
    events: XData,
    total: UserCallable | None,
    nan_policy: str,
    parameters: GivenParameters,
    batch: bool,
    starts: ArrayInput | None,
    key: Key,
    maxiter: ArrayLike | None,
    progress: bool,
) -> Fit:
    run = read_options(None, maxiter, False, None, progress, _FALL)
    if total is not None and not callable(total):
        raise TypeError(f"total must be a function of the parameters, not {total!r}.")
    x, y = samples.read(events, total is not None, batch)
    given = Call(
        model=logpdf,
        jac=None,
        data=GivenData(x, y, None, None, nan_policy),
        parameters=parameters,
        measure=GivenLoss("density" if total is None else "extended", 1.0, True, total=total),
        eager=is_concrete((run.limits, starts, key)),
    )
    try:
        return fit_of(given, batch, starts, key, run)
    except (TypeError, ValueError) as error:
        if re.match("xdata|ydata|model|p0 does not", str(error)):
            for theirs, ours in _WORDS.items():
                error.args = re.sub(theirs, ours, error.args[0]), *error.args[1:]
        raise


@public(data=["events"], start=["p0"])
def density_fit(
    logpdf: UserCallable,
    events: XData,
    p0: P0 = None,
    *,
    total: UserCallable | None = None,
    bounds: Bounds = None,
    ties: Mapping[str, UserCallable] | None = None,
    priors: Mapping[str, PyTree] | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    starts: ArrayInput | None = None,
    key: Key = None,
    maxiter: ArrayLike | None = None,
    progress: bool = False,
) -> Fit:
    """Fit a density to events by maximum likelihood, eagerly or under `jit`, `vmap` and `grad`.

    The arguments that `curve_fit` has mean the same here.

    Args:
        logpdf: `logpdf(events, a, b, ...)`, the logarithm of the normalised density at each event.
            It may be written with `jax.numpy`, NumPy or `scipy.stats`.
        events: An array whose longest axis is over the events, or a tuple, dict or frame of such.
        total: The expected number of events, as a function of some parameters by name. The fit is
            then extended, and `logpdf` is the logarithm of the rate, whose integral this is.

    Returns:
        A `Fit`, whose `chisqr` is −2 log L. Its errors come from the observed Hessian, as those of
        Minuit's HESSE do, and its profiles are those of MINOS. `predict(x)` gives the density.

    >>> import numpy as np
    >>> import conic_jax as cj
    >>> fit = cj.density_fit(lambda t, tau: -t / tau - np.log(tau), [0.5, 1.5, 2.5, 3.5])
    >>> round(float(fit.params[0]), 3), round(float(fit.stderr[0]), 3)
    (2.0, 1.0)
    """
    given = GivenParameters(p0, bounds, [], ties, priors)
    return _fit(logpdf, events, total, nan_policy, given, False, starts, key, maxiter, progress)


@public(data=["events"], start=["p0"])
def density_fit_batch(
    logpdf: UserCallable,
    events: XData,
    p0: P0 = None,
    *,
    total: UserCallable | None = None,
    bounds: Bounds = None,
    ties: Mapping[str, UserCallable] | None = None,
    priors: Mapping[str, PyTree] | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    starts: ArrayInput | None = None,
    key: Key = None,
    maxiter: ArrayLike | None = None,
    progress: bool = False,
) -> Fit:
    """`density_fit` for each of many samples, run as `curve_fit_batch` runs its rows.

    Args:
        events: A list of samples, which may differ in size, or arrays with a row for each.

    >>> import numpy as np
    >>> import conic_jax as cj
    >>> fits = cj.density_fit_batch(lambda t, tau: -t / tau - np.log(tau), [[1, 3], [1, 2, 6]])
    >>> [round(tau, 3) for tau in fits.params[:, 0].tolist()]
    [2.0, 3.0]
    """
    given = GivenParameters(p0, bounds, [], ties, priors)
    return _fit(logpdf, events, total, nan_policy, given, True, starts, key, maxiter, progress)
