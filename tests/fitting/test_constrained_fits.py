"""Fits with constraints, against SciPy on the model with one parameter eliminated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import conic_jax as cj

T, START = np.linspace(0, 6, 40), [0.5, 2.0, 0.5, 0.2]


def decays(t, a, k, b, m):
    return a * np.exp(-k * t) + b * np.exp(-m * t)


Y = decays(T, 0.7, 2.5, 0.3, 0.4) + np.random.default_rng(0).normal(0, 0.01, (3, 40))
SUM = cj.Constraint(lambda a, k, b, m: a + b, 1, 1)


def eliminated(y, whole, kept):
    """The values and covariance of all parameters, which are `whole` of those that are `kept`."""
    start, tight = np.array(START)[kept], {"ftol": 1e-15, "xtol": 1e-15}
    p, covariance = scipy.optimize.curve_fit(
        lambda t, *p: decays(t, *whole(*p)), T, y, start, **tight
    )
    slopes = np.asarray(jax.jacfwd(lambda p: jnp.stack(whole(*p)))(p))
    return whole(*p), slopes @ covariance @ slopes.T


def test_a_linear_tie():
    fit = cj.curve_fit(decays, T, Y[0], START, constraints=SUM)
    values, covariance = eliminated(Y[0], lambda a, k, m: (a, k, 1 - a, m), [0, 1, 3])
    assert fit.success and fit.dof == 37 and fit.violation < 1e-12
    assert_allclose(fit.params, values, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert_allclose(fit.aic, 40 * np.log(fit.chisqr / 40) + 6)
    assert fit.derive(lambda a, b: a + b)[1] < 1e-12


@pytest.mark.float64
@pytest.mark.slow
def test_a_batch_with_a_curved_tie_twice_and_an_idle_inequality():
    ties = [
        cj.Constraint(lambda a, k, b, m: jnp.stack([k * m, 3 * k * m]), [1, 3], [1, 3]),
        cj.Constraint(lambda a, k, b, m: a - b, 0),
    ]
    fits = cj.curve_fit_batch(decays, T, Y, dict(zip("akbm", START, strict=True)), constraints=ties)
    values, covariance = eliminated(Y[2], lambda a, k, b: (a, k, b, 1 / k), [0, 1, 2])
    assert fits.success.all() and fits.dof.tolist() == [37] * 3
    assert_allclose([fits.params[k][2] for k in "akbm"], values, rtol=1e-6)
    assert_allclose(fits.covariance[2], covariance, rtol=1e-4)


@pytest.mark.float64
@pytest.mark.slow
def test_a_tie_determines_what_the_data_do_not():
    tie = cj.Constraint(lambda a, b, c: [a - b, c - 2 * a], 0, 0)
    fit = cj.curve_fit(lambda t, a, b, c: (a + b) * t, T, Y[0], constraints=tie)
    line = cj.curve_fit(lambda t, slope: slope * t, T, Y[0])
    assert fit.success and fit.dof == line.dof
    assert_allclose(
        [fit.params, fit.stderr], np.array([line.params, line.stderr]) * [[0.5, 0.5, 1]]
    )


@pytest.mark.float64
@pytest.mark.slow
def test_derivatives_of_values_and_errors():
    def summary(y, product):
        tie = cj.Constraint(lambda a, k, b, m: k * m, product, product)
        fit = cj.curve_fit(decays, T, y, START, constraints=tie)
        return jnp.concatenate([fit.params, fit.stderr])

    slopes = jax.jit(lambda y: jax.jvp(summary, (y, 1.0), (Y[1] - Y[2], 0.1))[1])(Y[0])
    ends = [summary(Y[0] + h * (Y[1] - Y[2]), 1 + 0.1 * h) for h in (1e-3, -1e-3)]
    assert_allclose(slopes, (ends[0] - ends[1]) / 2e-3, rtol=1e-3)


@pytest.mark.float64
@pytest.mark.slow
def test_least_squares_and_its_batch():
    tie = cj.Constraint(lambda p, y: p[0] + p[2], 1, 1)

    def residuals(p, y):
        return decays(T, *p) - y

    one = cj.least_squares(residuals, START, Y[1], constraints=tie)
    many = cj.least_squares_batch(residuals, START, Y, in_axes=(None, 0), constraints=tie)
    values, _ = eliminated(Y[1], lambda a, k, m: (a, k, 1 - a, m), [0, 1, 3])
    assert_allclose([one.x, many.x[1]], [values] * 2, rtol=1e-6)
    assert_allclose(one.grad, one.multipliers[0] * np.array([1.0, 0, 1, 0]), atol=1e-8)


def test_shared_is_refused():
    with pytest.raises(ValueError, match="shared cannot be combined with constraints"):
        cj.curve_fit_batch(decays, T, Y, START, constraints=SUM, shared="k")
