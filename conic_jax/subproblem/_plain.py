"""The public subproblem solvers: they check their input and accept B as a matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from conic_jax._curvature.factored import Factored
from conic_jax._curvature.metric import Definite

from . import _alternating, _dogleg, _model


def _read(g: ArrayLike, B: Any, a: ArrayLike, eps0: float = 0.5) -> tuple[Array, Definite, Array]:
    g = jnp.asarray(g)
    g = g if jnp.issubdtype(g.dtype, jnp.floating) else g.astype(float)
    a = jnp.asarray(a, g.dtype)
    if g.ndim != 1 or a.shape != g.shape:
        raise ValueError(f"g and a must be vectors of one length, not {g.shape} and {a.shape}.")
    if not 0 < eps0 < 1:
        raise ValueError(f"eps0 must lie strictly between 0 and 1, not {eps0}.")
    if not hasattr(B, "solve"):
        B = jnp.asarray(B, g.dtype)
        if B.shape != 2 * g.shape:
            raise ValueError(f"B must have shape {2 * g.shape} to match g, not {B.shape}.")
        B = Factored.from_matrix(B)
    return g, B, a


def dogleg(g: ArrayLike, B: ArrayLike | Definite, delta: ArrayLike) -> Array:
    """Algorithm 1.1: the dogleg step of the quadratic model, which is the case a = 0.

    >>> import jax.numpy as jnp
    >>> from conic_jax import subproblem
    >>> s = subproblem.dogleg(jnp.array([3.0, 4.0]), jnp.eye(2), 1.0)
    >>> [round(v, 3) for v in s.tolist()]
    [-0.6, -0.8]
    """
    return conic_dogleg(g, B, jnp.zeros(jnp.shape(g)), delta)


def conic_dogleg(
    g: ArrayLike, B: ArrayLike | Definite, a: ArrayLike, delta: ArrayLike, eps0: float = 1e-5
) -> Array:
    """DCTR's step: from the conic Cauchy point towards the minimiser −B⁻¹g / (1 − aᵀB⁻¹g).

    Unlike the paper's, it stays defined when a denominator is not positive.

    >>> import jax.numpy as jnp
    >>> from conic_jax import subproblem
    >>> g, a = jnp.array([1.0, 1.0]), jnp.array([-1.0, 0.0])
    >>> [round(v, 3) for v in subproblem.conic_dogleg(g, jnp.eye(2), a, 1.0).tolist()]
    [-0.5, -0.5]
    """
    g, B, a = _read(g, B, a, eps0)
    return _dogleg.conic_dogleg(g, B, a, jnp.asarray(delta, g.dtype), eps0)


def alternating_direction(
    g: ArrayLike, B: ArrayLike | Definite, a: ArrayLike, delta: ArrayLike, eps0: float = 1e-5
) -> Array:
    """Algorithm 2.1: the best point τ*a along a, plus a dogleg step across a.

    If aᵀg = 0 the algorithm sets a = 0 and returns the plain dogleg step.

    >>> import jax.numpy as jnp
    >>> from conic_jax import subproblem
    >>> g, a = jnp.array([1.0, 1.0]), jnp.array([-1.0, 0.0])
    >>> [round(v, 3) for v in subproblem.alternating_direction(g, jnp.eye(2), a, 1.0).tolist()]
    [-0.5, -0.5]
    """
    g, B, a = _read(g, B, a, eps0)
    a = jnp.where(jnp.sum(a * g) == 0, 0, a)
    radius = jnp.asarray(delta, g.dtype)
    return _alternating.alternating_direction(g, B, a, radius, eps0)[0]


def predicted_reduction(g: ArrayLike, B: ArrayLike | Definite, a: ArrayLike, s: ArrayLike) -> Array:
    """−φ(s), the fall in f that the model predicts for the step s.

    >>> import jax.numpy as jnp
    >>> from conic_jax import subproblem
    >>> g = jnp.array([3.0, 4.0])
    >>> float(subproblem.predicted_reduction(g, jnp.eye(2), jnp.zeros(2), -g))
    12.5
    """
    g, B, a = _read(g, B, a)
    return _model.predicted_reduction(g, B, a, jnp.asarray(s, g.dtype))
