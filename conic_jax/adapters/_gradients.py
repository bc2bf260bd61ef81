"""The gradient of a plain Python objective: by autodiff where that is safe, else by differences."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.aliases import UserCallable
from .._numerics.linalg import pseudorandom_like
from .._problem.box import Box
from .._problem.objective import Objective
from .._problem.parameters import layout_of
from .._problem.tracing import trace
from .._solve.staging import compiled, traced

Value = Callable[[np.ndarray], float]


class Differences:
    """Second-order differences, from points inside the box."""

    def __init__(self, value: Value, x0: np.ndarray, box: Box | None, eps: float) -> None:
        self._value, self._eps = value, eps
        self._unit = np.where(x0 == 0, 1.0, np.minimum(np.abs(x0), 1.0))
        sides = (-np.inf, np.inf) if box is None else box
        self._lower, self._upper = (np.full(x0.shape, side) for side in sides)

    def _lengths(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step for each variable, and half of a step to the side that has more room."""
        h = self._eps ** (1 / 3) * np.maximum(np.abs(x), self._unit)
        below, above = x - self._lower, self._upper - x
        return h, np.where(above >= below, np.minimum(h, above / 2), -np.minimum(h, below / 2))

    def _at(self, x: np.ndarray, move: np.ndarray) -> float:
        return self._value(np.clip(x + move, self._lower, self._upper))

    def gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        g = np.zeros_like(x)
        for i, (h, side) in enumerate(zip(*(v.tolist() for v in self._lengths(x)), strict=True)):
            along = np.arange(x.size) == i
            if self._lower[i] <= x[i] - h and x[i] + h <= self._upper[i]:
                g[i] = (self._at(x, h * along) - self._at(x, -h * along)) / (2 * h)
            elif side != 0:
                near, far = (self._at(x, k * side * along) - f for k in (1, 2))
                g[i] = (4 * near - far) / (2 * side)
        return g

    def agree_with(self, x: np.ndarray, f: float, g: np.ndarray) -> bool:
        """Whether f changes as g says, along one direction that moves every variable."""
        move = self._lengths(x)[1] * np.abs(_pattern(x.size))
        near, far = (self._at(x, k * move) - f for k in (1, 2))
        allowed = (
            1e-3 * np.abs(g * move).sum() + 0.1 * abs(far - 2 * near) + 100 * self._eps * abs(f)
        )
        return bool(abs((4 * near - far) / 2 - g @ move) <= allowed)


@functools.lru_cache(8)
def _pattern(n: int) -> np.ndarray:
    return np.asarray(pseudorandom_like(jnp.zeros(n)))


def keeps_nothing(call: Callable[[Array], object], x: np.ndarray) -> bool:
    """Whether `call` runs on a JAX array and holds on to nothing that it computes from it.

    What it would keep of an array, it would keep of a tracer.
    """
    before = jax.live_arrays()
    known = set(map(id, before))
    try:
        call(jax.device_put(x))
    except Exception:  # NumPy code fails on a JAX array in every imaginable way.
        return False
    return all(id(array) in known for array in jax.live_arrays())


def _evaluate(objective: Objective, x: Array) -> tuple[Array, Array]:
    point = objective(x)
    return point.f, point.g


class Autodiff:
    """Autodiff at each point where it is finite and belongs to the value that Python gave."""

    def __init__(self, objective: Objective, differences: Differences) -> None:
        self._evaluate = functools.partial(compiled(_evaluate, objective.program), objective)
        self._differences = differences
        self._right: bool | None = None
        self._largest = 0.0

    @classmethod
    def attempt(
        cls, fun: UserCallable, x: np.ndarray, differences: Differences
    ) -> "Autodiff | Differences":
        try:
            source = cls(traced(trace, fun, x, layout_of(x), (), None, False), differences)
            jax.block_until_ready(source._evaluate(x))
        except Exception:  # So it does on a tracer.
            return differences
        return source

    def gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        if self._right is not False:
            traced_f, g = map(np.asarray, self._evaluate(x))
            self._largest = max(self._largest, abs(f))
            if (
                abs(traced_f - f) <= 1e-5 * max(abs(f), 1e-6 * self._largest)
                and np.isfinite(g).all()
            ):
                self._right = self._right or self._differences.agree_with(x, f, g)
                if self._right:
                    return g
        return self._differences.gradient(x, f)
