"""Reading `priors`: a mean and a standard error for some of the parameters."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from conic_jax._core.aliases import EitherArray, PyTree
from conic_jax._core.libraries import library
from conic_jax._inputs.arrays import as_numbers, known
from conic_jax._run.squares.problem import Priors

from .parameters import Parameters, joined


def _pair(name: str, prior: Any, plain: Callable[[PyTree, str], PyTree]) -> list[EitherArray]:
    label = f"priors[{name!r}]"
    is_listed = bool(np.iterable(prior)) and not isinstance(prior, str | Mapping)
    if not is_listed or len(prior) != 2:
        raise TypeError(f"{label} is {prior!r}. Give a pair: (mean, standard error).")
    mean, error = (as_numbers(plain(v, label), label) for v in prior)
    if known(~library(mean).isfinite(mean)) or known(~(error > 0)):
        raise ValueError(
            f"{label} needs a finite mean and a positive error. An infinite error is no prior. To "
            "fix a parameter, give it equal bounds."
        )
    return [mean, error]


def read(
    priors: Any,
    parameters: Parameters,
    tied: Collection[str],
    rows: int | None,
    dtype: np.dtype,
    plain: Callable[[PyTree, str], PyTree],
) -> Priors | None:
    """The priors over the flat parameters. `plain` strips units, and turns a cube into rows."""
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"priors must be a dict from names to pairs, not {type(priors).__name__}.")
    if not priors:
        return None
    for name in priors:
        if name not in parameters.names:
            raise ValueError(f"priors names {name!r}, but the parameters are {parameters.names}.")
        if name in tied:
            raise ValueError(f"priors names {name!r}, which is tied. Give one for what it follows.")
    pairs = (_pair(name, priors.get(name, (0, np.inf)), plain) for name in parameters.names)
    means, errors = (
        joined(list(v), parameters.shapes, rows, "priors") for v in zip(*pairs, strict=True)
    )
    xp = library(means, errors)
    weights = xp.where(errors > 0, 1 / errors, np.nan)  # A traced error must then spoil the fit.
    return Priors(*(v.astype(dtype) for v in xp.broadcast_arrays(means, weights)))


def counted_once(priors: Priors, shared: tuple[int, ...], y: EitherArray, first: bool) -> Priors:
    """Leave the prior of a shared parameter to one row, the fullest of the `first` group."""
    xp, shape = library(y, *priors), (len(y), priors.means.shape[-1])
    means, weights = (xp.broadcast_to(v, shape) for v in priors)
    is_shared = np.broadcast_to(np.isin(np.arange(shape[1]), shared), shape)
    if known(is_shared & ((means != means[:1]) | (weights != weights[:1]))):
        raise ValueError("The prior of a shared parameter differs by row. Give one for all.")
    fullest = xp.argmax(xp.isfinite(y).reshape(len(y), -1).sum(axis=1)) if len(y) else 0
    keeps = (xp.arange(len(y)) == fullest)[:, None] & first
    return Priors(means, xp.where(is_shared & ~keeps, 0, weights))
