"""A result stores each part of its state once, and gives all of it back."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj
from conic_jax._core.packing import Packed

from ..support.helpers import log_loss


@pytest.mark.float64
def test_packing_returns_every_leaf_also_with_more_flags_than_a_word_holds():
    rng = np.random.default_rng(0)
    flags = [rng.uniform(size=6) < 0.5 for _ in range(40)]
    others = [rng.integers(-9, 9, 6, np.int32), rng.normal(size=(6, 2)), np.eye(6, 3) > 0]
    tree = flags[:5] + others + flags[5:] + [rng.normal(size=(6, 300))]
    packed = jax.jit(jax.vmap(Packed.of))(tree)
    assert packed.rows["int32"].shape == (6, 2 + 1 + 3)
    for opened in (packed.on_host(), packed.opened(), jax.jit(Packed.unpack)(packed)):
        chex.assert_trees_all_equal(opened, tree, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [np.zeros(2), np.zeros((2, 1))], ids=["flat", "shaped"])
def test_the_state_is_whole_and_constant_to_autodiff(x0):
    def parts(p):
        result = cj.minimize(lambda x: (log_loss(x, p), 2 * p), x0, has_aux=True, method="dctr")
        state = result.state
        return (result.x, result.fun, result.aux), (state.params, state.f, state.aux)

    (shown, held), (moving, still) = jax.jvp(jax.jit(parts), (2.0,), (1.0,))
    chex.assert_trees_all_equal(shown, held)
    assert all(np.all(v != 0) for v in moving) and not any(map(np.any, still))


def test_a_million_small_results_fit_in_600_megabytes():
    shapes = jax.eval_shape(lambda: cj.minimize(log_loss, jnp.zeros(4), 2.0, gtol=1e-5))
    assert sum(v.size * v.dtype.itemsize for v in jax.tree.leaves(shapes)) < 600
