"""Contours of a profile. Those of a likelihood are compared with iminuit's among the densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

import conic_jax as cj
from conic_jax import plot

T = np.linspace(0, 3, 20)


def decay(t, height, rate, base):
    return height * np.exp(-rate * t) + base


Y = decay(T, 2, 1, 0.5) + np.random.default_rng(0).normal(0, 0.1, (2, T.size))


def test_each_point_has_the_rise_of_the_f_test():
    fit = cj.curve_fit(decay, T, Y[0])
    rise = 1 + 2 * scipy.stats.f.ppf(0.9, 2, 17) / 17
    for rate, height in fit.contour("rate", "height", 0.9, points=8):
        held = cj.curve_fit(decay, T, Y[0], bounds=({"rate": rate, "height": height},) * 2)
        assert held.chisqr / fit.chisqr == pytest.approx(rise, rel=1e-4)
    assert len(plot.contour(fit, 0, 1, 0.68, ax=Figure().subplots()).lines) == 2


def test_it_ends_on_bounds_and_is_infinite_where_open():
    free = cj.curve_fit(decay, T, Y[0])
    limit = free.params[1] + free.stderr[1] / 2
    points = cj.curve_fit(decay, T, Y[0], bounds=(0, {"rate": limit})).contour(1, 2, points=8)
    assert points[:, 0].max() == limit and points[:, 0].min() < free.params[1] - free.stderr[1]
    unused = cj.curve_fit(lambda t, a, b: a * t, T, Y[0]).contour("a", "b", points=4)
    assert np.isinf(unused[1::2, 1]).all()


@pytest.mark.slow
@pytest.mark.float64
def test_a_batch_and_its_derivative():
    def point(y):
        return cj.curve_fit_batch(decay, T, y).contour(0, 1, points=5)[1, 2, 1]

    def alone(y):
        return cj.curve_fit(decay, T, y).contour(0, 1, points=5)[2, 1]

    value, slopes = jax.jit(jax.value_and_grad(point))(jnp.asarray(Y))
    move = 1e-3 * np.cos(5 * T)
    assert float(value) == pytest.approx(float(alone(Y[1])), rel=1e-5)
    change = (alone(Y[1] + move) - alone(Y[1] - move)) / 2
    assert np.asarray(slopes[1]) @ move == pytest.approx(float(change), rel=0.01)


@pytest.mark.parametrize("pair", [("rate", "rate"), ("rate", "k")])
def test_bad_pairs(pair):
    with pytest.raises(ValueError, match="two different|'k'"):
        cj.curve_fit(decay, T, Y[0]).contour(*pair)
