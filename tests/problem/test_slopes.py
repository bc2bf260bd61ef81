"""Models whose value is finite where autodiff gives NaN or overflows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

from ..support.reference import assert_agrees, noisy, row, scipys, xp

pytestmark = pytest.mark.lenient

ENERGY, DOSE = np.linspace(-40, 40, 400), np.array([0, 0, 0.2, 0.5, 1, 2, 5, 9, 20, 50])


def fermi(e, top, edge, width):
    return top / (xp(top).exp((e - edge) / width) + 1)


def tilted(e, top, edge, width):
    """The slope in `edge` is a sum, and only one of its terms levels off."""
    return fermi(e, top, edge, width) + edge * e / 50


def stretched(t, height, tau, beta):
    return height * xp(tau).exp(-((t / tau) ** beta))


def cone(x, height, slope, centre):
    return height - xp(slope).sqrt(slope * (x * centre) ** 2 + slope * x**4)


@pytest.mark.parametrize(
    "model, x, truth",
    [
        (fermi, ENERGY, [3, 1, 0.3]),
        (tilted, ENERGY, [3, 1, 0.3]),
        (stretched, DOSE, [3, 4, 0.6]),
        (cone, DOSE / 20, [3, 2, 1]),
    ],
)
def test_scalar_parameters(model, x, truth):
    with np.errstate(over="ignore"):
        y = noisy(model(x, *truth), 0.03)
    fit = cj.curve_fit(model, x, y, np.multiply(truth, 1.2))
    assert_agrees(fit, scipys(model, x, y, truth))


@pytest.mark.float64
@pytest.mark.parametrize("curves", [2, 18])
def test_array_parameters(curves):
    def model(t, tau, beta):
        return stretched(t, 1, tau[:, None], beta)

    taus = np.linspace(2, 6, curves)
    y = noisy(model(DOSE, taus, 0.6), 0.01)
    fit = cj.curve_fit(model, DOSE, y, {"tau": np.full(curves, 3.0), "beta": 0.9})
    plain = scipys(
        lambda t, *p: model(t, np.array(p[:-1]), p[-1]).ravel(), DOSE, y.ravel(), [*taus, 0.6]
    )
    assert_agrees(fit, plain)
    assert np.isfinite(fit.band()).all()


@pytest.mark.slow
def test_a_batch_and_its_derivative():
    with np.errstate(over="ignore"):
        y = noisy(np.stack([fermi(ENERGY, 3, 1, 0.3)] * 2), 0.03)

    def total(gain):
        fits = cj.curve_fit_batch(fermi, ENERGY, gain * y, [2, 0, 0.5])
        return jnp.sum(fits.params), fits

    slope, fits = jax.grad(total, has_aux=True)(1.0)
    assert_agrees(row(fits, 1), scipys(fermi, ENERGY, y[1], [3, 1, 0.3]))
    assert slope == pytest.approx(float(fits.params[:, 0].sum()), rel=1e-3)  # Only `top` follows.
