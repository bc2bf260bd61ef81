"""What a solve returns."""

import dataclasses
from typing import Any, Generic, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._curvature.inverse import InverseHessian
from .._curvature.kinds import Definite
from .._iteration.methods import Chosen, Conic
from .._iteration.models.kinds import Counts
from .._iteration.state import State
from .._iteration.status import Cause, Status
from .._iteration.stop_state import AuditState
from .._numerics.aliases import PyTree, X
from .._numerics.host import on_host
from .._numerics.packing import Packed
from .._numerics.trees import constant
from .._problem.box import Box
from .._problem.parameters import Layout
from .history import History


class Output(Protocol):
    """What a solve hands to its caller: a `Result`, or what a postprocessor makes of one."""

    @property
    def status(self) -> Array: ...


class _ModelSummary(NamedTuple):
    """What is left of the model in a lean result, and whether that was the quick one."""

    counts: Counts
    quick: Array


class _AuditSummary(NamedTuple):
    """What is left of the audit."""

    cause: Array


def message(status: Array, audit: AuditState | None) -> str | np.ndarray:
    """The status in words, and for a stall its likely cause."""
    texts = [Status(code).message for code in range(-1, len(Status) - 1)]
    index = np.asarray(status) + 1
    if audit is not None:
        stalled = index == Status.STALLED + 1
        index = np.where(stalled, len(texts) + np.asarray(audit.cause), index)
    return np.array(texts + [cause.message for cause in Cause], object)[index]


