import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from conic_jax.adapters.optax import conic

from ..helpers import START, log_loss, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")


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
