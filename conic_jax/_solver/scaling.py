"""The units in which the default method measures its variables."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from conic_jax._linalg.vectors import dot, norm

# The most by which one step changes a unit against the others.
_LEARNING_RATE = 0.2
# When this fraction of Σ|wᵢzᵢ| cancels in wᵀz, a variable's own zᵢ/wᵢ says little about its
# curvature.
_COUPLED = 0.05


class Scaling(NamedTuple):
    """The guess B = I in the variables x / scale, and the radius in them."""

    scale: Array
    radius: Array


def initial_scaling(x: Array, g: Array, units: Array | None = None) -> Scaling:
    """A multiple of `units`, such that the first step is as long as x."""
    size, steepness = (norm(x), norm(g)) if units is None else (norm(x / units), norm(units * g))
    root = jnp.sqrt(jnp.where(size > 0, size, x.size**0.5))
    steep_root = jnp.where(steepness > 0, jnp.sqrt(steepness), 1)
    units = jnp.ones_like(x) if units is None else units
    # The margin keeps the first step inside the region.
    return Scaling(units * (root / steep_root), 1.01 * root * steep_root)


def guessed_scaling(x: Array, g: Array) -> Scaling:
    """The first scaling of a curvature that cannot learn the units as dense BFGS does.

    A variable in large units is large and has a small derivative. Either sign alone misleads, and
    among many variables a few show both by chance. So the two must agree over the whole start. A
    variable is then rescaled as far as both go, and not at all within a factor e.
    """
    known = (x != 0) & (g != 0)

    def centred_log(v: Array) -> Array:
        logs = jnp.where(known, jnp.log(jnp.abs(v)), 0)
        return jnp.where(known, logs - jnp.sum(logs) / jnp.sum(known.astype(x.dtype)), 0)

    by_size, by_slope = centred_log(x), -centred_log(g)
    agree = dot(by_size, by_slope) > 0.7 * jnp.sqrt(dot(by_size, by_size) * dot(by_slope, by_slope))
    up, down = jnp.minimum(by_size, by_slope) - 1, jnp.maximum(by_size, by_slope) + 1
    return initial_scaling(
        x, g, jnp.exp(jnp.where(agree, jnp.maximum(up, 0) + jnp.minimum(down, 0), 0))
    )


def diagonal_update(w: Array, z: Array, sz: Array) -> Array:
    """Factors on the units that bring a secant pair, given in those units, nearer to B = θI.

    A variable with a larger fraction of w² than of z² is flatter than its unit says. Where
    variables are coupled its unit grows by half the difference, which to first order is the
    diagonal update of Gilbert and Lemaréchal (1989). That takes about n steps to reach them all, so
    where f looks separable a share counts in full from 1/n on.
    """
    coupling = jnp.clip((1 - sz / jnp.sum(jnp.abs(w * z))) / _COUPLED, 0, 1)
    least = (2 * _LEARNING_RATE * w.size) ** coupling / w.size
    of_w, of_z = (jnp.square(v * lax.rsqrt(dot(v, v))) for v in (w, z))
    change = (of_w - of_z) / (of_w + of_z + least)
    return 1 + _LEARNING_RATE * jnp.where(jnp.isfinite(change), change, 0)
