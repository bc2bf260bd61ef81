"""A fit sees what its model reads at the time of the call, and keeps that."""

import copy
import dataclasses
import functools
import gc
import pickle
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

from ..support.helpers import compilations

pytestmark = pytest.mark.lenient

X = np.arange(1.0, 7)
OFFSET = 0.0


def shifted():
    return OFFSET


@dataclasses.dataclass
class Shifted:
    offset: float = 0.0

    def __call__(self, x, a):
        return a * x + self.offset


def readers():
    """Models, each with a way to change the offset that it reads."""
    number, values, nested = 0.0, np.zeros(6), {"fit": [0.0]}
    space, instance, device = types.SimpleNamespace(offset=0.0), Shifted(), jnp.zeros(6)

    def rebind(v):
        nonlocal number, device
        number, device = v, jnp.full(6, v)

    def by_default(x, a, *, offset=values):
        return a * x + offset

    return {
        "cell": (lambda x, a: a * x + number, rebind),
        "jax array": (lambda x, a: a * x + device, rebind),
        "global of a helper": (
            lambda x, a: a * x + shifted(),
            lambda v: globals().update(OFFSET=v),
        ),
        "array in place": (lambda x, a: a * x + values, values.fill),
        "default": (by_default, values.fill),
        "partial": (functools.partial(by_default, offset=values), values.fill),
        "nested": (lambda x, a: a * x + nested["fit"][0], lambda v: nested.update(fit=[v])),
        "attribute": (lambda x, a: a * x + space.offset, lambda v: setattr(space, "offset", v)),
        "object": (instance, lambda v: setattr(instance, "offset", v)),
        "numpy": (lambda x, a: np.multiply(a, x) + values, values.fill),
    }


@pytest.mark.parametrize("kind", readers())
def test_each_fit_has_the_values_of_its_own_time(kind):
    (model, change), fits = readers()[kind], {}
    for offset in 1.0, 5.0:
        change(offset)
        fits[offset] = cj.curve_fit(model, X, 2 * X + offset, [1], 0.01, True)
    change(9.0)
    for offset, fit in fits.items():
        assert fit.params[0] == pytest.approx(2)
        np.testing.assert_allclose(np.mean(fit.band(), axis=0), 2 * X + offset)


@pytest.mark.float64
@pytest.mark.slow
def test_every_function_sees_a_change():
    def residual(x):
        return x - target

    def square(x):
        return jnp.sum(residual(x) ** 2)

    for target in 1.0, 2.0:
        ends = cj.minimize(square, 0.0), cj.minimize_batch(square, np.zeros(1))
        for result in *ends, cj.least_squares(residual, 0.0):
            assert np.allclose(result.x, target)


def test_a_model_that_has_not_changed_is_not_compiled_again():
    cj.curve_fit(lambda x, a: jnp.multiply(a, x), X, X)
    with compilations() as seen:
        cj.curve_fit(lambda x, a: jnp.multiply(a, x), X, 2 * X)
    assert not seen


def test_a_change_that_no_copy_can_hold_is_noticed(tmp_path):
    file = str(tmp_path / "offset.txt")

    class Reader:
        __slots__ = ()

        def __call__(self, x, a):
            return a * x + np.loadtxt(file)

    np.savetxt(file, [1.0])
    fit = cj.curve_fit(Reader(), X, 2 * X + 1, [1])
    np.savetxt(file, [4.0])
    with pytest.raises(ValueError, match="no longer gives the curve"):
        fit.band()


@pytest.mark.slow
def test_custom_rules_are_told_apart():
    def slope(factor):
        @jax.custom_jvp
        def passed(v):
            return v

        passed.defjvps(lambda change, *_: factor * change)
        return jax.grad(lambda p: cj.minimize(lambda x: (x - 1) ** 2 + passed(p), 0.0).fun)(2.0)

    assert [slope(2.0), slope(3.0)] == pytest.approx([2, 3])


@pytest.mark.slow
def test_the_random_setting_is_told_apart():
    def distance(x, key):
        return jnp.sum((x - jax.random.uniform(key, (2,))) ** 2)

    keys = jax.random.split(jax.random.key(3), 2)
    for flag in False, True:
        with jax.threefry_partitionable(flag):
            found = cj.minimize_batch(distance, np.zeros((2, 2)), keys, method="dctr").x[1]
            np.testing.assert_allclose(found, jax.random.uniform(keys[1], (2,)), atol=1e-4)


@pytest.mark.parametrize("array", [np.linspace, jnp.linspace])
def test_no_cache_keeps_the_users_data(array):
    def solve():
        data = array(1, 2, 37)
        assert cj.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0).success
        assert cj.curve_fit(lambda x, a: a * x * data, np.ones(37), np.ones(37)).success
        return weakref.ref(data)

    reference = solve()
    gc.collect()
    assert reference() is None


def test_pickling_keeps_the_numbers_and_the_model_if_it_can():
    y = 2 * X + np.sin(X)
    named, nameless = (cj.curve_fit(f, X, y, [1]) for f in (Shifted(), lambda x, a: a * x))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(named)).band(), named.band())
    np.testing.assert_allclose(copy.deepcopy(nameless).band(), named.band())
    loaded = pickle.loads(pickle.dumps(nameless))
    assert loaded.report() == nameless.report()
    with pytest.raises(TypeError, match="pickle"):
        loaded.band()
