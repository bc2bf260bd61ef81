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
    TOO_FEW_POINTS = 9
    INFEASIBLE = 10

    @property
    def message(self) -> str:
        """What happened, and for a failure what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The solve has not ended: take more steps.",
    Status.SUCCESS: "Converged.",
    Status.MAX_ITERATIONS: (
        "maxiter steps were used up. Raise maxiter, or go on from where it ended."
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
        "x0, or the value or gradient there, is NaN or infinite. Check the data and x0. If the "
        "numbers are too large or small for float32, change their units or use float64."
    ),
    Status.UNBOUNDED: (
        "fun kept falling with no end in sight, so it seems to have no minimum. Check its sign, or "
        "add bounds or a penalty."
    ),
    Status.INVALID_BOUNDS: "Bounds or limits hold a NaN or leave no room. Make lower <= upper.",
    Status.INVALID_OPTION: "gtol or maxiter is negative or NaN. Make both zero or more.",
    Status.STOPPED_BY_CALLBACK: "The callback ended the solve. You can go on from there.",
    Status.TOO_FEW_POINTS: "There are fewer points than parameters. Fix some by equal bounds.",
    Status.INFEASIBLE: (
        "No point near x meets the constraints, and x violates them least. Check that they agree "
        "with each other and with the bounds. If they do, try another start."
    ),
}


class Cause(enum.IntEnum):
    """The likely cause of a stall, as the audit saw it. A later one is the more specific."""

    VALLEY = 0
    EDGE = 1
    JAC = 2
    KINK = 3
    UNDERFLOW = 4
    RUNAWAY = 5
    PLATEAU = 6
    TIE = 7

    @property
    def message(self) -> str:
        return f"Steps stopped helping short of a minimum. {_CAUSES[self]}"


_CAUSES = {
    Cause.VALLEY: (
        "x seems to lie in a valley too narrow for the precision of fun. Use float64, centre and "
        "scale the data, or remove a redundant parameter."
    ),
    Cause.EDGE: "fun seems to be NaN or infinite just downhill of x. Give bounds for its domain.",
    Cause.JAC: (
        "fun does not change as its gradient says, so jac, jac_sparsity, or a custom derivative "
        "or stop_gradient in fun, is likely wrong."
    ),
    Cause.KINK: "The gradient jumps at x, so fun likely has a kink there. Make it smooth.",
    Cause.UNDERFLOW: (
        "The residuals are too small to be squared. Divide them by their errors, or use float64 in "
        "place of float32."
    ),
    Cause.RUNAWAY: (
        "The cost levels off while parameters grow without limit, so there seems to be no best "
        "fit this way. Give bounds or a nearer start, or use a model with fewer parameters."
    ),
    Cause.PLATEAU: (
        "No parameter changes the function here, so x lies on a plateau. Give a nearer start."
    ),
    Cause.TIE: (
        "A tie has put its parameter outside that parameter's bounds. Bound those that it follows."
    ),
}


def first_code(default: enum.IntEnum, *cases: tuple[Array | bool, enum.IntEnum | Array]) -> Array:
    """The code of the first case whose condition holds."""
    code = jnp.int32(default.value)
    for condition, value in reversed(cases):
        code = jnp.where(condition, value.value if isinstance(value, enum.IntEnum) else value, code)
    return code


def first_status(*cases: tuple[Array | bool, Status | Array]) -> Array:
    """The status of the first case whose condition holds, else `RUNNING`."""
    return first_code(Status.RUNNING, *cases)
