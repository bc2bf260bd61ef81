"""The gradient of a plain Python objective: by autodiff where that is safe, else by differences."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from conic_jax._core.aliases import UserCallable
from conic_jax._inputs.layout import layout_of
from conic_jax._lm.step import uneven
from conic_jax._numpy.differences import Differences
from conic_jax._problem.objective import Objective
from conic_jax._problem.tracing import trace
from conic_jax._trace.cache import compiled, traced

Value = Callable[[np.ndarray], float]


class Differenced:
    """The gradient by differences, from points between the rows of `box`."""

    def __init__(self, value: Value, box: np.ndarray, eps: float) -> None:
        self._value, self._box, self._eps = value, box, eps
        self._differences = Differences(box, eps)

    def gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        return self._differences(lambda x: np.array([self._value(x)]), x, np.array([f]))[0][:, 0]

    def agree_with(self, x: np.ndarray, f: float, g: np.ndarray) -> bool:
        """Whether f changes as g says, along one direction that moves every variable inward."""
        lengths = self._eps ** (1 / 3) * np.abs(uneven(x)) * x.size**0.5 * (np.abs(x) + (x == 0))
        below, above = x - self._box[0], self._box[1] - x
        move = np.where(above >= below, np.fmin(lengths, above / 2), -np.fmin(lengths, below / 2))
        near, far = (self._value(np.clip(x + k * move, *self._box)) - f for k in (1, 2))
        allowed = 1e-3 * np.abs(g * move).sum() + 0.1 * abs(far - 2 * near)
        return bool(abs((4 * near - far) / 2 - g @ move) <= allowed + 100 * self._eps * abs(f))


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

    def __init__(self, objective: Objective, differences: Differenced) -> None:
        self._evaluate = functools.partial(compiled(_evaluate, objective.program), objective)
        self._differences = differences
        self._right: bool | None = None
        self._largest = 0.0

    @classmethod
    def attempt(
        cls, fun: UserCallable, x: np.ndarray, differences: Differenced
    ) -> "Autodiff | Differenced":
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
