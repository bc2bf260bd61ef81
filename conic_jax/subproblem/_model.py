"""The conic model φ(s) = gᵀs/(1 − aᵀs) + sᵀBs/(2(1 − aᵀs)²), and a step on it."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.either import choose
from conic_jax._curvature.metric import Quadratic
from conic_jax._linalg.vectors import dot

# The default keeps 1 − aᵀs above this: near its horizon the model says nothing about f.
HORIZON_MARGIN = 0.1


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


class Step(NamedTuple):
    """A solution of the subproblem. `products` counts the Hessian-vector products it took."""

    s: Array
    pred: Array
    kind: Array
    products: Array


def make_step(s: Array, pred: Array, kind: StepKind | Array, products: Array | int = 0) -> Step:
    code = kind.value if isinstance(kind, StepKind) else kind
    return Step(s, pred, jnp.asarray(code, jnp.int32), jnp.asarray(products, jnp.int32))


def better(best: Step, rival: Step) -> Step:
    """The step with the lower model value. A rival with a NaN loses."""
    return choose(rival.pred > best.pred, rival, best)


def predicted_reduction(g: Array, B: Quadratic, a: Array, s: Array) -> Array:
    """pred = −φ(s)."""
    w = s / (1 - dot(a, s))
    return -dot(w, g) - B.along(w) / 2
