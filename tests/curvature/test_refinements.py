"""The conjugate pair and the lean towards SR1, against the equations that define them."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from conic_jax._curvature.dense import Dense, Pair
from conic_jax._curvature.metric import Move

from ..support.helpers import random_spd

N, ONE, YES = 6, np.float64(1), np.True_


def pair_of(B, s, y):
    return Pair(Move(s, np.linalg.solve(B.Z.T, s)), B.lift(y), jnp.array(s @ y))


def two_updates(first, second, stored=True):
    """B after a step on each of two quadratics, the steps, and whether the pair was left alone."""
    s, t = np.random.default_rng(0).normal(size=(2, N))
    B = Dense.diagonal(jnp.ones(N))
    pair = pair_of(B, s, first @ s)
    B, last = B.updated(pair, ONE, YES)[0], pair.direction
    pair = pair_of(B, t, second @ t)
    conjugate = B.conjugated(pair, last if stored else last._replace(s=None), YES)
    return np.asarray(B.updated(conjugate, ONE, YES)[0]), s, t, conjugate.sz == pair.sz


@pytest.mark.float64
@pytest.mark.parametrize("lean", [False, True])
def test_the_direction_is_a_move_of_the_updated_factor(lean):
    rng = np.random.default_rng(4)
    B, s = Dense(jnp.array(np.eye(N) + 0.1 * rng.normal(size=(N, N)))), rng.normal(size=N)
    pair = pair_of(B, s, random_spd(rng, N, 100) @ s)
    new = B.updated(pair, jnp.array(1.2), YES, lean=lean)[0]
    assert_allclose(new.newton(pair.direction.w).s, pair.direction.s, atol=1e-12)


@pytest.mark.float64
@pytest.mark.parametrize("stored", [True, False])
def test_on_a_quadratic_both_secant_equations_hold(stored):
    H = random_spd(np.random.default_rng(1), N, 100)
    B, s, t, _ = two_updates(H, H, stored)
    assert_allclose(B @ np.c_[s, t], H @ np.c_[s, t], atol=1e-10)


@pytest.mark.float64
def test_pairs_of_different_quadratics_are_left_alone():
    H = random_spd(np.random.default_rng(1), N, 100)
    B, _, t, alone = two_updates(H, -H + 2 * np.linalg.norm(H) * np.eye(N))
    assert alone
    assert_allclose(B @ t, -H @ t + 2 * np.linalg.norm(H) * t)


@pytest.mark.float64
@pytest.mark.parametrize("keep", [1.0, 1.2])
def test_the_lean_is_sr1_where_the_curvature_rises(keep):
    rng = np.random.default_rng(2)
    B, s, v = Dense(jnp.array(np.eye(N) + 0.1 * rng.normal(size=(N, N)))), *rng.normal(size=(2, N))
    y, scaled = 2 * np.asarray(B) @ s + 0.3 * rng.normal(size=N), np.asarray(B) / keep**2
    new, relifted = B.updated(pair_of(B, s, y), jnp.array(keep), YES, lean=True)
    miss = y - scaled @ s
    assert_allclose(np.asarray(new), scaled + np.outer(miss, miss) / (miss @ s), atol=1e-12)
    assert_allclose(relifted(B.lift(v)), new.lift(v), atol=1e-12)


@pytest.mark.parametrize("rise", [0.5, 1 - 1e-12, 1, 1 + 1e-12])
def test_the_lean_is_bfgs_unless_the_curvature_clearly_rises(rise):
    B, (s, noise) = Dense.diagonal(jnp.ones(N)), np.random.default_rng(3).normal(size=(2, N))
    pair = pair_of(B, s, rise * s + 0.1 * (noise - noise @ s / (s @ s) * s))
    assert_allclose(*(B.updated(pair, ONE, YES, lean=lean)[0].Z for lean in (True, False)))
