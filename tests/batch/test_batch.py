import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

import conic_jax as cj
from conic_jax._core.platforms import Path

from ..support.helpers import log_loss, rosenbrock

PATHS = pytest.mark.parametrize("path", [Path.CPU, Path.PLAIN], indirect=True)


def shifted(x, centre):
    return rosenbrock(x - centre), x[0]


@pytest.mark.float64
@pytest.mark.slow
@PATHS
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_each_member_gets_its_own_result(path, wrap):
    x0, centre = np.random.default_rng(0).normal(size=(2, 53, 2))
    centre[7] = np.nan
    options = {"has_aux": True, "gtol": 1e-6}
    results = wrap(lambda x0, c: cj.minimize_batch(shifted, x0, c, **options))(x0, centre)
    for i in range(53):
        alone = cj.minimize(shifted, x0[i], centre[i], **options)
        assert results.status[i] == alone.status and abs(results.nit[i] - alone.nit) <= 1
        np.testing.assert_allclose(results.x[i], alone.x, atol=1e-5)
    assert results.success.sum() == 52
    np.testing.assert_array_equal(results.aux, results.x[:, 0])
    assert "NONFINITE_START" in repr(results) and "median" in repr(results)
    assert "NaN" in results.message[7]


@pytest.mark.slow
@PATHS
@pytest.mark.parametrize("size", [0, 1])
def test_tiny_batches(path, size):
    results = cj.minimize_batch(log_loss, np.zeros((size, 3)), np.full(size, 2.0))
    chex.assert_tree_shape_prefix(results, (size,))
    np.testing.assert_allclose(results.x, np.full((size, 3), np.log(2)))


@pytest.mark.slow
def test_in_axes_reads_as_in_vmap():
    def fun(x, data, label):
        return log_loss(x[label], data["p"] * data["shared"])

    data = {"p": np.arange(1.0, 7).reshape(2, 3), "shared": 2.0}
    axes = (None, {"p": 1, "shared": None}, None)
    results = cj.minimize_batch(fun, {"w": np.zeros(2)}, (data, "w"), in_axes=axes)
    np.testing.assert_allclose(results.x["w"], np.log(2 * data["p"].T))


@pytest.mark.slow
def test_batch_resumes():
    x0 = np.random.default_rng(0).normal(size=(5, 2))
    whole, part = (cj.minimize_batch(rosenbrock, x0, maxiter=most) for most in (None, 5))
    np.testing.assert_array_equal(cj.minimize_batch(rosenbrock, part.state).nit, whole.nit)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"args": np.ones(4)}, r"x0 has 3, args\[0\] has 4"),
        ({"args": 2.0}, "None for it in in_axes"),
        ({"in_axes": (0,)}, "in_axes has 1 entries"),
        ({"in_axes": None}, "maps nothing"),
    ],
)
def test_wrong_calls_name_the_cause(changes, words):
    with pytest.raises(ValueError, match=words):
        cj.minimize_batch(**({"fun": log_loss, "x0": np.zeros(3), "args": np.ones(3)} | changes))


INTERRUPTED = """
import signal, threading, time, numpy as np, conic_jax as cj
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
seen = []

def interrupt(x, info):
    seen.append(1)
    if len(seen) == 20:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    time.sleep(0.001)

try:
    cj.minimize_batch(lambda x: (x - 3) ** 4, np.zeros(100_000), callback=interrupt, method="dctr")
except KeyboardInterrupt:
    count = len(seen)
    time.sleep(0.05)
    print(count == len(seen) < 1000)
"""


@pytest.mark.slow
def test_ctrl_c_leaves_nothing_running():
    run = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert (run.returncode, run.stdout.strip(), run.stderr) == (0, "True", "")


def test_workers_and_callbacks_have_the_callers_settings():
    seen = set()

    def stop(x, info):
        seen.add((x.dtype.name, jax.config.jax_default_matmul_precision))

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True), jax.default_matmul_precision("highest"):
            cj.minimize_batch(log_loss, np.zeros(4), np.full(4, 2.0), callback=stop, method="dctr")
    finally:
        jax.config.update("jax_enable_x64", True)
    assert seen == {("float64", "highest")}


def test_keys_in_aux_and_the_committed_device_are_kept():
    def fun(x, key):
        return (x - jax.random.normal(key)) ** 2, key

    device = jax.devices()[2]
    keys = jax.device_put(jax.random.split(jax.random.key(0), 3), device)
    results = cj.minimize_batch(fun, np.zeros(3), keys, has_aux=True, method="dctr")
    assert np.all(results.aux == keys) and results.x.devices() == results.state.g.devices() == {
        device
    }
    np.testing.assert_allclose(results.x, jax.vmap(jax.random.normal)(keys), atol=1e-5)
