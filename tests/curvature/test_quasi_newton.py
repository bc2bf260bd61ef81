"""Dense and limited curvature against the textbook BFGS formula."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from conic_jax._curvature.dense import Dense
from conic_jax._curvature.limited import Limited

from ..helpers import random_spd

N, YES = 7, jnp.array(True)
update = jax.jit(lambda B, s, y, enabled=YES: B.update(s, y, enabled))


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
    np.testing.assert_allclose(curvature @ v, B @ v, rtol=1e-9)
    np.testing.assert_allclose(curvature.along(v), v @ B @ v, rtol=1e-9)
    np.testing.assert_allclose(curvature.solve(v), np.linalg.solve(B, v), rtol=1e-9)
    free = np.arange(N) % 3 > 0
    face, inner = curvature.restrict(jnp.array(free)), B[np.ix_(free, free)]
    np.testing.assert_allclose((face @ (v * free))[free], inner @ v[free], rtol=1e-9)
    np.testing.assert_allclose(
        face.solve(v * free)[free], np.linalg.solve(inner, v[free]), rtol=1e-8
    )


def test_dense_is_bfgs():
    curvature = learn(Dense.identity(jnp.zeros(N), jnp.array(2.0), False), pairs(12))
    assert_acts_as(curvature, bfgs(2 * np.eye(N), pairs(12)))
    np.testing.assert_allclose(np.asarray(curvature), bfgs(2 * np.eye(N), pairs(12)), atol=1e-10)


@pytest.mark.parametrize("count", [1, 4, 11])
def test_limited_is_the_dense_matrix_of_its_pairs(count):
    curvature = learn(Limited.identity(jnp.zeros(N), jnp.array(2.0), 4), pairs(count))
    s, y = pairs(count)[-1]
    B = bfgs(y @ y / (s @ y) * np.eye(N), pairs(count)[-4:])
    assert_acts_as(curvature, B)
    np.testing.assert_allclose(
        curvature.inverse(jnp.ones(N)).todense(), np.linalg.inv(B), atol=1e-9
    )


@pytest.mark.parametrize("kind", ["dense", "limited"])
def test_bad_pairs_are_skipped_and_a_reset_forgets(kind):
    x, one = jnp.zeros(N), jnp.array(1.0)
    blank = Dense.identity(x, one, True) if kind == "dense" else Limited.identity(x, one, 6)
    learnt, v = learn(blank, pairs(5)), np.ones(N)
    for s, y, enabled in [(v, -v, True), (v, v * np.nan, True), (v, v, False)]:
        np.testing.assert_allclose(update(learnt, s, y, jnp.array(enabled)) @ v, learnt @ v)
    assert_acts_as(learnt.reset(jnp.array(3.0), YES), 3 * np.eye(N))


def test_factors_that_have_drifted_apart_are_mended():
    learnt = learn(Dense.identity(jnp.zeros(N), jnp.array(1.0), False), pairs(3))
    mended = update(dataclasses.replace(learnt, Z=2 * learnt.Z), *pairs(4)[0])
    np.testing.assert_allclose(mended.J @ mended.Z, np.eye(N), atol=1e-12)
