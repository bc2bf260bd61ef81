"""Least squares with a pattern, beside SciPy and beside our dense steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import conic_jax as cj
from benchmarks.sparse import bundle_adjustment, pose_graph
from conic_jax._linalg.sparse import colours

N = 40
BANDED = scipy.sparse.vstack([scipy.sparse.eye(N), abs(np.diff(np.eye(N), axis=0))])
DATA = np.random.default_rng(0).normal(2, 1, N)


def smoothing(x, xp=np):
    return xp.concatenate([xp.exp(x) - DATA, 2 * xp.diff(x)])


def test_columns_of_one_colour_share_no_row():
    pattern = scipy.sparse.random_array((200, 300), density=0.02, rng=0).tocsc()
    found = colours(pattern)
    by_colour = (pattern.toarray() != 0) @ np.eye(found.max() + 1)[found]
    assert by_colour.max() == 1 and colours(BANDED.tocsc()).max() == 1


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("options", [{}, {"bounds": (0.5, 0.8)}, {"loss": "huber"}])
def test_as_the_dense_steps(xp, options):
    sparse, dense = (
        cj.least_squares(lambda x: smoothing(x, xp), np.zeros(N), jac_sparsity=v, **options)
        for v in (BANDED, None)
    )
    assert sparse.success and scipy.sparse.issparse(sparse.jac)
    np.testing.assert_allclose(sparse.x, dense.x, atol=1e-4)
    np.testing.assert_allclose(sparse.jac.toarray(), dense.jac, atol=1e-3)
    np.testing.assert_array_equal(sparse.active_mask, dense.active_mask)


@pytest.mark.parametrize("problem", [pose_graph, bundle_adjustment])
def test_a_cost_no_higher_than_scipys(problem):
    residuals, start, pattern = problem(0.1)
    ours = cj.least_squares(residuals, start, jac_sparsity=pattern)
    theirs = scipy.optimize.least_squares(
        residuals, start, jac_sparsity=pattern, x_scale="jac", max_nfev=30
    )
    assert ours.success and ours.nit < 25 and ours.cost <= theirs.cost * (1 + 1e-9)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_pattern_that_lacks_an_entry_is_no_success(xp):
    pattern = BANDED.toarray()
    pattern[N + 5, 5] = 0
    found = cj.least_squares(lambda x: smoothing(x, xp), np.zeros(N), jac_sparsity=pattern)
    assert not found.success and "jac_sparsity" in found.message
    with pytest.raises(ValueError, match="jac_sparsity has shape"):
        cj.least_squares(smoothing, np.zeros(N), jac_sparsity=pattern.T)


def test_pytrees_units_and_an_unused_variable():
    pattern = scipy.sparse.hstack([BANDED, np.zeros((2 * N - 1, 1))])
    start = {"a": np.full(N, 1e-9), "b": 7.0}
    found = cj.least_squares(lambda p: smoothing(1e9 * p["a"]), start, jac_sparsity=pattern)
    assert found.success and found.x["b"] == 7
    np.testing.assert_allclose(
        1e9 * found.x["a"], cj.least_squares(smoothing, np.zeros(N)).x, atol=1e-4
    )


@pytest.mark.slow
def test_under_jit_the_answer_is_the_same():
    def solve(x0):
        return cj.least_squares(lambda x: smoothing(x, jnp), x0, jac_sparsity=BANDED).x

    np.testing.assert_allclose(jax.jit(solve)(jnp.zeros(N)), solve(jnp.zeros(N)), atol=2e-3)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_sparse_jac_is_used_and_checked(xp):
    def jac(x, factor):
        return scipy.sparse.vstack(
            [scipy.sparse.diags(np.exp(x)), factor * np.diff(np.eye(N), axis=0)]
        )

    right, wrong = (
        cj.least_squares(lambda x, _: smoothing(x, xp), np.zeros(N), (factor,), jac=jac)
        for factor in (2, 1)
    )
    assert right.success and scipy.sparse.issparse(right.jac) and not wrong.success
    np.testing.assert_allclose(right.x, cj.least_squares(smoothing, np.zeros(N)).x, atol=1e-4)
