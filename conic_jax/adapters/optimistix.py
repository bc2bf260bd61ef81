"""`ConicTrustRegion`, a solver for `optimistix.minimise`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from conic_jax._api.minimize import init, step
from conic_jax._core.aliases import PyTree, UserCallable
from conic_jax._core.control import cond, while_loop
from conic_jax._core.messages import require
from conic_jax._core.status import Status
from conic_jax._problem.tracing import trace
from conic_jax._run.derivatives.implicit import differentiable
from conic_jax._run.minimiser import passes
from conic_jax._solver.methods import Conic, Method
from conic_jax._solver.state import State
from conic_jax._solver.stop import parts
from conic_jax.subproblem._model import StepKind

if TYPE_CHECKING:
    import optimistix as optx
else:
    optx = require("optimistix", "optimistix")

__all__ = ["ConicTrustRegion"]


class _Carry(NamedTuple):
    """`shown` says that a step has begun at the final point, and so shown it to any wrapper."""

    state: State
    small_steps: Array
    shown: Array


def _bound(fn: UserCallable, args: PyTree) -> UserCallable:
    """Optimistix has traced fn for these very args, so its Python floats must stay untraced."""
    return lambda y: fn(y, args)


def _jac(options: dict[str, object]) -> str | None:
    if unknown := set(options) - {"autodiff_mode"}:
        raise ValueError(f"Unknown options {sorted(unknown)}. The only one is autodiff_mode.")
    mode = options.get("autodiff_mode", "bwd")
    if mode not in ("fwd", "bwd"):
        raise ValueError(f"autodiff_mode must be 'fwd' or 'bwd', not {mode!r}.")
    return "forward" if mode == "fwd" else None


def _audit_found_less_than(state: State, gain: Array) -> Array:
    """Whether the last audit bounds what is left to gain by this."""
    audit = parts(state)[2]
    sound = ~audit.inconsistent & ~audit.walled
    return (audit.predicted_fall <= gain) & sound & (audit.search.fall == 0)


class ConicTrustRegion(optx.AbstractMinimiser):
    """Ends when two steps running change y and f by under `atol + rtol·|value|` in `norm`.

    Steps that the trust region cut short do not count, so a collapsing region is no success. Nor
    is a point from which the audit of `Conic` can still move by more. It also ends where `method`
    would. `options` may hold `autodiff_mode`, "fwd" or "bwd".

    >>> import jax.numpy as jnp
    >>> import optimistix as optx
    >>> from conic_jax.adapters.optimistix import ConicTrustRegion
    >>> solver = ConicTrustRegion(rtol=1e-5, atol=1e-5)
    >>> solution = optx.minimise(lambda y, p: jnp.sum((y - p) ** 2), solver, jnp.zeros(2), 3.0)
    >>> bool(jnp.allclose(solution.value, 3))
    True
    """

    rtol: float
    atol: float
    norm: Callable[[PyTree], Array] = optx.max_norm
    method: str | Method = Conic()

    def init(
        self,
        fn: UserCallable,
        y: PyTree,
        args: PyTree,
        options: dict[str, object],
        f_struct: jax.ShapeDtypeStruct,
        aux_struct: PyTree,
        tags: frozenset[object],
    ) -> _Carry:
        state = init(
            _bound(fn, args),
            y,
            method=self.method,
            maxiter=np.iinfo(np.int32).max,
            jac=_jac(options),
            has_aux=True,
        )
        return _Carry(state, jnp.int32(0), jnp.zeros((), bool))

    def step(
        self,
        fn: UserCallable,
        y: PyTree,
        args: PyTree,
        options: dict[str, object],
        state: _Carry,
        tags: frozenset[object],
    ) -> tuple[PyTree, _Carry, PyTree]:
        old, fun, jac = state.state, _bound(fn, args), _jac(options)

        def small(before: State, after: State) -> Array:
            def relative(u: Array, v: Array) -> Array:
                return jnp.abs(v - u) / (self.atol + self.rtol * jnp.abs(u))

            changes = (
                jax.tree.map(relative, before.params, after.params),
                relative(before.f, after.f),
            )
            return (self.norm(changes[0]) < 1) & (self.norm(changes[1]) < 1)

        new, info = step(fun, old, jac=jac)
        counts = (info.kind == StepKind.NEWTON.value) & info.accepted & small(old, new)
        small_steps = jnp.where(counts, state.small_steps + 1, 0)
        met = ~new.done & (small_steps >= 2)
        if new._stop_state is not None:
            # A whole audit is one step here, so that it does not eat into max_steps.
            asked = cond(met, lambda: passes.with_audit_due(new), lambda: new)
            new = while_loop(passes.auditing, lambda state: step(fun, state, jac=jac)[0], asked)
            allowed = self.atol + self.rtol * jnp.abs(new.f)
            met &= ~new.done & small(asked, new) & _audit_found_less_than(new, allowed)
        new = new._replace(status=jnp.where(met, Status.SUCCESS.value, new.status))
        return new.params, _Carry(new, small_steps % 2, old.done), old.aux

    def terminate(
        self,
        fn: UserCallable,
        y: PyTree,
        args: PyTree,
        options: dict[str, object],
        state: _Carry,
        tags: frozenset[object],
    ) -> tuple[Array, optx.RESULTS]:
        results, status = optx.RESULTS, state.state.status
        failure = results.where(
            status == Status.NONFINITE_START.value, results.nonfinite, results.nonlinear_divergence
        )
        failed = state.shown & (status > Status.SUCCESS.value)
        return state.shown, results.where(failed, failure, results.successful)

    def postprocess(
        self,
        fn: UserCallable,
        y: PyTree,
        aux: PyTree,
        args: PyTree,
        options: dict[str, object],
        state: _Carry,
        tags: frozenset[object],
        result: optx.RESULTS,
    ) -> tuple[PyTree, PyTree, dict[str, Array]]:
        # An adjoint that differentiates the steps would find them constant, so give it the
        # implicit derivative.
        final = state.state
        objective = trace(_bound(fn, args), final.x, final._layout, (), _jac(options), True)
        objective = objective.given((), final._layout)
        x, _, aux = differentiable(objective, None, final._point, final.status)
        stats = {"num_accepted_steps": final.accepted_steps, "status": final.status}
        return final._layout.unflatten(x), aux, stats
