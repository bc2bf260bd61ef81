"""What scripts written for SciPy rely on, compared with SciPy."""

import numpy as np
import pytest
import scipy.optimize

import conic_jax as cj

from ..support.reference import P0, X, Y, uptake

pytestmark = pytest.mark.lenient


def residuals(p, x, *, y):
    return uptake(x, *p) - y


def test_full_output():
    options = {"f": uptake, "xdata": X, "ydata": Y, "p0": P0, "sigma": X, "full_output": True}
    (*_, ours, message, code), theirs = cj.curve_fit(**options), scipy.optimize.curve_fit(**options)
    assert ours.keys() == theirs[2].keys() and isinstance(message, str) and code in (1, 2, 3, 4)
    np.testing.assert_allclose(ours["fvec"], theirs[2]["fvec"], atol=1e-3)
    R = np.triu(ours["fjac"].T[:3])
    variance = np.sum(ours["fvec"] ** 2) / 17
    np.testing.assert_allclose(np.linalg.inv(R.T @ R) * variance, theirs[1], rtol=1e-3)


def test_kwargs_and_the_fields_of_a_result():
    options = {"args": (X,), "kwargs": {"y": Y}, "bounds": (0, [850, 9, 99]), "x_scale": "jac"}
    ours, theirs = (
        f(residuals, P0, **options) for f in (cj.least_squares, scipy.optimize.least_squares)
    )
    np.testing.assert_allclose(ours.x, theirs.x, rtol=1e-5)
    assert ours.active_mask.tolist() == theirs.active_mask.tolist() and ours.optimality < 1e-4


def stacked(z):
    return np.stack(
        [3 * ((1 + z) ** (1 / 3) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)]
    )


def assigned(z):
    rho = np.empty((3, z.size))
    rho[:] = stacked(z)
    return rho


@pytest.mark.filterwarnings("ignore:.*loss is called on the host")
@pytest.mark.parametrize("loss", [stacked, assigned])
def test_a_loss_as_a_function(loss):
    y, options = Y + 300 * (X == 9), {"loss": loss, "f_scale": 12, "ftol": 1e-14}
    ours, theirs = (
        f(uptake, X, y, P0, method="trf", **options)
        for f in (cj.curve_fit, scipy.optimize.curve_fit)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-3)


def test_an_undetermined_covariance_warns_on_unpacking():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="could not be estimated.* b"):
        _, covariance = cj.curve_fit(lambda x, a, b: a * x, X, Y)
    assert np.isinf(covariance).tolist() == [[False, False], [False, True]]


def test_callbacks_of_one_argument():
    points, costs = [], []

    def stop(intermediate_result):
        costs.append(intermediate_result.cost)

    for callback in points.append, stop:
        result = cj.least_squares(residuals, P0, (X,), kwargs={"y": Y}, callback=callback)
    assert np.allclose(points[-1], result.x) and costs[-1] == pytest.approx(result.cost)
