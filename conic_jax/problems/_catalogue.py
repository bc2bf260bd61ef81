"""The 16 problems by number: objective, start, valid sizes, and how sure the definition is."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _functions as f


@dataclasses.dataclass(frozen=True)
class Problem:
    """One row of the paper's Table 1, which gives only names.

    Attributes:
        number, name: Its place in the table, and its name.
        fun: The objective.
        evidence: `"confirmed"` if the paper's counts are reproduced, `"close"` if nearly,
            `"standard"` for the usual definition with other counts, else `"guess"`.
        block, smallest: n must be a multiple of `block`, and at least `smallest`.

    >>> from conic_jax import problems
    >>> problems.get(5).block
    4
    """

    number: int
    name: str
    fun: Callable[[Array], Array]
    evidence: Literal["confirmed", "close", "standard", "guess"]
    _start: Callable[[int], np.ndarray] = dataclasses.field(repr=False)
    block: int = 1
    smallest: int = 1

    def start(self, n: int | None = None) -> Array:
        """The standard starting point in n variables. None gives n = 2 or 4, as in Table 2.

        >>> from conic_jax import problems
        >>> print(problems.get("beale").start(4))
        [ 2. -2.  2. -2.]
        """
        least = max(self.block, self.smallest)
        if n is None:
            n = 2 if self.block == 2 and least == 2 else 4
        if not isinstance(n, numbers.Integral) or n < least or n % self.block:
            multiple = f" and a multiple of {self.block}" if self.block > 1 else ""
            raise ValueError(f"For {self.name}, n must be at least {least}{multiple}, not {n}.")
        return jnp.asarray(self._start(n), float)


def _repeat(*block: float) -> Callable[[int], np.ndarray]:
    return lambda n: np.resize(np.array(block, float), n)


def _grid(n: int, ends: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + ends)


PROBLEMS: tuple[Problem, ...] = (
    Problem(1, "cube", f.cube, "standard", _repeat(-1.2, -1), 2),
    Problem(2, "penalty-i", f.penalty_i, "confirmed", _repeat(1, 2), 2),
    Problem(3, "beale", f.beale, "confirmed", _repeat(2, -2), 2),
    Problem(4, "conic", f.conic, "confirmed", _repeat(-1, 1), 2),
    Problem(5, "extended-powell", f.powell, "standard", _repeat(3, -1, 0, 1), 4),
    Problem(
        6, "variably-dimensioned", f.variably_dimensioned, "standard", lambda n: 1 - _grid(n, 0)
    ),
    Problem(7, "rosenbrock", f.rosenbrock, "confirmed", _repeat(-1.2, 1), 2),
    Problem(8, "trigonometric-fixed-start", f.trigonometric, "guess", _repeat(0.2)),
    Problem(9, "tridiagonal-exponential", f.tridiagonal_exponential, "close", _repeat(1.5)),
    Problem(10, "brent", f.brent, "standard", _repeat(10)),
    Problem(11, "troesch", f.troesch, "confirmed", _repeat(1)),
    Problem(12, "cragg-levy", f.cragg_levy, "close", lambda n: np.r_[1, np.full(n - 1, 2)], 2, 4),
    Problem(13, "broyden-tridiagonal", f.broyden_tridiagonal, "close", _repeat(-1)),
    Problem(14, "brown", f.brown, "guess", _repeat(0, -1), 2),
    Problem(
        15,
        "discrete-boundary-value",
        f.discrete_boundary_value,
        "confirmed",
        lambda n: _grid(n, 1) * (_grid(n, 1) - 1),
    ),
    Problem(16, "trigonometric", f.trigonometric, "confirmed", lambda n: np.full(n, 1 / n)),
)


def get(key: int | str) -> Problem:
    """The problem with this number, from 1 to 16, or this name.

    >>> from conic_jax import problems
    >>> problems.get(7).name
    'rosenbrock'
    """
    wanted = str(key).lower().replace("_", "-").replace(" ", "-")
    for problem in PROBLEMS:
        if wanted in (str(problem.number), problem.name):
            return problem
    names = ", ".join(problem.name for problem in PROBLEMS)
    raise ValueError(f"Unknown problem {key!r}. Give a number from 1 to 16, or one of: {names}.")
