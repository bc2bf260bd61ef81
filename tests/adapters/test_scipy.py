import collections
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, OptimizeWarning, basinhopping, minimize, rosen, rosen_der

import conic_jax as cj
from conic_jax.adapters.scipy import conic

from ..support.helpers import START, rosenbrock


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


def test_differences_do_not_take_a_cubic_term_for_the_slope_at_a_minimum():
    for x in 1 + 1e-12 * np.random.default_rng(0).normal(size=(20, 2)):
        found = minimize(numpy_rosen, x, method=conic, options={"maxiter": 0})
        np.testing.assert_allclose(found.jac, rosen_der(x), atol=1e-7)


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


@pytest.mark.parametrize("library", [np, jnp])
def test_objective_that_reads_changing_state(library):
    weight = [0.0]

    def fun(x):  # Its value at the start does not change.
        return library.sum((x - 1) ** 2) + weight[0] * library.sum(x**2)

    for weight[0] in (0.0, 9.0):
        np.testing.assert_allclose(
            minimize(fun, [0, 0], method=conic).x, 1 / (1 + weight[0]), rtol=1e-7
        )


@pytest.mark.parametrize("library", [np, jnp])
def test_objective_that_logs_sees_every_call_and_no_tracer(library):
    log = []

    def fun(x):
        log.append(library.sum((x - 1) ** 2) + x[0] ** 4)
        return log[-1]

    result = minimize(fun, [0, 0], method=conic)
    assert result.success and len(log) == result.nfev
    assert not any(isinstance(value, jax.core.Tracer) for value in log)


def test_jax_objective_gets_autodiff():
    result = minimize(lambda x: jnp.sum((x.at[0].add(1) - 3) ** 2), np.zeros(2), method=conic)
    assert result.x == pytest.approx([2, 3]) and result.nfev < result.njev + 8


@pytest.mark.float64
@pytest.mark.parametrize(
    "term",
    [
        lambda x: jnp.linalg.norm(x) * jnp.sum(x**2) / 50,
        lambda x: jax.lax.stop_gradient(jnp.sum(x)),
        lambda x: jax.lax.while_loop(lambda v: v < 0, lambda v: v + 1, jnp.sum(x**2)),
        lambda x: jnp.sum(x**2) if x[0] > -1 else 0.0,
    ],
    ids=["NaN at the start", "wrong", "no reverse mode", "branches"],
)
def test_differences_take_over_where_autodiff_fails(term):
    def fun(x):
        return jnp.sum((x - 3) ** 2) + term(x)

    result = minimize(fun, [0, 0], method=conic)
    assert result.success
    np.testing.assert_allclose(result.x, minimize(fun, [0, 0]).x, atol=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"args": collections.namedtuple("Args", "centre")(1.0)},
        {"bounds": zip([0, np.array([0.0])], [None, 2], strict=True)},
        {"bounds": np.array([[0, 2]])},
        {"options": {"maxiter": np.inf}},
        {"options": {"maxiter": 99.5}},
        {"constraints": {}},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_takes_what_lbfgsb_takes(changes):
    result = minimize(
        lambda x, centre=1.0: np.sum((x - centre) ** 2), [0, 0], method=conic, **changes
    )
    np.testing.assert_allclose(result.x, 1)


def test_exact_curvature():
    options = {"solver": cj.Conic("exact")}
    np.testing.assert_allclose(minimize(rosenbrock, START, method=conic, options=options).x, 1)
    with pytest.raises(ValueError, match="needs no jac"):
        minimize(rosenbrock, START, jac=jax.grad(rosenbrock), method=conic, options=options)


def test_basinhopping_compiles_once(caplog):
    def fun(x):
        return jax.numpy.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    minimize(fun, [1.0], method=conic)
    with jax.log_compiles():
        result = basinhopping(fun, [1.0], niter=40, minimizer_kwargs={"method": conic}, rng=0)
    assert result.x[0] == pytest.approx(-0.1951, abs=1e-3) and not caplog.records


@pytest.mark.slow
def test_constraints_in_plain_python_match_slsqp():
    constraints = [
        {"type": "eq", "fun": lambda x, c: math.hypot(*x) ** 2 - c, "args": (40,)},
        scipy.optimize.NonlinearConstraint(math.prod, 25, np.inf, lambda x: np.prod(x) / x),
    ]
    problem = lambda x: x[0] * x[3] * math.fsum(x[:3]) + x[2], [1, 5, 5, 1]  # noqa: E731
    options = {"bounds": [(1, 5)] * 4, "constraints": constraints}
    ours = minimize(*problem, method=conic, **options)
    theirs = minimize(*problem, method="SLSQP", tol=1e-13, **options)
    assert ours.success and ours.maxcv < 1e-9
    np.testing.assert_allclose([*ours.x, *ours.multipliers], [*theirs.x, *theirs.multipliers], 1e-5)


def test_nothing_is_ignored():
    kept = scipy.optimize.LinearConstraint([1, 1], 0, keep_feasible=True)
    with pytest.raises(ValueError, match="keep_feasible"):
        minimize(rosenbrock, START, method=conic, constraints=kept)
    with pytest.warns(OptimizeWarning, match="ftol"):
        minimize(rosenbrock, START, method=conic, options={"ftol": 1})
    with pytest.warns(RuntimeWarning, match="hess"):
        minimize(rosenbrock, START, method=conic, hess=np.eye)
    result = minimize(rosenbrock, START, method=conic, options={"maxiter": 3})
    assert result.status == cj.Status.MAX_ITERATIONS and result.nit == 3
