"""What the loop carries from one trial to the next, and what one trial is made of.

Glossary, with the paper's symbols:

    x, f, g    the iterate x_k as one real vector, its value and its gradient
    B          the model's curvature B_k
    a          the model's horizon vector a_k
    delta      the trust-region radius Δ_k
    s          a trial step
    pred       the reduction that the model predicts for s
    ratio      r_k, the actual reduction over pred

The model lives in the variables x / scale, and so do B, a, Δ and s. The paper has scale = 1.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.box import Box
from .._problem.parameters import Layout
from .status import Status


class Point(NamedTuple):
    """One evaluation of the objective."""

    x: Array
    f: Array
    g: Array
    aux: Any


class Step(NamedTuple):
    """A solution of the subproblem. `products` counts the Hessian-vector products it took."""

    s: Array
    pred: Array
    kind: Array
    products: Array


class Trial(NamedTuple):
    """An evaluated step. `s` is the step really taken, after rounding; the slopes are along it."""

    point: Point
    step: Step
    s: Array
    slope: Array
    end_slope: Array
    finite: Array


class StepInfo(NamedTuple):
    """What one trial did. `f`, `grad_norm` and `delta` are the values after it.

    >>> import conic_jax as cj
    >>> fun = lambda x: (x - 3) ** 2
    >>> state, info = cj.step(fun, cj.init(fun, 1.0))
    >>> bool(info.accepted), int(info.nit)
    (True, 1)
    """

    nit: Array
    f: Array
    grad_norm: Array
    delta: Array
    ratio: Array
    accepted: Array
    kind: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """The solver between two trials: a pytree, and a warm start when passed as `x0`.

    Attributes:
        x, f, g: The best accepted point as one real vector, its value and its gradient.
        aux: The objective's auxiliary output there.
        B, a, delta: The model's curvature, its horizon vector and the trust-region radius, in
            the variables `x / scale`. `B @ v` and `B.solve(v)` give products with B and B⁻¹.
        scale: The unit of each variable.
        status, nit, accepted_steps, nfev, nhev, nhvp: As in `Result`.

    >>> import conic_jax as cj
    >>> state = cj.init(lambda p: (p["w"] - 3) ** 2, {"w": 1.0})
    >>> state.x.shape, float(state.params["w"]), bool(state.done)
    ((1,), 1.0, False)
    """

    x: Array
    f: Array
    g: Array
    aux: Any
    B: Any
    a: Array
    delta: Array
    scale: Array
    status: Array
    nit: Array
    accepted_steps: Array
    nfev: Array
    nhev: Array
    nhvp: Array
    _gtol: Array | None
    _last_step: Array
    _box: Box | None
    _watch: Any
    _layout: Layout
    _method: Any = dataclasses.field(metadata={"static": True})
    _eps: float = dataclasses.field(metadata={"static": True})
    _has_aux: bool = dataclasses.field(metadata={"static": True})

    @property
    def params(self) -> Any:
        """x in the structure of `x0`."""
        return self._layout.unflatten(self.x)

    @property
    def done(self) -> Array:
        """Whether the solve has ended."""
        return self.status != Status.RUNNING.value

    @property
    def _point(self) -> Point:
        return Point(self.x, self.f, self.g, self.aux)

    @property
    def _free(self) -> Array | None:
        """The variables that no bound holds, or None without bounds."""
        return None if self._box is None else ~self._box.binding(self.x, self.g)

    @property
    def _projected_g(self) -> Array:
        free = self._free
        return self.g if free is None else jnp.where(free, self.g, 0)

    def _replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)
