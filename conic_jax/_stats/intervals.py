"""Profile intervals: their public function, and what it returns."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from conic_jax._core.aliases import Numbers, PyTree, X
from conic_jax._core.libraries import library
from conic_jax._core.messages import warn
from conic_jax._fit import hessian
from conic_jax._fit.reading.parameters import places_of
from conic_jax._inputs.arrays import known
from conic_jax._inputs.layout import Layout
from conic_jax._inputs.tables import as_pandas
from conic_jax._problem.box import Box
from conic_jax._problem.objective import Objective
from conic_jax._run.minimiser.settings import Data

from . import profile, quantiles
from .landscapes import OfLikelihood
from .likelihood import run

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Intervals(Generic[X]):
    """Likelihood-ratio intervals, as a pytree that unpacks as `lower, upper`.

    Attributes:
        lower, upper: Each like x. An open side is infinite, and a side that meets a bound ends on
            it. A parameter that was not chosen has NaN, and so has an end that was not found.
        success: Whether each end was found, and no lower minimum.
        found_lower: Whether a profile fell below the given minimum.
        best: The lowest point seen, from which to minimise again if so.

    >>> import conic_jax as cj
    >>> intervals = cj.profile_intervals(lambda x: (x - 3) ** 2 / 2, 3.0)
    >>> round(float(intervals.upper), 2), bool(intervals.success)
    (4.96, True)
    """

    lower: X
    upper: X
    success: Array
    found_lower: Array
    best: X
    _names: tuple[str, ...] = dataclasses.field(default=(), repr=False, metadata={"static": True})

    def to_frame(self) -> Any:
        """A pandas frame with a row for each fit: both ends for each parameter, and `success`.

        >>> import conic_jax as cj
        >>> fit = cj.curve_fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 6.1])
        >>> list(fit.profile_intervals().to_frame().columns)
        ['a_lower', 'a_upper', 'success']
        """
        shape = np.shape(self.success)
        lower, upper = (_by_label(v, shape, self._names) for v in self)
        sides = {"lower": lower, "upper": upper}
        columns = {f"{k}_{side}": v[k] for k in lower for side, v in sides.items()}
        return as_pandas(columns | {"success": np.ravel(self.success)}, shape)

    def __iter__(self) -> Iterator[X]:
        return iter((self.lower, self.upper))


def _labels(path: jax.tree_util.KeyPath, shape: tuple[int, ...]) -> list[str]:
    name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
    return [name + (str(list(i)) if i else "") for i in np.ndindex(shape)]


def _by_label(tree: PyTree, rows: tuple[int, ...], names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """A column for each entry of x. A fit's flat vector has the `names`, and a dict their order."""
    columns: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        labels = names if names and not path else _labels(path, leaf.shape[len(rows) :])
        columns |= dict(zip(labels, np.reshape(np.asarray(leaf), (-1, len(labels))).T, strict=True))
    return {name: columns[name] for name in names or columns}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Request:
    """The level, and the places of the chosen parameters in the flat vector.

    A contour has two of them, and so many `rays`.
    """

    level: float
    chosen: tuple[int, ...]
    rays: int = 0

    @classmethod
    def read(cls, level: float, which: Any, labels: Sequence[str]) -> "Request":
        level, n = quantiles.read_level(level), len(labels)
        if which is None:
            return cls(level, tuple(range(n)))
        if not (chosen := places_of(which, labels, "which")):
            raise ValueError("which is empty. Choose a parameter, or give None for all.")
        return cls(level, chosen)


# Works something out from the profiles of a likelihood.
Job = Callable[[profile.Likelihood, Request], T]


def search(likelihood: profile.Likelihood, request: Request) -> Intervals:
    """The intervals of the flat parameters."""
    lower, upper, found_lower, best = profile.ends(likelihood, request.chosen)
    complete = (lower <= upper).sum(-1) == len(request.chosen)
    found_lower = library(complete).broadcast_to(found_lower, complete.shape)
    return Intervals(lower, upper, complete & ~found_lower, found_lower, best)


def shown(
    intervals: Intervals, form: Callable[[Array], PyTree], names: Sequence[str] = ()
) -> Intervals:
    """The intervals in the user's form, with a warning for what went wrong."""
    lower, upper, success, found_lower, best, _ = vars(intervals).values()
    if not isinstance(success, jax.core.Tracer) and not (flags := np.asarray(success)).all():
        trouble = (
            "A profile found a lower minimum. Minimise again from the intervals' `best`."
            if known(np.asarray(found_lower))
            else "A solve along a profile failed, so an end is NaN. Give bounds for the domain."
        )
        share = f" ({np.sum(~flags)} of {success.size} fits)" if success.ndim else ""
        warn(trouble + share, RuntimeWarning)
    return Intervals(form(lower), form(upper), success, found_lower, form(best), tuple(names))


def labels_of(layout: Layout) -> list[str]:
    """A name for each entry of the flat x."""
    numbered = layout.treedef.unflatten(range(len(layout.roles)))
    paths = layout.moving([path for path, _ in jax.tree.leaves_with_path(numbered)])
    pairs = zip(paths, layout.slots, strict=True)
    return [label for path, slot in pairs for label in _labels(path, slot.shape)]


def _of_likelihood(
    job: Job[T], objective: Objective, x: Numbers, box: Box | None, request: Request
) -> T:
    x = x if box is None else box.project(x)
    f, errors, _ = hessian.inspect(objective, x, box)
    one, landscape = library(f).ones_like(f), OfLikelihood(objective, f)
    sigmas = one * quantiles.normal(request.level)
    return job(profile.Likelihood.of(landscape, x, box, errors, f, one, sigmas), request)


def on_profiles(job: Job[T], request: Request, objective: Objective, data: Data) -> T:
    """`job(likelihood, request)` for a negative log likelihood."""
    return run(Partial(_of_likelihood, Partial(job)), objective, data, request)
