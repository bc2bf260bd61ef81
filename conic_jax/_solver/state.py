"""What the loop carries from one trial to the next, and what one trial is made of.

Glossary, with the paper's symbols:

    x, f, g    the iterate x_k as one real vector, its value and its gradient
    B          the model's curvature B_k
    a          the model's horizon vector a_k
    delta      the trust-region radius Δ_k
    s          a trial step
    pred       the reduction that the model predicts for s
    ratio      r_k, the actual reduction over pred

Each model keeps B, a and Δ in the form that makes its step cheapest. `State` works them out, in
the variables x / scale, when it is asked. The paper has scale = 1.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from conic_jax._core.aliases import PyTree, X
from conic_jax._core.status import Status
from conic_jax._core.trees import record, static
from conic_jax._inputs.layout import Layout
from conic_jax._inputs.precision import keeps_its_precision
from conic_jax._problem.box import Box, free_gradient
from conic_jax._problem.constraint_rows import LinearisedRows
from conic_jax._problem.objective import Objective, Point
from conic_jax._solver.models.protocols import Curvature, Model

from .stop_state import AuditState, StopState
from .trial import Context


class Stop(Protocol):
    """When to end, or to call the audit."""

    def start(self, point: Point) -> tuple[StopState | None, AuditState | None]: ...

    def check(self, context: Context, state: "State", move: Array | None, fall: Array) -> "State":
        """Set the status after a trial of x + move, or with None at the start."""


class Parts(Protocol):
    """A method, as the loop sees it."""

    def _model(self, context: Context, point: Point) -> Model: ...

    def _has_matrix(self, n: int) -> bool: ...

    @property
    def _stop(self) -> Stop: ...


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


# It is shown x and each trial, and ends the solve by returning True.
Callback = Callable[[PyTree, StepInfo], object]


@keeps_its_precision(lambda state: state.x)
@record
class State(Generic[X]):
    """The solver between two trials: a pytree, and a warm start when passed as `x0`.

    Attributes:
        x, f, g: The best accepted point as one real vector, its value and its gradient.
        aux: The objective's auxiliary output there.
        B, a, delta: The model's curvature, its horizon vector and the trust-region radius, in
            the variables `x / scale`. `B @ v` and `B.solve(v)` give products with B and B⁻¹.
            The default method's region is an ellipsoid, and `delta` is how far it reaches towards
            the model's minimiser.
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
    aux: PyTree
    _factor: Array | None
    _constraints: LinearisedRows | None
    status: Array
    nit: Array
    accepted_steps: Array
    _starts: Array
    _model: Any  # A `Model`, of the kind that the method's other parts expect.
    _stop_state: StopState | None
    _audit_state: AuditState | None
    _gtol: Array | None
    _last_step: Array
    _box: Box | None
    _layout: Layout
    _method: Parts = static()
    _least_eps: float = static()
    _has_aux: bool = static()

    @property
    def params(self) -> X:
        """x in the structure of `x0`."""
        return self._layout.unflatten(self.x)

    @property
    def done(self) -> Array:
        """Whether the solve has ended."""
        return self.status != Status.RUNNING.value

    @property
    def B(self) -> Curvature:
        return self._model.B

    @property
    def a(self) -> Array:
        return self._for_each(lambda state: state._model.horizon(state._projected_g))

    @property
    def delta(self) -> Array:
        return self._for_each(lambda state: state._model.delta(state._projected_g))

    @property
    def scale(self) -> Array:
        return self._model.scale

    @property
    def nfev(self) -> Array:
        return self.nit + self._starts

    @property
    def nhev(self) -> Array:
        counts = self._model.counts
        return jnp.zeros_like(self.nit) if counts is None else counts.nhev

    @property
    def nhvp(self) -> Array:
        counts = self._model.counts
        return jnp.zeros_like(self.nit) if counts is None else counts.nhvp

    def _for_each(self, function: Callable[["State"], Array]) -> Array:
        """`function` on this state, or on each of a stack of states."""
        for _ in range(self.x.ndim - 1):
            function = jax.vmap(function)
        return function(self)

    @property
    def _eps(self) -> float:
        """The rounding unit of f. JAX may have narrowed the state since it was made."""
        return max(self._least_eps, float(jnp.finfo(self.x.dtype).eps))

    @property
    def _point(self) -> Point:
        return Point(self.x, self.f, self.g, self.aux, self._factor, self._constraints)

    @property
    def _projected_g(self) -> Array:
        rows = self._constraints
        return free_gradient(
            self._box, self.x, rows.lagrangian_gradient(self.g) if rows else self.g
        )

    def _context(self, objective: Objective | None) -> Context:
        return Context(objective, self._box, self._eps)

    def _at(self, point: Point) -> "State":
        x, f, g, aux, factor, constraints = point
        return self._replace(x=x, f=f, g=g, aux=aux, _factor=factor, _constraints=constraints)

    def _replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)
