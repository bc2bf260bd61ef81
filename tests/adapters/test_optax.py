import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from conic_jax.adapters.optax import conic

from ..support.helpers import START, log_loss, rosenbrock

pytestmark = pytest.mark.lenient


@pytest.mark.float64
def test_takes_the_place_of_lbfgs():
    def fun(params):
        return rosenbrock(params["w"])

    optimiser, evaluate = conic(), optax.value_and_grad_from_state(fun)

    @jax.jit
    def update(params, state):
        value, grad = evaluate(params, state=state)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(params, updates), state

    params = {"w": jnp.array(START)}
    state, values = optimiser.init(params), [fun(params)]
    while len(values) == 1 or optax.tree.norm(optax.tree.get(state, "grad")) > 1e-8:
        params, state = update(params, state)
        values.append(float(fun(params)))
        assert optax.tree.get(state, "value") == pytest.approx(values[-1], abs=1e-12)
        assert values[-1] < values[-2]
    assert optax.tree.get(state, "count") == len(values) - 1 < 50
    np.testing.assert_allclose(params["w"], 1)


def test_follows_new_arguments_and_moved_parameters():
    optimiser, params = optax.chain(conic()), jnp.zeros(2)
    state = optimiser.init(params)
    for p in (2.0, 5.0):
        params += 0.5
        for _ in range(20):
            value, grad = jax.value_and_grad(log_loss)(params, p)
            updates, state = optimiser.update(
                grad, state, params, value=value, grad=grad, value_fn=log_loss, p=p
            )
            params = optax.apply_updates(params, updates)
        np.testing.assert_allclose(params, np.log(p))


@pytest.mark.slow
@pytest.mark.parametrize("through", ["closure", "keyword"])
def test_a_solve_that_has_ended_follows_a_change_that_leaves_its_value(through):
    pull = [0.0]

    def fun(params, b=None):
        return jnp.sum(params**2 - 2 * (pull[0] if b is None else b) * params)

    optimiser, params = conic(), jnp.zeros(2)
    state = optimiser.init(params)
    for pull[0] in (0.0, 2.0):
        extra = {"b": pull[0]} if through == "keyword" else {}
        for _ in range(6):
            value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
            updates, state = optimiser.update(
                grad, state, params, value=value, grad=grad, value_fn=fun, **extra
            )
            params = optax.apply_updates(params, updates)
        np.testing.assert_allclose(params, pull[0])
