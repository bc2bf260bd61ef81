import jax
import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeWarning, basinhopping, minimize, rosen, rosen_der

import conic_jax as cj
from conic_jax.adapters.scipy import conic

from ..helpers import START, rosenbrock


def numpy_rosen(x):
    return rosen(np.asarray(x))


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (rosenbrock, None),
        (numpy_rosen, None),
        (numpy_rosen, rosen_der),
        (lambda x: (rosen(x), rosen_der(x)), True),
    ],
    ids=["jax", "differences", "jac", "both"],
)
def test_objectives_with_and_without_bounds(fun, jac):
    with jax.enable_x64(False):
        result = minimize(fun, START, jac=jac, method=conic)
    assert result.success and result.hess_inv.shape == (2, 2)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    for bounds in ([(None, 0.5), (0, 2)], Bounds([-np.inf, 0], [0.5, 2])):
        result = minimize(fun, START, jac=jac, method=conic, bounds=bounds, tol=1e-6)
        assert result.success and result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25)


def test_differences_stay_in_the_box_and_are_counted():
    seen = []

    def fun(x):
        seen.append(np.array(x))
        return np.sum((x + 1) ** 2)

    result = minimize(fun, [5.0, 5.0], method=conic, bounds=[(0, 1), (-3, 1)])
    assert result.nfev == len(seen) and np.all((np.array(seen) >= [0, -3]) & (np.array(seen) <= 1))
    np.testing.assert_allclose(result.x, [0, -1], atol=1e-8)


def test_both_callback_forms():
    points = []
    result = minimize(rosenbrock, START, method=conic, callback=points.append)
    assert len(points) == result.nit and np.array_equal(points[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(rosenbrock, START, method=conic, callback=stop)
    assert result.status == 99 and not result.success and 0.01 < result.fun < 1


def test_objective_that_reads_changing_state():
    centre = [1.0]

    def fun(x):
        return (x[0] - centre[0]) ** 2

    for centre[0] in (1.0, 4.0):
        assert minimize(fun, [0.0], method=conic).x[0] == pytest.approx(centre[0])


def test_basinhopping_compiles_once(caplog):
    def fun(x):
        return jax.numpy.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    minimize(fun, [1.0], method=conic)
    with jax.log_compiles():
        result = basinhopping(fun, [1.0], niter=40, minimizer_kwargs={"method": conic}, rng=0)
    assert result.x[0] == pytest.approx(-0.1951, abs=1e-3) and not caplog.records


def test_nothing_is_ignored():
    with pytest.raises(ValueError, match="constraints"):
        minimize(rosenbrock, START, method=conic, constraints={"type": "eq", "fun": np.sum})
    with pytest.warns(OptimizeWarning, match="ftol"):
        minimize(rosenbrock, START, method=conic, options={"ftol": 1})
    with pytest.warns(RuntimeWarning, match="hess"):
        minimize(rosenbrock, START, method=conic, hess=np.eye)
    result = minimize(rosenbrock, START, method=conic, options={"maxiter": 3})
    assert result.status == cj.Status.MAX_ITERATIONS and result.nit == 3
