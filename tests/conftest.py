"""Every test runs in float64 unless it says otherwise, with strict promotion and four devices."""

import gc
import os

import jax
import pytest

from conic_jax._core.platforms import forcing

jax.config.update("jax_num_cpu_devices", 4)
# Nearly all of the suite's time is compilation. The notebooks and benchmarks run optimised code.
jax.config.update("jax_disable_most_optimizations", True)
FLAGS = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):  # A test of memory needs its simplify-while-loops.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
    FLAGS.append("--xla_disable_hlo_passes=while-loop-invariant-code-motion")
else:
    FLAGS.append("--xla_backend_extra_options=xla_cpu_disable_tiled_emitter=true")
    FLAGS.append("--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops")
os.environ["XLA_FLAGS"] = " ".join(FLAGS)
# Tracing makes millions of objects, and each operation would carry its whole stack.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def lenient():
    """JAX's default promotion, for code that is not ours or that mixes dtypes on purpose."""
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    """JAX's default precision."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def path(request):
    """Batches take the path that the test is given, whatever the device."""
    with forcing(request.param):
        yield request.param
