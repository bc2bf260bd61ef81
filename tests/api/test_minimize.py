"""The public functions: what they accept, what they refuse, and what they compile."""

import re
import subprocess
import sys

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import conic_jax as cj

from ..support.helpers import START, log_loss, rosenbrock

METHODS = ["conic", "adctr", cj.Conic("limited"), cj.Conic("exact")]


@pytest.mark.slow
@pytest.mark.float64
@pytest.mark.parametrize("method", METHODS, ids=lambda method: str(method)[:25])
def test_eager_and_under_jit_of_vmap(method):
    def solve(p):
        return cj.minimize(log_loss, jnp.zeros(1), p, method=method)

    p = jnp.array([0.5, 3.0, jnp.nan])
    results = jax.jit(jax.vmap(solve))(p)
    assert results.success.tolist() == [True, True, False]
    np.testing.assert_allclose(results.x[:2, 0], np.log(p[:2]), atol=2e-5)
    np.testing.assert_allclose(solve(p[1]).x, results.x[1], atol=1e-12)
    np.testing.assert_allclose((results.hess_inv @ jnp.ones(1))[:2, 0], 1 / p[:2], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("x0", [[0, 1.5], np.zeros((2, 3)), (0, {"a": 1.0, "b": None})], ids=str)
def test_kinds_of_start(x0):
    def fun(x):
        return sum(jnp.sum((leaf - 2) ** 2) for leaf in jax.tree.leaves(x))

    result = cj.minimize(fun, x0)
    like = np.asarray(x0) if isinstance(x0, list) else x0
    chex.assert_trees_all_close(result.x, jax.tree.map(lambda v: np.full(np.shape(v), 2.0), like))
    chex.assert_trees_all_equal_shapes(result.x, result.jac)


@pytest.mark.slow
def test_equinox_module_keeps_its_other_leaves():
    net = eqx.nn.Sequential(
        [
            eqx.nn.Linear(1, 1, key=jax.random.key(0)),
            eqx.nn.Lambda(jnp.tanh),
            eqx.nn.Dropout(0.25, inference=True),
        ]
    )
    t = jnp.linspace(-1, 1, 9)[:, None]
    result = jax.jit(lambda y: cj.minimize(lambda m: jnp.sum((jax.vmap(m)(t) - y) ** 2), net))(
        jnp.tanh(2 * t + 0.5)
    )
    assert result.x.layers[2].p == 0.25 and result.x.layers[1].fn is jnp.tanh
    assert result.x.layers[0].weight.item() == pytest.approx(2)


@pytest.mark.slow
def test_complex_jac_follows_jax():
    def fun(z):
        return jnp.abs(z - (1 + 2j)) ** 2

    assert cj.minimize(fun, 0j, maxiter=0).jac == pytest.approx(jax.grad(fun)(0j))
    assert cj.minimize(fun, 0j, jac=jax.grad(fun)).x == pytest.approx(1 + 2j)


def test_jac_true_with_aux():
    fun = jax.value_and_grad(lambda x: (rosenbrock(x), {"twice": 2 * x}), has_aux=True)
    result = cj.minimize(fun, START, jac=True, has_aux=True)
    np.testing.assert_allclose(result.aux["twice"], 2)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"fun": lambda x: x}, ValueError, "scalar.*shape"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "has_aux"),
        ({"fun": lambda x: jax.lax.complex(x[0], x[1])}, TypeError, "real"),
        ({"fun": 3}, TypeError, "fun must be callable"),
        (
            {"fun": lambda x: jax.lax.while_loop(lambda v: v > 1, jnp.sqrt, x[0])},
            ValueError,
            "forward",
        ),
        ({"x0": {}}, ValueError, "x0"),
        ({"method": "bfgs"}, ValueError, "Unknown method"),
        ({"gtol": -1}, ValueError, "gtol"),
        ({"gtol": np.nan}, ValueError, "gtol"),
        ({"maxiter": 2.5}, ValueError, "maxiter"),
        ({"jac": "2-point"}, ValueError, "jac"),
        ({"jac": True}, TypeError, "jac=True"),
        ({"jac": lambda x: x[:1]}, ValueError, "jac.*shaped"),
        ({"has_aux": True}, TypeError, "has_aux=True"),
        ({"history": "all"}, ValueError, "history"),
        ({"callback": 1}, TypeError, "callback"),
        ({"x0": np.zeros(10**6), "method": "adctr"}, MemoryError, "n = 1000000.*GiB.*limited"),
    ],
)
def test_wrong_calls_name_the_cause(changes, error, words):
    with pytest.raises(error, match=words):
        cj.minimize(**({"fun": rosenbrock, "x0": START} | changes))


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (cj.ADCTR, "eps0", 1.0),
        (cj.ADCTR, "eta1", 0.9),
        (cj.ADCTR, "initial_radius", 11.0),
        (cj.DCTR, "delta1", 1.5),
        (cj.DCTR, "delta2", 1.0),
        (cj.Conic, "memory", 0),
        (cj.Conic, "curvature", "sparse"),
    ],
)
def test_constants_out_of_range(method, name, value):
    with pytest.raises(ValueError, match=name):
        method(**{name: value})


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("method", ["conic", cj.Conic("limited")], ids=["conic", "limited"])
def test_resuming_and_stepping_retrace_the_solve(method):
    whole = cj.minimize(rosenbrock, START, method=method)
    part = cj.minimize(rosenbrock, START, method=method, maxiter=11)
    resumed = cj.minimize(rosenbrock, part.state, method=method)
    assert (resumed.nit, resumed.nfev) == (whole.nit, whole.nfev + 1)
    np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-13)
    state, infos = jax.lax.scan(
        lambda state, _: cj.step(rosenbrock, state),
        cj.init(rosenbrock, START, method=method),
        length=99,
    )
    assert state.nit == whole.nit and int(infos.accepted.sum()) == whole.accepted_steps


