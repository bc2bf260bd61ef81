"""Tests run with JAX's default settings, as users do, unless they are marked `float64`."""

import gc

import jax
import pytest

from conic_jax._core.platforms import forcing

jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes millions of objects.
gc.set_threshold(200_000, 50, 100)


def pytest_configure(config):
    """Nearly all of the suite's time is compilation, so workers and later runs share a cache."""
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(config.rootpath / "build" / "jax_cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _configure(x64, strict):
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_numpy_dtype_promotion", "strict" if strict else "standard")
    jax.config.update("jax_numpy_rank_promotion", "raise" if strict else "allow")


@pytest.fixture(autouse=True)
def _settings(request):
    """A `float64` test has x64 on, and strict promotion too unless it is marked `lenient`."""
    x64, lenient = map(request.node.get_closest_marker, ("float64", "lenient"))
    _configure(bool(x64), bool(x64 and not lenient))
    yield
    _configure(False, False)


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
