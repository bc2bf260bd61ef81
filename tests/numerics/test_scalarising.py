"""Scalar replacement gives the values of the function that it rewrites."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from conic_jax._numerics.control import short_loop
from conic_jax._numerics.scalarising import Scalars, scalarised


def halved(v, most):
    def going(carry):
        return (jnp.sum(carry[0] ** 2) > 0.1) & (carry[2] < most)

    return short_loop(going, lambda c: (c[0] / 2, 3 * c[0], c[2] + 1), (v, v, jnp.int32(0)), most)


ENTRYWISE = {
    "products": lambda A, v: (A @ v, v @ A, A @ A.T, v @ v, jnp.outer(v, v)),
    "reductions": lambda A, v: (A.sum(0), A.max(1), A.prod(), (v > 0).any(), (A > -1).all(1)),
    "slices": lambda A, v: (A[1:, ::2], v[::-1], A[2], *jnp.split(v, [1]), *jnp.unstack(A, axis=1)),
    "joins": lambda A, v: (jnp.stack([v, -v], 1), jnp.concatenate([A, v[None]]), A.T.reshape(3, 3)),
    "pads": lambda A, v: (lax.pad(v, 7.0, [(-1, 1, 1)]), jnp.pad(A, ((1, 0), (0, 1)))),
    "masks": lambda A, v: (jnp.tril(A), jnp.eye(3) * A, jnp.clip(v, 0, 1).astype(jnp.float32)),
    "calls": lambda A, v: (jax.nn.softplus(v), lax.optimization_barrier(A)),
    "branches": lambda A, v: (
        lax.cond(v[0] > 0, lambda: jnp.log(v[0]) * A, lambda: A.T),
        lax.switch((2 * v[1]).astype(jnp.int32), [lambda: v, lambda: -v, lambda: A[0]]),
    ),
    "short loop": lambda A, v: halved(v, 3),
}
OTHERS = {
    "counted loop": lambda A, v: halved(v * 10 ** A[0, 0], 7),
    "no rule": lambda A, v: (jnp.linalg.solve(A, v), jnp.sort(v), v[jnp.argmax(A[0])]),
    "large": lambda A, v: jnp.sum(jnp.sin(v[:, None] * jnp.arange(40.0)[None]), axis=1) @ A,
}


@pytest.mark.parametrize("order", [0, 3])
@pytest.mark.parametrize("name", ENTRYWISE | OTHERS)
def test_values(name, order):
    rng, function = np.random.default_rng(0), (ENTRYWISE | OTHERS)[name]
    inputs = rng.normal(size=(50, 3, 3)), rng.normal(size=(50, 3)) * rng.uniform(size=(50, 1))
    got, wanted = (jax.jit(jax.vmap(f))(*inputs) for f in (scalarised(function, order), function))
    for u, v in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(u, v, rtol=1e-11, strict=True)


@pytest.mark.parametrize("name", ENTRYWISE)
def test_only_scalars_are_left(name):
    def function(held):
        return Scalars.of(ENTRYWISE[name](*held.unpack()), 3)

    held = Scalars.of((jnp.eye(3), jnp.ones(3)), 3)
    jaxpr = jax.make_jaxpr(scalarised(function, 3))(held).jaxpr
    assert all(v.aval.shape == () for eqn in jaxpr.eqns for v in eqn.outvars)
    assert not {"while", "cond"} & {eqn.primitive.name for eqn in jaxpr.eqns}
