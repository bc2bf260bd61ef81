"""Each quasi-Newton curvature against the textbook BFGS formula."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from conic_jax._curvature.dense import Dense
from conic_jax._curvature.factored import Factored
from conic_jax._curvature.limited import Limited
from conic_jax._curvature.metric import Move
from conic_jax._problem.box import StepBounds

from ..support.helpers import random_spd

N, YES = 7, jnp.array(True)
SCALE = np.linspace(0.5, 2, N)


@jax.jit
def update(B, s, y, enabled=YES):
    if isinstance(B, Factored):
        return B.update(s, y, enabled)
    w = jnp.linalg.solve(B.Z.T, s) if isinstance(B, Dense) else s / B.scale
    return B.with_pair(Move(s, w), B.lift(y), enabled)


def pairs(count):
    rng = np.random.default_rng(count)
    steps = rng.normal(size=(count, N))
    return [(s, random_spd(rng, N, 10) @ s) for s in steps]


def bfgs(B, history):
    for s, y in history:
        B = B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (s @ y)
    return B


def learn(B, history):
    for s, y in history:
        B = update(B, s, y)
    return B


def assert_acts_as(curvature, B):
    v = np.random.default_rng(1).normal(size=N)
    products = jax.jit(lambda B: (B @ v, B.along(v), B.solve(v)))(curvature)
    for found, wanted in zip(products, (B @ v, v @ B @ v, np.linalg.solve(B, v)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


BLANKS = {
    "dense": lambda: Dense.diagonal(jnp.full(N, 0.5)),
    "factored": lambda: Factored.identity(jnp.zeros(N), jnp.array(4.0)),
    "limited": lambda: Limited.diagonal(jnp.array(SCALE), 6),
}


@pytest.mark.float64
@pytest.mark.parametrize("kind", ["dense", "factored"])
def test_factors_are_bfgs(kind):
    curvature, B = learn(BLANKS[kind](), pairs(12)), bfgs(4 * np.eye(N), pairs(12))
    assert_acts_as(curvature, B)
    np.testing.assert_allclose(np.asarray(curvature), B, atol=1e-10)


@pytest.mark.float64
@pytest.mark.parametrize("count", [1, 6, 14])
def test_limited_is_the_dense_matrix_of_its_pairs(count):
    curvature = learn(BLANKS["limited"](), pairs(count))
    scaled = [(s / SCALE, y * SCALE) for s, y in pairs(count)[-6:]]
    s, y = scaled[-1]
    B = bfgs(y @ y / (s @ y) * np.eye(N), scaled)
    assert_acts_as(curvature, B)
    inverse = np.outer(SCALE, SCALE) * np.linalg.inv(B)
    np.testing.assert_allclose(curvature.inverse().todense(), inverse, atol=1e-9)
    assert_acts_as(curvature.restarted(jnp.ones(N), YES), np.eye(N))


@pytest.mark.float64
@pytest.mark.parametrize("unit", [1.0, 1e-12], ids=["theta kept", "theta folded"])
def test_limited_keeps_its_pairs_when_the_units_change(unit):
    learnt, factors = learn(Limited.diagonal(jnp.array(unit * SCALE), 6), pairs(9)), SCALE[::-1]
    first = float(learnt.theta) * (unit * SCALE * factors) ** 2
    stretched = learnt.stretched(jnp.array(factors))
    inverse = np.linalg.inv(bfgs(np.diag(1 / first), pairs(9)[-6:]))
    np.testing.assert_allclose(stretched.inverse().todense(), inverse, atol=1e-9)
    assert 1e-3 < stretched.theta <= 1


@pytest.mark.parametrize("kind", ["factored", "limited"])
def test_bad_pairs_are_skipped(kind):
    learnt, v = learn(BLANKS[kind](), pairs(5)), np.ones(N)
    for s, y, enabled in [(v, -v, True), (v, v * np.nan, True), (v, v, False)]:
        np.testing.assert_allclose(
            update(learnt, s, y, jnp.array(enabled)).solve(v), learnt.solve(v)
        )


def test_the_papers_factors_are_mended_when_they_drift_apart():
    learnt = learn(BLANKS["factored"](), pairs(3))
    mended = update(dataclasses.replace(learnt, Z=2 * learnt.Z), *pairs(4)[0])
    np.testing.assert_allclose(mended.J @ mended.Z, np.eye(N), atol=1e-12)


@pytest.mark.float64
def test_parting_variables_keeps_b_on_the_others():
    learnt, held = learn(BLANKS["dense"](), pairs(9)), np.arange(N) % 3 == 0
    B, decoupled = (
        np.asarray(learnt),
        np.asarray(learnt.decoupled(jnp.array(held), jnp.zeros(N))[0]),
    )
    np.testing.assert_allclose(decoupled[np.ix_(~held, ~held)], B[np.ix_(~held, ~held)])
    np.testing.assert_allclose(decoupled[np.ix_(held, ~held)], 0, atol=1e-12)


@pytest.mark.float64
def test_confined_newton_step_minimises_on_the_face_that_it_ends_on():
    learnt, rng = learn(BLANKS["dense"](), pairs(9)), np.random.default_rng(0)
    room = StepBounds(jnp.full(N, -0.3), jnp.full(N, 0.4), jnp.zeros(N, bool))
    confined, B = (
        jax.jit(lambda g: learnt.confine(learnt.newton(-learnt.lift(g)), room)),
        np.asarray(learnt),
    )
    stopped = 0
    for g in rng.normal(size=(30, N)):
        s, w = map(np.asarray, confined(g))
        free = (s > -0.3) & (s < 0.4)
        assert np.all((s >= -0.3) & (s <= 0.4)) and g @ s + s @ B @ s / 2 < 0
        np.testing.assert_allclose((g + B @ s)[free], 0, atol=1e-12)
        np.testing.assert_allclose(w @ learnt.Z, s, atol=1e-12)
        stopped += np.sum(~free)
    assert stopped > 30
