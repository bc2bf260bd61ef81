"""The choice of the curvature by cost and by memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import conic_jax as cj
from conic_jax._calls import minimising
from conic_jax._trace.program import traced_program

N = 520
A = np.random.default_rng(0).normal(size=(N, N)) / N


def cheap(x):
    return jnp.sum((x - 1) ** 2)


def costly(x):
    return cheap(x) + jnp.sum((A @ x) ** 2)


def looping(x):
    return cheap(lax.fori_loop(0, 100, lambda _, v: v + 1e-3 * jnp.sin(v), x))


@pytest.mark.parametrize(
    ("fun", "n", "method", "used"),
    [
        (cheap, 3, "conic", "dense"),
        (cheap, 500, "conic", "dense"),
        (cheap, N, "conic", "limited"),
        (costly, N, "conic", "dense"),
        (looping, N, "conic", "dense"),
        (looping, 5000, "conic", "limited"),
        (costly, N, cj.Conic("limited"), "limited"),
        (cheap, N, cj.Conic("dense"), "dense"),
        (cheap, 3, cj.Conic("exact"), "exact"),
        (cheap, 3, "adctr", "dense"),
    ],
)
def test_the_result_says_what_was_chosen(fun, n, method, used):
    assert jax.eval_shape(lambda: cj.minimize(fun, jnp.zeros(n), method=method)).curvature == used


@pytest.mark.slow
def test_a_chosen_matrix_solves_resumes_and_keeps_its_operator():
    first = cj.minimize(costly, np.zeros(N), maxiter=2, gtol=1e-8)
    result = cj.minimize(costly, first.state, gtol=1e-8)
    assert result.success and result.curvature == "dense"
    assert_allclose(result.x, np.linalg.solve(np.eye(N) + A.T @ A, np.ones(N)), atol=1e-8)
    assert_allclose(result.hess_inv.todense() @ A[0], result.hess_inv.matvec(A[0]), atol=1e-12)
    assert_allclose(result.hess_inv @ A[0], A[0] / 2, atol=1e-4)
    with pytest.raises(ValueError, match=r"method=Conic\(curvature='auto'"):
        cj.minimize(costly, first.state, method=cj.Conic("limited"))


def test_init_makes_the_same_choice():
    state = jax.eval_shape(lambda: cj.step(costly, cj.init(costly, jnp.zeros(N)))[0])
    assert state.B.Z.shape == (N, N)


@pytest.mark.parametrize(("members", "used"), [(100, "dense"), (100_000, "limited")])
def test_a_batch_weighs_its_memory(members, used):
    x0 = jax.ShapeDtypeStruct((members, 400), jnp.float32)
    assert jax.eval_shape(lambda x0: cj.minimize_batch(cheap, x0), x0).curvature == used


@pytest.mark.slow
def test_a_batch_without_room_still_gives_matrices(monkeypatch):
    monkeypatch.setattr(minimising, "_BATCH_BYTES", 0)
    results = cj.minimize_batch(cheap, np.zeros((2, 64)), gtol=1e-8)
    assert results.curvature == "limited" and results.success.all()
    assert_allclose(results.hess_inv, np.tile(np.eye(64) / 2, (2, 1, 1)), atol=0.1)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda M: M @ M, 8**3),
        (lambda M: lax.scan(lambda c, _: (c * c, None), M, length=7)[0], 7 * 8**2),
        (lambda M: lax.conv(M[None, None], jnp.ones((2, 1, 3, 3)), (1, 1), "VALID"), 2 * 36 * 9),
        (lambda M: lax.linalg.cholesky(M, symmetrize_input=False), 8**3),
    ],
)
def test_counts_of_arithmetic(function, count):
    assert count <= traced_program(function, np.eye(8))[0].arithmetic <= 4 * count
