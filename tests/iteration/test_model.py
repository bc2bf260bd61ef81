import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from conic_jax._curvature.dense import Direction

from ..support.helpers import START, model, rosenbrock


def smooth(x, A):
    return jnp.sum(jnp.exp(A @ x)) + jnp.sum(x**2) / 10


def model_gradient(g, B, a, s):
    gamma = 1 - a @ s
    inner = g + B @ s / gamma
    return (inner + a * (s @ inner) / gamma) / gamma


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("curvature", ["dense", "limited"])
def test_updated_model_interpolates_the_other_end_of_the_trial(curvature):
    rng, checked, seen = np.random.default_rng(0), {True: 0, False: 0}, []

    def watched(x, A):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return smooth(x, A)

    evaluate = jax.jit(jax.value_and_grad(smooth))
    for _ in range(60):
        A = rng.normal(size=(5, 3))
        state = cj.init(watched, rng.normal(size=3), A, method=cj.Conic(curvature))
        for _ in range(4):
            old = state
            if curvature == "dense":  # A conjugate pair gives up a little of this for the last one.
                old = old._replace(
                    _model=dataclasses.replace(old._model, last=Direction.none(old.x))
                )
            state, info = jax.block_until_ready(cj.step(watched, old, A))
            other = np.asarray(old.x) if info.accepted else seen[-1]
            scale, a = np.asarray(state.scale), np.asarray(state.a)
            s = (other - np.asarray(state.x)) / scale
            if not a.any() or not 0.501 < 1 - a @ s < 1.999:
                continue
            B = np.asarray(as_matrix(state.B))
            f, g = evaluate(other, A)
            centre_g = scale * np.asarray(state.g)
            assert state.f + model(centre_g, B, a, s) == pytest.approx(float(f), rel=1e-9)
            np.testing.assert_allclose(model_gradient(centre_g, B, a, s), scale * g, rtol=1e-6)
            checked[bool(info.accepted)] += 1
    assert checked[True] > 100 and checked[False] > 3


@jax.jit
def as_matrix(B):
    return jax.vmap(B.__matmul__)(jnp.eye(3))


def test_horizon_of_a_conic_function_is_exact():
    def fun(x):
        return x**2 / (1 - x) ** 2

    state = cj.init(fun, -1.0)
    while not state.accepted_steps:
        state, _ = cj.step(fun, state)
    # The pole at x = 1 lies at the step 1/a.
    assert state.x[0] + state.scale[0] / state.a[0] == pytest.approx(1, rel=0.02)


@pytest.mark.slow
def test_without_horizon_a_stays_zero():
    state = cj.init(rosenbrock, START, method=cj.Conic(horizon=False))
    final, a = jax.lax.scan(lambda s, _: (cj.step(rosenbrock, s)[0], s.a), state, length=100)
    assert final.status == cj.Status.SUCCESS and not np.any(a)
