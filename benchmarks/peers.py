"""The JAX peers, each with our stop, ‖g‖₂ ≤ gtol, and our cap. Each returns (x, evaluations)."""

import warnings

import jax
import jax.numpy as jnp
import optax
import optimistix as optx


class GradientStopBFGS(optx.BFGS):
    """Optimistix has no stop on the gradient. Here `atol` is that tolerance."""

    def terminate(self, fn, y, args, options, state, tags):
        small = optx.two_norm(state.f_info.grad) <= self.atol
        return ~state.first_step & small, optx.RESULTS.successful


def optimistix_bfgs(fun, x0, args, gtol, cap):
    solver = GradientStopBFGS(rtol=0.0, atol=gtol)
    solution = optx.minimise(
        lambda x, args: fun(x, *args), solver, x0, args, max_steps=cap, throw=False
    )
    return solution.value, solution.stats["num_steps"]


def optax_lbfgs(fun, x0, args, gtol, cap):
    def value_fn(x):
        return fun(x, *args)

    optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(value_fn)

    def going(carry):
        _, state, evaluations = carry
        steep = jnp.linalg.norm(optax.tree.get(state, "grad")) > gtol
        return (evaluations == 1) | (steep & (evaluations < cap))

    def body(carry):
        x, state, evaluations = carry
        value, grad = evaluate(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        searched = optax.tree.get(state, "num_linesearch_steps")
        return x + updates, state, evaluations + jnp.maximum(searched, 1)

    x, _, evaluations = jax.lax.while_loop(going, body, (x0, optimiser.init(x0), jnp.asarray(1)))
    return x, evaluations


def jaxopt_lbfgsb(fun, x0, args, gtol, cap, bounds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It announces that it is unmaintained.
        import jaxopt

    # Its error is the largest entry of the projected gradient.
    solver = jaxopt.LBFGSB(fun, tol=gtol / x0.size**0.5, maxiter=cap, verbose=False)
    x, state = solver.run(x0, bounds, *args)
    return x, state.num_fun_eval
