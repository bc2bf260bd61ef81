"""What is asked of a fit, real or complex, against lmfit and closed forms."""

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import conic_jax as cj
from conic_jax import plot

T, START = np.linspace(0, 4, 30), {"height": 2.0, "rate": 1.0, "base": 0.1}
RNG = np.random.default_rng(0)
SIGMA = RNG.uniform(0.02, 0.1, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + RNG.normal(0, SIGMA, (3, 30))
TIGHT = {"fit_kws": {"ftol": 1e-14, "xtol": 1e-14}}


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


def lmfits(y, weights=None, **hints):
    model = lmfit.Model(decay, nan_policy="omit")
    for name, hint in hints.items():
        model.set_param_hint(name, **hint)
    start = {k: v for k, v in START.items() if k not in hints}
    return model.fit(y, t=T, weights=weights, **start, **TIGHT)


def statistics(fit):
    return np.stack([fit.aic, fit.bic, fit.r_squared], axis=-1)


def test_a_batch_with_weights_and_gaps():
    y = Y.copy()
    y[1, 5:9] = np.nan
    fits = cj.curve_fit_batch(decay, T, y, START, SIGMA, nan_policy="omit")
    found = [lmfits(row, 1 / SIGMA, life={"expr": "height / rate"}) for row in y]
    assert_allclose(statistics(fits), [[v.aic, v.bic, v.rsquared] for v in found], rtol=1e-8)
    assert_allclose(fits.residuals, y - [v.eval(t=T) for v in found], atol=1e-7)
    assert_allclose(fits.predict([1, 9]), [v.eval(t=np.array([1, 9])) for v in found], rtol=1e-6)
    lives = [[v.params["life"].value, v.params["life"].stderr] for v in found]
    for function in (lambda rate, height: height / rate), (lambda a, b, c: np.divide(a, b)):
        assert_allclose(np.transpose(fits.derive(function)), lives, rtol=1e-5)
    frame = fits.to_frame()
    assert_allclose(frame["rate_stderr"], [v.params["rate"].stderr for v in found], rtol=1e-5)
    assert list(frame["status"]) == ["SUCCESS"] * 3 and list(frame["dof"]) == [27, 23, 27]


def test_a_fixed_parameter_is_not_counted():
    fit = cj.curve_fit(decay, T, Y[0], START, bounds=({"base": 0.5}, {"base": 0.5}))
    found = lmfits(Y[0], base={"value": 0.5, "vary": False})
    assert_allclose(statistics(fit), [found.aic, found.bic, found.rsquared], rtol=1e-8)
    assert len(fit.to_frame()) == 1 and fit.derive(lambda base: 2 * base) == (1, 0)


def test_absolute_errors_make_the_criteria_those_of_chi_squared():
    fit = cj.curve_fit(decay, T, Y[0], START, SIGMA, True)
    assert_allclose([fit.aic, fit.bic], fit.chisqr + 3 * np.array([2, np.log(30)]))
    confidence, prediction = (np.diff(fit.band(prediction=v), axis=0)[0] / 2 for v in (False, True))
    assert_allclose(prediction**2 - confidence**2, (scipy.stats.norm.ppf(0.975) * SIGMA) ** 2)
    assert_allclose(fit.band(T, prediction=True), fit.band(T, prediction=True, sigma=SIGMA))
    with pytest.raises(ValueError, match="Pass them as sigma"):
        fit.band(T + 1, prediction=True)
    with pytest.raises(ValueError, match="sigma is for prediction=True"):
        fit.band(T, sigma=1)


def test_the_prediction_band_of_a_line_is_the_textbooks():
    fit, at = cj.curve_fit(lambda x, a, b: a + b * x, T, Y[0], sigma=7.0), np.array([-1, 2, 6])
    line = np.polynomial.Polynomial.fit(T, Y[0], 1)
    s = np.sqrt(np.sum((Y[0] - line(T)) ** 2) / 28)
    leverage = 1 / 30 + (at - T.mean()) ** 2 / (30 * T.var())
    width = scipy.stats.t.ppf(0.95, 28) * s * np.sqrt(1 + leverage)
    assert_allclose(fit.band(at, 0.9, prediction=True), [line(at) - width, line(at) + width])


@pytest.mark.float64
@pytest.mark.slow
def test_derive_says_what_is_undetermined_and_what_it_takes():
    fit = cj.curve_fit(lambda x, a, b, unused: a + b * x, T, Y[0])
    _, errors = fit.derive(lambda b, unused: jnp.stack([b, b + unused]))
    assert_allclose(errors, [fit.stderr[1], np.inf])
    with pytest.raises(TypeError, match=r"some of \('a', 'b', 'unused'\) by name"):
        fit.derive(lambda slope: slope)


@pytest.mark.float64
@pytest.mark.slow
def test_under_jit_and_grad():
    def summary(y):
        fit = cj.curve_fit(decay, T, y, START)
        parts = fit.aic, fit.r_squared, fit.residuals[3], fit.band(1.0, prediction=True)[1]
        return jnp.stack([*parts, *fit.derive(lambda height, rate: height / rate)])

    slopes = jax.jit(jax.jacrev(summary))(Y[0]) @ SIGMA
    assert_allclose(
        slopes, (summary(Y[0] + 3e-3 * SIGMA) - summary(Y[0] - 3e-3 * SIGMA)) / 6e-3, 1e-5
    )


OMEGA = np.geomspace(0.05, 20, 25)


def circuit(omega, series, parallel, capacity):
    return series + parallel / (1 + 1j * omega * parallel * capacity)


Z = circuit(OMEGA, 1, 4, 0.3) + RNG.normal(0, 0.03, (2, 25, 2)) @ [1, 1j]


def test_complex_data():
    fit, start = cj.curve_fit(circuit, OMEGA, Z[0]), {"series": 1, "parallel": 1, "capacity": 1}
    found = lmfit.Model(circuit).fit(Z[0], omega=OMEGA, **start, **TIGHT)
    wanted = np.transpose([(p.value, p.stderr) for p in found.params.values()])
    assert_allclose([fit.params, fit.stderr], wanted, rtol=1e-5)
    assert_allclose([fit.chisqr, fit.dof, fit.aic], [found.chisqr, 47, found.aic], rtol=1e-8)
    assert_allclose(fit.residuals, Z[0] - found.best_fit, atol=1e-7)
    assert_allclose(fit.r_squared, 1 - found.chisqr / (25 * Z[0].var()))
    lower, upper = fit.band(OMEGA, prediction=True)
    assert np.all((upper - lower).imag > 0.1) and "25 complex points" in fit.report()
    labels = plot.fit(fit, ax=Figure().subplots()).get_legend_handles_labels()[1]
    assert {"real part", "imaginary part"} <= set(labels)


def test_a_complex_batch_with_a_gap_and_errors_for_each_part():
    z, sigma = Z.copy(), SIGMA[:25] + 1j * SIGMA[5:]
    z[1, 3] = complex(1, np.nan)
    fits = cj.curve_fit_batch(circuit, OMEGA, z, sigma=sigma, nan_policy="omit")

    def parts(values):
        return np.delete([values.real, values.imag], 3, axis=1).ravel()

    def stacked(omega, *p):
        return parts(circuit(omega, *p))

    values, covariance = scipy.optimize.curve_fit(
        stacked, OMEGA, parts(z[1]), [1] * 3, parts(sigma)
    )
    assert_allclose([fits.params[1], fits.stderr[1] ** 2], [values, np.diag(covariance)], rtol=1e-4)
    assert fits.dof.tolist() == [47, 45]


@pytest.mark.parametrize("options", [{"loss": "poisson"}, {"sigma": np.eye(25)}])
def test_what_complex_data_cannot_have(options):
    with pytest.raises(ValueError, match="Complex ydata cannot be combined"):
        cj.curve_fit(circuit, OMEGA, Z[0], **options)
