"""The exact step within bounds: a projected Cauchy point, then steps on the free variables.

This follows the outline of Lin and Moré's TRON. Its loops evaluate only the model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from conic_jax._core.control import while_loop
from conic_jax._core.either import choose
from conic_jax._linalg.vectors import count, divide, dot, norm, unit

from ._dogleg import ray_length
from ._exact import ConicHessian, exact_step
from ._model import HORIZON_MARGIN, Step, StepKind, better, make_step, predicted_reduction

_MAX_HALVINGS = 30
# Each face costs a reduced solve; later ones rarely change the step.
_MAX_FACES = 6


class _BoxProblem(NamedTuple):
    """Minimise φ(s) over ‖s‖ ≤ delta and lower ≤ s ≤ upper."""

    g: Array
    B: ConicHessian
    a: Array
    delta: Array
    lower: Array
    upper: Array

    def project(self, s: Array, kind: StepKind | Array = StepKind.PROJECTED) -> Step:
        s = jnp.clip(s, self.lower, self.upper)
        near_side = 1 - dot(self.a, s) >= HORIZON_MARGIN / 2
        pred = predicted_reduction(self.g, self.B, self.a, s)
        return make_step(s, jnp.where(near_side, pred, -jnp.inf), kind)

    def pressed(self, s: Array, direction: Array) -> Array:
        """The variables that are on a bound at s and that `direction` pushes outward."""
        out = ((s <= self.lower) & (direction < 0)) | ((s >= self.upper) & (direction > 0))
        return out | (self.lower == self.upper)


def _cauchy_point(p: _BoxProblem) -> tuple[Step, Array]:
    """Backtrack along the projected gradient path until the model has fallen enough."""
    down, steepness = unit(jnp.where(p.pressed(jnp.zeros_like(p.g), -p.g), 0, -p.g))
    length = ray_length(-steepness, p.B.along(down), dot(p.a, down), p.delta, HORIZON_MARGIN)

    def too_far(carry: tuple[Step, Array, Array]) -> Array:
        step, _, tries = carry
        return ~(step.pred >= -0.01 * dot(p.g, step.s)) & (tries < _MAX_HALVINGS)

    def halve(carry: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        _, length, tries = carry
        return p.project(length * down), length / 2, tries + 1

    unscored = make_step(jnp.zeros_like(down), jnp.full_like(length, -1), StepKind.PROJECTED)
    step, _, tries = while_loop(too_far, halve, (unscored, length, jnp.int32(0)))
    return step, tries + 1


def box_step(g: Array, B: ConicHessian, a: Array, delta: Array, lower: Array, upper: Array) -> Step:
    """Improve on the Cauchy point face by face, fixing the variables that reach a bound."""
    p = _BoxProblem(g, B, a, delta, lower, upper)
    cauchy, products = _cauchy_point(p)

    def next_face(carry: tuple[Step, Array, Array, Array]) -> tuple[Step, Array, Array, Array]:
        best, held, faces, products = carry
        fixed = jnp.where(held, best.s, 0)
        shift = norm(fixed)
        # Away from s = 0 a face of the conic model is not conic, so the quadratic leads there.
        inner = exact_step(
            jnp.where(held, 0, g + B @ fixed),
            B._replace(free=~held),
            jnp.where(held | (shift > 0), 0, a),
            delta * jnp.sqrt(jnp.maximum(1 - divide(shift, delta) ** 2, 0)),
        )
        target = jnp.where(held, fixed, inner.s)
        move = target - best.s
        wall = jnp.where(move > 0, upper, lower)
        reach = divide(jnp.abs(wall - best.s), jnp.abs(move), jnp.inf)
        fraction = jnp.minimum(jnp.min(reach), 1)
        blocked = fraction < 1
        kind = jnp.where(blocked | (shift > 0), StepKind.PROJECTED.value, inner.kind)
        projected = p.project(target, kind)
        truncated = p.project(jnp.where(reach <= fraction, wall, best.s + fraction * move))
        rival = better(projected, truncated)
        best = choose(rival.pred >= best.pred, rival, best)
        newly_held = p.pressed(best.s, move) & ~held
        faces = jnp.where(blocked & (count(newly_held) > 0), faces + 1, _MAX_FACES)
        return best, held | newly_held, faces, products + inner.products + 3 * B.hessian.cost

    start = (cauchy, p.pressed(cauchy.s, -g), jnp.zeros_like(products), products * B.hessian.cost)
    best, _, _, products = while_loop(lambda carry: carry[2] < _MAX_FACES, next_face, start)
    return best._replace(products=products)