def _sides(result: "Result") -> Array:
    state = result._whole(result._rest.unpack())
    return cast(Box, state._box).side(state.x, state.g)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Generic[X]):
    """The outcome of a solve, as a pytree. From a batch, every array has a leading axis.

    `x`, `fun`, `jac` and `aux` belong to one point, the best accepted, also after a failure.
    `x`, `fun`, `aux` and `multipliers` are differentiable. All else is constant to autodiff.

    Attributes:
        fun: The value at `x`.
        aux: The objective's second output at `x` if `has_aux`, else None.
        status: An integer that compares with `Status`.
        nit: The number of trials, accepted or not.
        history: A `History` if one was asked for, else None.
        multipliers: With constraints, one for each of their values, in order. Each is the slope of
            `fun` in the limit that holds: positive at a lower one, negative at an upper, else zero.
        violation: With constraints, the most by which a value lies outside its limits.

    >>> import conic_jax as cj
    >>> result = cj.minimize(lambda x: (x - 3) ** 2 + 1, 1.0)
    >>> round(float(result.x), 4), float(result.fun), bool(result.success), result.message
    (3.0, 1.0, True, 'Converged.')
    """

    _x: list[Array]
    fun: Array
    _jac: list[Array]
    aux: PyTree
    status: Array
    nit: Array
    history: History | None
    multipliers: Array | None
    violation: Array | None
    _layout: Layout
    _rest: Packed[State]  # The state, with None for what the fields above hold.

    @classmethod
    def of(cls, state: State, history: History | None) -> "Result":
        layout = state._layout
        x, jac = layout.split(state.x), [jnp.conj(leaf) for leaf in layout.split(state.g)]
        multipliers = violation = None
        if (at := state._constraints) is not None:
            multipliers, violation = at.multipliers, jnp.max(jnp.abs(at.rows.excess()))
        fields = state.aux, state.status, state.nit, history, multipliers, violation, layout
        shown = ("f", "aux", "status", "nit", *(("x", "g") if layout.is_flat else ()))
        return cls(x, state.f, jac, *fields, Packed.of(state._replace(**dict.fromkeys(shown))))

    def _whole(self, rest: State) -> State:
        """The state, from `_rest` in any of its unpacked forms."""
        shown = {"f": self.fun, "aux": self.aux, "status": self.status, "nit": self.nit}
        if self._layout.is_flat:
            shown |= {"x": self._x[0], "g": self._jac[0]}
        return rest._replace(**constant(shown))

    @classmethod
    def lean(cls, state: Any, history: History | None, quick: bool) -> "Result":
        """Without what only the loop needs. That is most of a result, and differs by stage."""
        zero = jnp.zeros_like(state.nit)
        model = _ModelSummary(
            state._model.counts or Counts(zero, zero), jnp.full_like(zero, quick, bool)
        )
        audit = _AuditSummary(zero if state._audit_state is None else state._audit_state.cause)
        dropped = dict.fromkeys(("_factor", "_stop_state", "_method", "_gtol", "_last_step"))
        return cls.of(state._replace(_model=model, _audit_state=audit, **dropped), history)

    @property
    def _quick(self) -> np.ndarray:
        """For a lean result, whether the quick stage finished it."""
        return np.asarray(cast(_ModelSummary, self._rest.on_host()._model).quick)

    def _count(self, name: str) -> Array:
        def read(rest: Packed[State], nit: Array) -> Array:
            return getattr(rest.unpack()._replace(nit=nit), name)

        return on_host(read, self._rest, self.nit)

    @property
    def state(self) -> State[X]:
        """The final `State`. Pass it as `x0` to go on."""
        return self._whole(self._rest.opened())

    @property
    def x(self) -> X:
        """The solution, in the structure and dtypes of `x0`."""
        return self._layout.assemble(self._x)

    @property
    def jac(self) -> X:
        """The gradient at `x`, as `jax.grad` gives it. Leaves that were not optimised are None."""
        return self._layout.assemble(self._jac, others=False)

    @property
    def success(self) -> Array:
        """Whether the status is `Status.SUCCESS`."""
        return on_host(lambda status: status == Status.SUCCESS.value, self.status)

    @property
    def message(self) -> str | np.ndarray:
        """The status in words, with what to try: a string, or for a batch an array of them."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message is text, so read it outside jit and vmap. Inside, use status.")
        return message(self.status, self._rest.on_host()._audit_state)

    @property
    def accepted_steps(self) -> Array:
        """The number of accepted steps."""
        return self._count("accepted_steps")

    @property
    def nfev(self) -> Array:
        """The number of evaluations of the value."""
        return self._count("nfev")

    @property
    def njev(self) -> Array:
        """The number of evaluations of the gradient, which is taken with every value."""
        return self.nfev

    @property
    def nhev(self) -> Array:
        """The number of full Hessians that exact curvature evaluated."""
        return self._count("nhev")

    @property
    def nhvp(self) -> Array:
        """The number of Hessian-vector products that exact curvature evaluated."""
        return self._count("nhvp")

    @property
    def hess_inv(self) -> Array | InverseHessian:
        """The solver's estimate of the inverse Hessian, over the flat vector `state.x`.

        It is a matrix if dense curvature was asked for, for a full Hessian, and by default up to
        n = 500. Otherwise it is an operator with `@`, `matvec`, `todense` and `shape`. It is too
        rough for error bars: use `uncertainty`.
        """
        state = self.state
        if not isinstance(state._method, Chosen):
            return state.B.inverse()
        # Its type follows n alone, so a caller's code does not depend on what the objective costs.
        operator = InverseHessian(cast(Definite, state.B), state.scale)
        return operator if self.curvature == "dense" else operator.todense()

    @property
    def curvature(self) -> str:
        """The curvature that was used: `"dense"`, `"limited"` or `"exact"`."""
        method = self._rest.outline()._method
        if isinstance(method, Conic) and method.curvature == "exact":
            return "exact"
        return "dense" if method._has_matrix(self._layout.size) else "limited"

    @property
    def active(self) -> X | None:
        """Like `x`: −1 on a lower bound, +1 on an upper bound, else 0. None without bounds."""
        if self._rest.outline()._box is None:
            return None
        sides = on_host(_sides, dataclasses.replace(self, aux=None, history=None))
        return self._layout.assemble(self._layout.split(sides, cast=False), others=False)

    def __repr__(self) -> str:
        status = self.status
        concrete = isinstance(status, Array | np.ndarray | np.generic)
        if not concrete or isinstance(status, jax.core.Tracer):
            return f"Result(fun={self.fun}, status={status})"
        if not getattr(status, "is_fully_addressable", True):
            return f"Result of {status.size} solves, sharded over several processes"
        return self._describe_one() if status.ndim == 0 else self._describe_batch()

    def _describe_one(self) -> str:
        status = Status(int(self.status))
        with np.printoptions(threshold=10, edgeitems=3):
            shown = jax.tree.map(lambda v: _Shown(np.asarray(v)), self._x)
            x = str(self._layout.assemble(shown, others=False))
        state = self._whole(self._rest.on_host())
        g_norm = np.hypot.reduce(np.asarray(state._projected_g, float), initial=0.0)
        return (
            f"Result: {status.name}. {self.message}\n"
            f"  x      {x if len(x) <= 400 else x[:400] + ' ...'}\n"
            f"  fun    {float(self.fun):.10g}\n"
            f"  |jac|  {g_norm:.3g}\n"
            + (f"  violation {float(self.violation):.3g}\n" if self.violation is not None else "")
            + f"  steps  {int(self.nit)} ({int(state.accepted_steps)} accepted), "
            f"{int(state.nfev)} evaluations"
        )

    def _describe_batch(self) -> str:
        status, nit = np.asarray(self.status), np.asarray(self.nit)
        lines = [f"Result of {status.size} solves"]
        for code, members in zip(*np.unique(status, return_counts=True), strict=True):
            lines.append(f"  {Status(code).name:<20}{members:>8}  ({members / status.size:.1%})")
        if status.size:
            least, median, most, worst = np.percentile(nit, [0, 50, 99, 100], method="lower")
            lines.append(f"  steps: min {least}, median {median}, 99% {most}, max {worst}")
        return "\n".join(lines)


class _Shown:
    """Prints an array inside a container without its dtype."""

    def __init__(self, array: np.ndarray) -> None:
        self.text = str(array)

    def __repr__(self) -> str:
        return self.text
