"""How a solve ended, and what to try next."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a solve stopped. Only `SUCCESS` counts as success.

    >>> import conic_jax as cj
    >>> result = cj.minimize(lambda x: (x - 3) ** 4, 0.0, maxiter=2)
    >>> bool(result.status == cj.Status.MAX_ITERATIONS)
    True
    >>> cj.Status(int(result.status)).name
    'MAX_ITERATIONS'
    """

    RUNNING = -1
    SUCCESS = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    GTOL_UNREACHABLE = 3
    NONFINITE_START = 4
    UNBOUNDED = 5
    INVALID_BOUNDS = 6
    INVALID_OPTION = 7
    STOPPED_BY_CALLBACK = 8

    @property
    def message(self) -> str:
        """What happened, and for a failure what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The solve has not ended: take more steps.",
    Status.SUCCESS: "Converged.",
    Status.MAX_ITERATIONS: (
        "maxiter steps were used up. Raise maxiter, or pass result.state as x0 to go on."
    ),
    Status.STALLED: (
        "Steps stopped helping where the gradient is not zero. Check that fun is smooth and "
        "deterministic and that jac is right. Give bounds if fun has a domain. If the problem is "
        "badly conditioned, use float64."
    ),
    Status.GTOL_UNREACHABLE: (
        "Rounding keeps the gradient above gtol. Raise gtol, leave it as None, or use float64."
    ),
    Status.NONFINITE_START: (
        "x0, or the value or gradient there, is NaN or infinite. Check the data and x0."
    ),
    Status.UNBOUNDED: (
        "fun kept falling as x ran away, so it seems to have no minimum. Check its sign, or add "
        "bounds or a penalty."
    ),
    Status.INVALID_BOUNDS: "The bounds hold a NaN or leave no room. Make lower <= upper.",
    Status.INVALID_OPTION: "gtol or maxiter is negative or NaN. Make both zero or more.",
    Status.STOPPED_BY_CALLBACK: "The callback ended the solve. Pass result.state as x0 to go on.",
}


def first_status(*cases: tuple[Array | bool, Status | Array]) -> Array:
    """The status of the first case whose condition holds, else `RUNNING`."""
    status = jnp.int32(Status.RUNNING.value)
    for condition, value in reversed(cases):
        status = jnp.where(condition, value.value if isinstance(value, Status) else value, status)
    return status


class StepKind(enum.IntEnum):
    """Which rule gave a trial step, as recorded in `StepInfo.kind` and `History.kind`.

    >>> import conic_jax as cj
    >>> result = cj.minimize(lambda x: (x - 3) ** 2, 1.0, history=True)
    >>> cj.StepKind(int(result.history.kind[1])).name
    'NEWTON'
    """

    NONE = 0
    NEWTON = 1
    DOGLEG = 2
    CONIC_DOGLEG = 3
    ALTERNATING_P1 = 4
    ALTERNATING_P2 = 5
    ALTERNATING_P3 = 6
    RAY = 7
    EXACT = 8
    PROJECTED = 9
    PROBE = 10
