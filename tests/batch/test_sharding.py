"""Four CPU devices, and two processes on loopback."""

import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import conic_jax as cj
from conic_jax._core.platforms import Path

from ..support.helpers import log_loss

VALUES = np.linspace(1, 3, 16).reshape(8, 2)
COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|collective-permute")


@pytest.fixture(params=[AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])
def mesh(request):
    mesh = jax.make_mesh((4,), ("i",), axis_types=(request.param,))
    with jax.set_mesh(mesh):
        yield mesh


def spread(values, mesh):
    return jax.device_put(values, NamedSharding(mesh, P("i")))


@pytest.mark.float64
@pytest.mark.slow
def test_batch_is_solved_shard_by_shard(mesh):
    def solve(p):
        return cj.minimize_batch(log_loss, np.zeros(2), p, in_axes=(None, 0)).x

    p = spread(VALUES, mesh)
    compiled = jax.jit(solve).lower(p).compile()
    assert not COLLECTIVE.search(compiled.as_text())
    for x in (solve(p), compiled(p)):
        assert x.sharding.shard_shape(x.shape) == (2, 2)
        np.testing.assert_allclose(x, np.log(VALUES), atol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda p: solve(p).sum())(p), 1 / VALUES)


@pytest.mark.float64
@pytest.mark.parametrize("mesh", [AxisType.Explicit], indirect=True)
@pytest.mark.slow
@pytest.mark.parametrize("path", [Path.PLAIN], indirect=True)
def test_blocks_run_shard_by_shard(mesh, path):
    def total(p):
        x = cj.minimize_batch(log_loss, 0.0, p, in_axes=(None, 0)).x
        return x.sum(), x

    values = np.linspace(1, 30, 28)
    gradient, x = jax.jit(jax.grad(total, has_aux=True))(spread(values, mesh))
    assert x.sharding.shard_shape(x.shape) == (7,)
    np.testing.assert_allclose(x, np.log(values), atol=1e-9)
    np.testing.assert_allclose(gradient, 1 / values)


@pytest.mark.float64
@pytest.mark.slow
def test_vmap_over_a_sharded_axis(mesh):
    solve = jax.jit(jax.vmap(lambda p: cj.minimize(log_loss, np.zeros(2), p).x))
    np.testing.assert_allclose(solve(spread(VALUES, mesh)), np.log(VALUES), atol=1e-9)


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"bounds": (0, 9)}, {"method": cj.Conic("exact")}],
    ids=["bounds", "exact"],
)
@pytest.mark.parametrize("mesh", [AxisType.Explicit], indirect=True)
def test_inside_shard_map(mesh, options):
    def solve(p):
        return cj.minimize(log_loss, np.ones((2, 2)), p, **options).x

    mapped = jax.shard_map(solve, in_specs=P("i"), out_specs=P("i"))
    x, pullback = jax.vjp(jax.jit(mapped), spread(VALUES + 1, mesh))
    np.testing.assert_allclose(x, np.log(VALUES + 1), atol=1e-9)
    np.testing.assert_allclose(pullback(jnp.ones_like(x))[0], 1 / (VALUES + 1))


@pytest.mark.float64
@pytest.mark.parametrize(
    ("mesh", "n"),
    [(AxisType.Explicit, 8), (AxisType.Explicit, 4000), (AxisType.Auto, 4000)],
    indirect=["mesh"],
)
@pytest.mark.slow
def test_one_x_stays_sharded(mesh, n):
    p = np.linspace(2, 3, n)
    solve = jax.jit(lambda x0, p: cj.minimize(log_loss, x0, p))
    inputs = spread(np.zeros(n), mesh), spread(p, mesh)
    compiled = solve.lower(*inputs).compile()
    result = compiled(*inputs)
    assert result.success
    np.testing.assert_allclose(result.x, np.log(p))
    if n > 500:
        assert result.x.sharding.shard_shape((n,)) == (n // 4,)
        assert "all-gather" not in compiled.as_text()
    gradient = jax.jit(jax.grad(lambda p: solve(inputs[0], p).x.sum()))(inputs[1])
    np.testing.assert_allclose(gradient, 1 / p)


@pytest.mark.float64
@pytest.mark.parametrize("path", [None, Path.PLAIN], indirect=True)
@pytest.mark.parametrize("mesh", [AxisType.Explicit], indirect=True)
def test_batch_inside_shard_map(mesh, path):
    def solve(p):
        return cj.minimize_batch(log_loss, np.zeros((2, 2)), p, method="dctr").x

    x = jax.jit(jax.shard_map(solve, in_specs=P("i"), out_specs=P("i")))(spread(VALUES, mesh))
    np.testing.assert_allclose(x, np.log(VALUES), atol=1e-5)


@pytest.mark.float64
@pytest.mark.parametrize("sharded", [False, True], ids=["plain", "sharded"])
def test_batch_closes_over_arrays_of_the_mesh(mesh, sharded):
    weights = jax.device_put(np.ones(4), NamedSharding(mesh, P(None))) if sharded else jnp.ones(4)

    def fun(x, p):
        return log_loss(x, p * jnp.sum(weights))

    results = cj.minimize_batch(
        fun, np.zeros(2), spread(VALUES, mesh), in_axes=(None, 0), method="dctr"
    )
    np.testing.assert_allclose(results.x, np.log(4 * VALUES), atol=1e-5)


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jax.numpy as jnp, conic_jax as cj
mesh = jax.make_mesh((4,), ("i",))
sharding = jax.NamedSharding(mesh, jax.P("i"))
values = np.linspace(2, 3, 1000, dtype=np.float32)
p = jax.make_array_from_callback(values.shape, sharding, values.__getitem__)
fun = lambda x, p: jnp.sum(jnp.exp(x) - p * x)
with jax.set_mesh(mesh):
    x0 = 0 * p
    for result in (cj.minimize_batch(fun, x0, p), cj.minimize(fun, x0, p)):
        assert len(result.x.addressable_shards) == 2
        for shard in result.x.addressable_shards:
            np.testing.assert_allclose(shard.data, np.log(values[shard.index]), rtol=1e-4)
jax.distributed.shutdown()
"""


@pytest.mark.float64
@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(rank)], stderr=subprocess.PIPE, text=True
        )
        for rank in range(2)
    ]
    try:
        errors = [worker.communicate(timeout=200)[1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0], errors
