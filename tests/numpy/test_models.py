"""Models as SciPy's users write them. Warnings are errors, so those that are traced give none."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
from numpy import exp
from scipy.special import erf

import conic_jax as cj
from conic_jax._numpy.adapting import adapted
from conic_jax._numpy.function import Example

from ..support.helpers import compilations
from ..support.reference import assert_agrees, noisy, row, scipys

pytestmark = pytest.mark.lenient

X, TRUTH, P0 = np.linspace(0.1, 5, 25), [2.0, 1.5], [1.5, 1.0]
on_host = pytest.mark.filterwarnings("ignore:.*called on the host")


def imported_names(x, a, k):
    return a * exp(-x / k) * erf(x)


def in_place(x, a, k):
    total = np.zeros_like(x)
    for order in 1, 2:
        total += a * np.cos(order * x / k) / order
    return total


TRACEABLE = {
    "imported names": imported_names,
    "in place": in_place,
    "asarray": lambda x, *p: np.asarray(p)[0] * np.tanh(np.asarray(x, dtype=float) / p[1]),
    "lists": lambda x, a, k: np.polyval([a, k, 1], x) + np.sum([a * x, np.log(k * x)], axis=0),
    "special": lambda x, a, k: a * scipy.special.expit(x - k) + scipy.special.gammaln(k + x),
    "mixing": lambda x, a, k: np.convolve(a * np.exp(-x / k), np.ones(3) / 3, "same"),
}


def looping(x, a, k):
    return [a * math.exp(-v / k) if v > 0.2 else a for v in x]


def assigning(x, a, k):
    y = a * np.exp(-x / k)
    y[x > 4] = 0
    return y


def integrated(x, a, k):
    return scipy.integrate.odeint(lambda y, _: -(y**2) / k, a, x, rtol=1e-10, atol=1e-10)[:, 0]


UNTRACEABLE = {
    "loop": looping,
    "assignment": assigning,
    "integrator": integrated,
    "quadrature": np.vectorize(
        lambda x, a, k: scipy.integrate.quad(lambda t: a / (k + t), 0, x)[0]
    ),
    "distribution": lambda x, a, k: scipy.stats.gamma.pdf(x, a, scale=k),
    "no twin": lambda x, a, k: a * scipy.special.jv(0.5, x / k),
}


@pytest.mark.float64
@pytest.mark.parametrize("name", TRACEABLE)
def test_numpy_calls_are_traced(name):
    model, p = TRACEABLE[name], np.array(TRUTH, float)
    traced = adapted(model, lambda f, p, x: f(x, *p), Example(p, X), "model")
    np.testing.assert_allclose(jax.jit(traced)(p, X), model(X, *p), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", TRACEABLE | UNTRACEABLE)
def test_one_fit_calls_the_model_as_it_is_and_compiles_nothing(name):
    y = noisy(np.array((model := (TRACEABLE | UNTRACEABLE)[name])(X, *TRUTH)), 0.01)
    with compilations() as seen:
        fit = cj.curve_fit(model, X, y, P0)
    assert not seen
    assert_agrees(fit, scipys(model, X, y, TRUTH))


@pytest.mark.parametrize("name", UNTRACEABLE)
def test_a_batch_of_any_other_model_runs_on_the_host_with_one_warning(name):
    y = noisy(np.array([(model := UNTRACEABLE[name])(X, *TRUTH)] * 2), 0.01)
    with pytest.warns(UserWarning, match="called on the host") as caught, compilations() as seen:
        fits = cj.curve_fit_batch(model, X, y, P0)
    assert [v.filename for v in caught] == [__file__] and not seen
    assert_agrees(row(fits, 1), scipys(model, X, y[1], TRUTH))


def test_the_warning_names_the_line():
    with pytest.warns(UserWarning, match=r"test_models.py, `y\[x > 4\] = 0`"):
        cj.curve_fit_batch(assigning, X, [assigning(X, *TRUTH)], P0)


@pytest.mark.float64
@pytest.mark.slow
def test_a_traced_model_has_the_derivatives_of_its_twin():
    def twin(x, a, k):
        return a * jnp.exp(-x / k) * jax.scipy.special.erf(x)

    def slopes(model):
        return jax.jit(jax.grad(lambda y: cj.curve_fit_batch(model, X, y, P0).params[1, 1]))(y)

    y = noisy(np.stack([imported_names(X, *TRUTH)] * 2), 0.01)
    np.testing.assert_allclose(slopes(imported_names), slopes(twin), rtol=1e-9)


@pytest.mark.float64
@on_host
@pytest.mark.slow
def test_the_host_serves_batches_bands_and_jit():
    y = noisy(np.array([looping(X, *TRUTH)] * 3), 0.01)
    wanted = scipys(looping, X, y[2], TRUTH)
    fit = row(cj.curve_fit_batch(looping, X, y, P0), 2)
    assert_agrees(fit, wanted)
    np.testing.assert_allclose(np.mean(fit.band([3.0])), looping([3.0], *wanted[0]), rtol=1e-5)
    assert_agrees(jax.jit(lambda y: cj.curve_fit(looping, X, y, P0))(y[2]), wanted)
    results = cj.least_squares_batch(lambda p, y: looping(X, *p) - y, P0, y, in_axes=(None, 0))
    np.testing.assert_allclose(results.x[2], wanted[0], rtol=1e-6)


@on_host
def test_the_host_sees_float64_and_stays_within_the_bounds():
    def residuals(p):
        assert type(p) is np.ndarray and p.dtype == float and 0 <= p[0] <= 4
        return [math.sqrt(p[0]) - 3, p[1] - 1]

    result = cj.least_squares(residuals, [1, 0], bounds=(0, 4))
    assert result.success and result.x.tolist() == pytest.approx([4, 1])


@on_host
@pytest.mark.parametrize("limit", [0, 1.2], ids=["at the start", "on the way"])
def test_a_users_exception_comes_through_as_itself(limit):
    class Unphysical(Exception):
        pass

    def model(x, a, k):
        if k > limit:
            raise Unphysical
        return looping(x, a, k)

    y = np.array(looping(X, *TRUTH))
    for fit, data in (cj.curve_fit, y), (cj.curve_fit_batch, [y, y]):
        with pytest.raises(Unphysical):
            fit(model, X, data, P0)


def test_a_mistake_in_a_model_is_not_blamed_on_tracing():
    with pytest.raises(ValueError, match="broadcast"):
        cj.curve_fit(lambda x, a: np.exp(a * x) + np.ones(3), X, X)


@on_host
def test_a_fit_on_the_host_refuses_grad():
    with pytest.raises(TypeError, match="can be traced"):
        jax.grad(lambda y: cj.curve_fit(looping, X, y, P0).params[0])(np.exp(-X))


@on_host
def test_a_model_on_the_host_may_use_the_methods_of_pandas():
    def of_series(x, a, k):
        return a * (-x / k).apply(math.exp)

    y = noisy(2 * np.exp(-X / 1.5), 0.01)
    wanted = scipys(of_series, pd.Series(X), y, TRUTH)
    assert_agrees(cj.curve_fit(of_series, pd.Series(X), y), wanted)
    frame = pd.DataFrame({"t": X, "name": "a"})
    assert_agrees(cj.curve_fit(lambda d, a, k: of_series(d.iloc[:, 0], a, k), frame, y), wanted)


@on_host
def test_a_pointwise_model_on_the_host_may_have_gaps_in_x():
    def model(x, a, k):
        return [a * math.exp(-v / k) for v in x]

    y, kept = noisy(2 * np.exp(-X / 1.5), 0.01), np.arange(25) != 7
    fit = cj.curve_fit(model, np.where(kept, X, np.nan), y, nan_policy="omit")
    assert_agrees(fit, scipys(model, X[kept], y[kept], TRUTH))
