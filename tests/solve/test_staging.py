"""A solve is never staler than `jax.jit`, and a repeated one compiles nothing."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

from ..support.helpers import compilations, log_loss


def value_at_zero(fun, *args):
    """`init` shares its staging with `minimize`, and compiles faster."""
    return float(cj.init(fun, 0.0, args).f)


def test_second_call_compiles_nothing(caplog):
    cj.minimize(log_loss, np.zeros(2), 2.0, gtol=1e-6, maxiter=50)
    with jax.log_compiles():
        result = cj.minimize(log_loss, np.ones(2), 3.0, gtol=1e-9, maxiter=70)
    assert not caplog.records
    np.testing.assert_allclose(result.x, np.log(3))


@pytest.mark.slow
def test_a_new_function_that_computes_the_same_compiles_no_solver():
    def solve(p):
        return cj.minimize(lambda x: log_loss(x, p) + jnp.sum(jax.nn.relu(-9 - x)), np.zeros(2))

    with compilations() as compiled:
        solve(np.array([2.0, 3]))
    assert "solve" in str(compiled)
    with compilations() as compiled:
        result = solve(np.array([4.0, 5]))
    assert "solve" not in str(compiled)
    np.testing.assert_allclose(result.x, np.log([4, 5]))


def test_functions_that_differ_only_in_a_constant_or_a_rule_are_told_apart():
    def with_slope(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return lambda x: identity(x)

    assert [float(cj.init(with_slope(k), 0.0).g[0]) for k in (2.0, 3.0)] == [2, 3]
    assert [value_at_zero(lambda x, k=k: jax.jit(lambda v: v + k)(x)) for k in (2.0, 3.0)] == [2, 3]


class Model:
    target = 1.0

    def loss(self, x):
        return (x - self.target) ** 2

    def stop(self, x, info):
        pass

    __call__ = loss


class Slotted:
    __slots__ = ("target",)


@pytest.mark.parametrize("make", [Model, Slotted, types.SimpleNamespace])
def test_a_changed_object_in_args_is_read_again(make):
    def fun(x, item):
        return (x - item.target) ** 2

    item = make()
    for item.target in (1.0, 5.0):
        assert value_at_zero(fun, item) == item.target**2


def test_a_changed_owner_is_read_again_and_an_unchanged_one_compiles_nothing():
    model = Model()
    for model.target in (1.0, 5.0):
        assert value_at_zero(model.loss) == value_at_zero(model) == model.target**2
    with compilations() as compiled:
        value_at_zero(model.loss)
    assert not compiled


def test_a_retrace_does_not_read_an_earlier_calls_object():
    def fun(x, item):
        return jnp.sum((x - item.target) ** 2)

    first = types.SimpleNamespace(target=1.0)
    cj.init(fun, np.zeros(2), first)
    first.target = 5.0
    assert cj.init(fun, np.zeros(3), types.SimpleNamespace(target=1.0)).f == 3


def test_nothing_keeps_an_owner_alive():
    model = Model()
    cj.minimize(model.loss, 0.0, callback=model.stop, method="dctr")
    cj.init(functools.partial(Model.loss, model), 0.0)
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


def test_a_compiled_caller_keeps_its_callback():
    seen = []

    @jax.jit
    def solve(p):
        return cj.minimize(log_loss, 0.0, p, method="dctr", callback=lambda x, info: seen.append(x))

    steps = int(solve(2.0).nit)
    gc.collect()
    assert int(solve(3.0).nit) + steps == len(seen) > 4


@pytest.mark.float64
def test_a_function_that_logs_to_a_growing_list_compiles_once():
    def logging_to(seen):
        def fun(x):
            jax.debug.callback(lambda x: seen.append(float(x)), x)
            return (x - 3) ** 2

        return fun

    first, second = [], []
    fun = logging_to(first)
    cj.init(fun, 1.0).f.block_until_ready()
    with compilations() as compiled:
        cj.init(fun, 2.0).f.block_until_ready()
    cj.init(logging_to(second), 4.0).f.block_until_ready()
    jax.effects_barrier()
    assert not compiled and (first, second) == ([1, 2], [4])
