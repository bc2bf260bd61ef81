"""The paper's tables and problems, and the rate of convergence that it leaves open."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from conic_jax import problems

from ..support.helpers import START, random_spd, rosenbrock

REPRODUCED = {(row.problem, row.n): row for row in problems.paper_rows() if row.reproduced}


def test_thirteen_rows_are_reproducible():
    assert len(REPRODUCED) == 13


@pytest.mark.float64
@pytest.mark.parametrize("key", REPRODUCED, ids=str)
def test_adctr_matches_the_table(key):
    row, problem = REPRODUCED[key], problems.get(key[0])
    result = cj.minimize(problem.fun, problem.start(row.n), method="adctr")
    assert result.success
    assert (result.nit, result.accepted_steps + 1) == (row.iterations, row.gradients)
    assert np.linalg.norm(result.jac) == pytest.approx(row.grad_norm, rel=1e-3)


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("number", [1, 5, 6, 8, 10, 11, 13])
def test_default_solves_the_largest_tabulated_size(number):
    """`python -m benchmarks paper` runs all 55 sizes."""
    problem = problems.get(number)
    n = max(row.n for row in problems.paper_rows() if row.problem == problem.number)
    result = cj.minimize(problem.fun, problem.start(n), gtol=1e-5)
    assert result.success
    assert np.linalg.norm(jax.jit(jax.grad(problem.fun))(result.x)) <= 1.001e-5


def test_as_printed_is_far_slower_than_tabulated():
    result = cj.minimize(rosenbrock, START, method=cj.ADCTR.as_printed())
    assert result.success and result.nit > 1000


def test_dctr_solves_rosenbrock():
    np.testing.assert_allclose(cj.minimize(rosenbrock, START, method="dctr").x, 1, atol=1e-4)


def test_paper_method_stops_when_its_radius_collapses():
    result = cj.minimize(lambda x: jnp.abs(x - 0.3) + x / 2, 1.0, method="adctr")
    assert result.status == cj.Status.STALLED and result.nit < 1000


def error_ratios(method):
    A = random_spd(np.random.default_rng(0), 3, 30)

    def fun(x):
        return x @ A @ x / 2 + jnp.sum(x**3) / 3 + jnp.sum(x**4)

    result = cj.minimize(fun, np.array([0.3, 0.2, 0.1]), method=method, gtol=1e-14, history="x")
    history = result.history.trimmed()
    errors = np.linalg.norm(history.x[history.accepted], axis=1)
    assert errors[-1] < 1e-12
    return errors[1:] / errors[:-1]


@pytest.mark.slow
@pytest.mark.parametrize("curvature", ["dense", "exact"])
def test_convergence_is_superlinear(curvature):
    ratios = error_ratios(cj.Conic(curvature))
    early, late = (np.exp(np.mean(np.log(part))) for part in (ratios[:2], ratios[-2:]))
    assert late < early / 5 and ratios[-1] < 0.02


def test_as_printed_converges_only_linearly():
    assert np.median(error_ratios(cj.ADCTR.as_printed())[-10:]) > 0.1


@pytest.mark.float64
def test_known_minima():
    for number, n, value in [(2, 2, 8.3578e-6), (14, 2, (1 + np.log(20)) / 20), (16, 4, 3.0282e-4)]:
        problem = problems.get(number)
        result = cj.minimize(problem.fun, problem.start(n), method="adctr", gtol=1e-8)
        assert result.fun == pytest.approx(value, rel=1e-4)


def test_invalid_sizes_and_names_are_refused():
    with pytest.raises(ValueError, match="multiple of 4"):
        problems.get("extended-powell").start(6)
    with pytest.raises(ValueError, match="Unknown problem"):
        problems.get(17)