@pytest.mark.slow
def test_warm_start_with_new_arguments():
    first = cj.minimize(log_loss, np.zeros(2), 2.0)
    np.testing.assert_allclose(cj.minimize(log_loss, first.state, 7.0).x, np.log(7))
    with pytest.raises(ValueError, match="another method"):
        cj.minimize(log_loss, first.state, 7.0, method="adctr")


@pytest.mark.slow
def test_large_n_needs_no_matrix():
    p = np.linspace(1, 3, 100_000)
    result = cj.minimize(log_loss, np.zeros(p.size), p)
    assert result.success and result.hess_inv.shape == (p.size, p.size)
    np.testing.assert_allclose(result.x, np.log(p), atol=1e-9)
    assert (result.hess_inv @ p).shape == p.shape


@pytest.mark.parametrize(
    "method", ["conic", "adctr", cj.Conic("limited")], ids=["conic", "adctr", "limited"]
)
def test_lowers_for_accelerators_at_full_precision(method):
    bounds = None if method == "adctr" else (-2, 2)
    solve = jax.jit(lambda x: cj.minimize(rosenbrock, x, method=method, bounds=bounds).x)
    text = jax.export.export(solve, platforms=["cuda", "tpu"])(
        np.zeros(120, np.float32)
    ).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)
    assert "custom_call" not in text


@pytest.mark.slow
def test_a_second_process_starts_from_the_persistent_cache(tmp_path):
    code = f"""
import jax, conic_jax as cj
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
cj.minimize(lambda x: (x - 3) ** 2, 1.0, gtol=1e-3)
print(events.count("cache_misses"))
"""
    misses = [int(subprocess.check_output([sys.executable, "-c", code])) for _ in range(2)]
    assert misses[0] > 0 and misses[1] == 0


def test_result_prints_a_summary():
    text = repr(cj.minimize(rosenbrock, START))
    assert "SUCCESS" in text and "[1. 1.]" in text and len(text.splitlines()) == 5


def test_import_is_light_and_changes_nothing():
    code = """
import sys, jax
before, loaded = dict(jax.config.values), set(sys.modules)
import conic_jax
assert dict(jax.config.values) == before
optional = {"optax", "optimistix", "equinox", "matplotlib", "tqdm", "chex", "scipy.optimize"}
assert not optional & (set(sys.modules) - loaded)
sys.modules["optax"] = None
import conic_jax.adapters.optax
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install optax" in run.stderr.splitlines()[-1]
