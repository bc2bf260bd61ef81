"""What a solve returns."""

import dataclasses
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._core.aliases import PyTree, X
from conic_jax._core.libraries import through_numpy
from conic_jax._core.packing import Packed
from conic_jax._core.status import Status
from conic_jax._core.trees import constant, is_concrete
from conic_jax._curvature.inverse import InverseHessian
from conic_jax._inputs.layout import Layout
from conic_jax._inputs.precision import keeps_its_precision
from conic_jax._run.describing import describe, describe_one, message
from conic_jax._run.history import History
from conic_jax._solver.methods import Chosen, has_exact_curvature
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts


def _sides(result: "Result") -> Array:
    state = result._whole(result._rest.unpack())
    assert state._box is not None
    return state._box.side(state.x, state.g)


@keeps_its_precision(lambda result: result.fun)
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
        shown = ("f", "aux", "status", "nit", *(("x", "g") if layout.is_flat else ()))
        return cls(
            _x=x,
            fun=state.f,
            _jac=jac,
            aux=state.aux,
            status=state.status,
            nit=state.nit,
            history=history,
            multipliers=multipliers,
            violation=violation,
            _layout=layout,
            _rest=Packed.of(state._replace(**dict.fromkeys(shown))),
        )

    def _whole(self, rest: State) -> State:
        """The state, from `_rest` in any of its unpacked forms."""
        shown = {"f": self.fun, "aux": self.aux, "status": self.status, "nit": self.nit}
        if self._layout.is_flat:
            shown |= {"x": self._x[0], "g": self._jac[0]}
        return rest._replace(**constant(shown))

    def _count(self, name: str) -> Array:
        def read(rest: Packed[State], nit: Array) -> Array:
            return getattr(rest.unpack()._replace(nit=nit), name)

        return through_numpy(read, self._rest, self.nit)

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
        return through_numpy(lambda status: status == Status.SUCCESS.value, self.status)

    @property
    def message(self) -> str | np.ndarray:
        """The status in words, with what to try: a string, or for a batch an array of them."""
        audit = self._rest.on_host()._audit_state if is_concrete(self.status) else None
        return message(self.status, audit and audit.cause)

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
        operator = InverseHessian(parts(state)[0].metric, state.scale)
        return operator if self.curvature == "dense" else operator.todense()

    @property
    def curvature(self) -> str:
        """The curvature that was used: `"dense"`, `"limited"` or `"exact"`."""
        method = self._rest.outline()._method
        if has_exact_curvature(method):
            return "exact"
        return "dense" if method._has_matrix(self._layout.size) else "limited"

    @property
    def active(self) -> X | None:
        """Like `x`: −1 on a lower bound, +1 on an upper bound, else 0. None without bounds."""
        if self._rest.outline()._box is None:
            return None
        sides = through_numpy(_sides, dataclasses.replace(self, aux=None, history=None))
        return self._layout.assemble(self._layout.split(sides, cast=False), others=False)

    def __repr__(self) -> str:
        return describe(self, self._describe_one)

    def _describe_one(self) -> str:
        state = self._whole(self._rest.on_host())
        counts = self.nit, state.accepted_steps, state.nfev
        values = {"fun": self.fun, "|jac|": state._projected_g}
        return describe_one(self, self._layout, self._x, values, counts)
