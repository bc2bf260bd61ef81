"""A fit's parameters with their start and bounds, and values at which to try the model."""

from typing import NamedTuple

import jax
import numpy as np

from conic_jax._calls.in_axes import first_member
from conic_jax._core.aliases import EitherArray
from conic_jax._core.trees import is_concrete
from conic_jax._problem.box import widest
from conic_jax._run.squares.problem import Priors

from .parameters import Parameters, Sides
from .ties import Ties


class Unknowns(NamedTuple):
    """The parameters, with a flat start and bounds that may have an axis over the rows in front."""

    names: Parameters
    start: EitherArray
    bounds: Sides | None
    shared: tuple[int, ...]
    ties: Ties
    priors: Priors | None

    def of_rows(self, rows: np.ndarray) -> "Unknowns":
        def own(v: EitherArray) -> EitherArray:
            return v[rows] if v.ndim == 2 else v

        bounds = None if self.bounds is None else (own(self.bounds[0]), own(self.bounds[1]))
        return self._replace(
            start=own(self.start), bounds=bounds, priors=jax.tree.map(own, self.priors)
        )

    def box(self) -> np.ndarray | None:
        """The widest bounds of any row, if they are known."""
        return widest(self.bounds)

    def example(self) -> EitherArray:
        """The first row's start, with ones for what is yet to be guessed."""
        (first,) = first_member((self.start,), 0 if self.start.ndim == 2 else None)
        return np.where(np.isnan(first), 1, first) if isinstance(first, np.ndarray) else first

    def generic(self) -> np.ndarray:
        """A point beside the start, at which no parameter is zero and so hides a term."""
        start, box = self.example(), self.box()
        start = np.asarray(start) if is_concrete(start) else np.ones(start.shape, start.dtype)
        moved = np.where(start == 0, 0.01, start)
        return (moved if box is None else np.clip(moved, *box)).astype(start.dtype)
