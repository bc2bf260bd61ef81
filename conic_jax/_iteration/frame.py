"""The units in which the default method measures its variables, at the start and at a restart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import count, divide, dot, norm


class Frame(NamedTuple):
    """The variables x / scale, the radius in them, and the guess B = stiffness·I."""

    scale: Array
    delta: Array
    stiffness: Array


def first_frame(x: Array, g: Array) -> Frame:
    """Guess the units from the start.

    A variable in large units is large and has a small derivative. Either sign alone misleads, so
    a variable is rescaled only as far as both agree, and not at all within a factor e.
    """
    known = (x != 0) & (g != 0)

    def centred_log(v: Array) -> Array:
        logs = jnp.log(jnp.where(known, jnp.abs(v), 1))
        return jnp.where(
            known, logs - jnp.sum(logs) / jnp.maximum(count(known), 1).astype(v.dtype), 0
        )

    by_size, by_slope = centred_log(x), -centred_log(g)
    agreed = jnp.maximum(jnp.minimum(jnp.abs(by_size), jnp.abs(by_slope)) - 1, 0)
    scale = jnp.exp(jnp.where(by_size * by_slope > 0, jnp.sign(by_size) * agreed, 0))
    size = norm(x / scale)
    length = jnp.where(size > 0, size, x.size**0.5)
    stiffness = norm(scale * g) / length
    # The margin keeps the first step, of this very length, inside the region.
    return Frame(scale, 1.01 * length, jnp.where(stiffness > 0, stiffness, 1))


def measured_frame(
    old_scale: Array, g: Array, p: Array, y: Array, eps: float, stuck: Array
) -> Frame:
    """Units in which the curvature is about 1, from the change y in g over a small move p."""
    by_secant = divide(jnp.sqrt(jnp.abs(p)), jnp.sqrt(jnp.abs(y) + eps * jnp.abs(g)))
    # A variable that has barely left zero got too short a move, so its y was made by the others.
    # Then take the unit at which its share of the change in f would match theirs. For a variable
    # that really does not matter that unit is astronomical, so try it only when all else is stuck.
    typical_work = jnp.sqrt(jnp.mean(jnp.abs(y * p)))
    by_work = divide(typical_work, jnp.abs(y) + eps**0.25 * jnp.abs(g))
    scale = jnp.where(stuck & (jnp.abs(g) > jnp.abs(y)), jnp.maximum(by_secant, by_work), by_secant)
    measured = jnp.isfinite(scale) & (scale > 0)
    # A variable that showed nothing keeps its old unit, relative to the others.
    drift = jnp.log(jnp.where(measured, scale, old_scale)) - jnp.log(old_scale)
    mean_drift = dot(drift, jnp.ones_like(drift)) / jnp.maximum(count(measured), 1).astype(g.dtype)
    scale = jnp.where(measured, scale, old_scale * jnp.exp(mean_drift))
    move, newton = norm(p / scale), norm(scale * g)
    surveyed = count(measured) > 0
    delta = jnp.where(surveyed, jnp.maximum(move, 1.01 * newton), move)
    return Frame(scale, delta, jnp.where(surveyed, 1, divide(newton, move, 1.0)))
